"""Several writers on one container: conflicts, leases, and many processes."""

import email.utils
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import apsw
import pytest

import bcv
from tests.support.databases import SUMMARY, contents, make_container, query_file, query_stored
from tests.support.faults import refuse, writes_manifest
from tests.vfs.clients import ADD_ROW, COUNT, ROWS, connect, create, publish, run, wait_until

MINE = "INSERT INTO t(k, body) VALUES(2, 'mine'), (3, 'mine')"
CLIENT = """
import sys, apsw, bcv
vfs, name = bcv.VFS(sys.argv[1]), sys.argv[3]
vfs.attach(sys.argv[2], "box")
db = apsw.Connection(f"/box/{name}", vfs="bcv")
print(flush=True)
sys.stdin.read()
for step in range(25):
"""


@contextmanager
def clients(box, folder, names, step):
    """One process for each name, all of which start at once to run `step` 25 times."""
    with ExitStack() as stack:
        processes = []
        for number, name in enumerate(names):
            command = [sys.executable, "-c", f"{CLIENT}    {step}", folder / f"client-{number}", str(box), name]
            processes.append(stack.enter_context(subprocess.Popen(command, stdin=-1, stdout=-1)))
            stack.callback(processes[-1].kill)
        for process in processes:
            process.stdout.readline()
        for process in processes:
            process.stdin.close()
        yield processes
        assert [process.wait() for process in processes] == [0] * len(names)


def test_writers_of_different_databases_need_not_poll(attached, box):
    first, second = attached("first"), attached("second")
    for _ in range(3):
        publish(first)
        publish(second, MINE, "other.db")
    assert [summary[0] - ROWS for summary in contents(box).values()] == [3, 6]


def test_an_upload_that_loses_the_manifest_to_another_database_tries_again(attached, tap, box):
    first, second = attached("first", tap.box), attached("second")
    tap.once("before", writes_manifest, lambda: publish(second, MINE, "other.db"))
    publish(first)
    assert tap.keys("put").count("manifest.bcv") == 2
    assert [summary[0] - ROWS for summary in contents(box).values()] == [1, 2]


def test_eight_processes_upload_their_own_databases_beside_cleanup_and_lose_nothing(tmp_path):
    names = [f"{number}.db" for number in range(8)]
    box = make_container(tmp_path, 100, block_size=16384, names=names)
    step = "db.execute('INSERT INTO t(k) VALUES(?); PRAGMA bcv_upload', (-1 - step,)).fetchall()"
    with clients(box, tmp_path, names, step) as processes:
        while any(process.poll() is None for process in processes):
            box.cleanup(0)
            time.sleep(0.2)
    box.cleanup(0)
    box.verify()
    for name in names:
        assert query_stored(box, name, "SELECT -k FROM t WHERE k < 0 ORDER BY id") == list(range(1, 26))


@pytest.mark.parametrize("moment", ["earlier", "polled", "during"])
def test_the_second_writer_of_a_database_gets_a_conflict_and_loses_nothing(attached, tap, box, tmp_path, moment):
    first, second = attached("first"), attached("second", tap.box)
    db = connect(second)
    mine = db.execute(f"{MINE}; {SUMMARY}").get
    if moment == "during":
        tap.once("before", writes_manifest, lambda: publish(first))
    else:
        publish(first)
    for pragma in ["bcv_poll"] * (moment == "polled") + ["bcv_upload"] * 2:
        with pytest.raises(bcv.ConflictError, match=r"'app\.db'.* save or copy") as conflict:
            db.pragma(pragma)
        assert conflict.value.extendedresult == apsw.SQLITE_BUSY_SNAPSHOT
    assert db.execute(SUMMARY).get == mine

    second.save("box", "app.db", tmp_path / "saved.db")
    second.copy("box", "app.db", "mine.db")
    second.revert("box", "app.db")
    second.upload("box")
    assert query_file(tmp_path / "saved.db") == query_stored(box, "mine.db") == mine
    assert db.execute(SUMMARY).get == query_stored(box) == run(first, SUMMARY)
    publish(second)
    assert query_stored(box, sql=COUNT) == ROWS + 2


def test_a_conflict_stops_neither_the_poll_nor_the_upload_of_other_databases(attached, box):
    first, second = attached("first"), attached("second")
    run(second, MINE)
    other = connect(second, "other.db")
    for name in ("app.db", "other.db"):
        publish(first, name=name)
    with pytest.raises(bcv.ConflictError, match=r"'app\.db'") as conflict:
        second.poll("box")
    assert "other.db" not in str(conflict.value)
    assert other.execute(f"{ADD_ROW}; {COUNT}").get == ROWS + 2
    with pytest.raises(bcv.ConflictError, match=r"'app\.db'"):
        second.upload("box")
    assert query_stored(box, "other.db", COUNT) == ROWS + 2


def test_changing_against_deleting_and_creating_against_creating_are_conflicts(attached, box):
    first, second = attached("first"), attached("second")
    for vfs in (first, second):
        create(vfs, "new.db").execute("CREATE TABLE t AS SELECT ?", (vfs.name,))
    first.delete("box", "app.db")
    run(second, MINE)
    run(first, ADD_ROW, "other.db")
    second.delete("box", "other.db")
    first.upload("box")
    with pytest.raises(bcv.ConflictError) as conflict:
        second.upload("box")
    for name, verb in (("new.db", "created"), ("app.db", "deleted"), ("other.db", "changed")):
        assert f"'{name}' in {box} was {verb}" in str(conflict.value)
    assert (run(second, COUNT), run(second, "SELECT * FROM t", "new.db")) == (ROWS + 2, "second")
    assert query_stored(box, "new.db", "SELECT * FROM t") == "first"
    assert query_stored(box, "other.db", COUNT) == ROWS + 1


def test_four_processes_that_count_to_25_under_a_lease_end_at_100(tmp_path):
    box = make_container(tmp_path, 1, block_size=16384, pragmas="CREATE TABLE counter AS SELECT 0 AS n")
    step = "with vfs.lease('box', name, timeout=250): db.execute('UPDATE counter SET n = n + 1')"
    with clients(box, tmp_path, ["app.db"] * 4, step):
        pass
    assert query_stored(box, sql="SELECT n FROM counter") == 100


def test_a_lease_polls_on_entry_and_uploads_and_releases_on_exit(attached, box):
    first, second = attached("first"), attached("second")
    for added, vfs in enumerate((first, second, first)):
        with vfs.lease("box", "app.db", timeout=0):
            assert run(vfs, f"{COUNT}; {ADD_ROW}") == ROWS + added
    assert query_stored(box, sql=COUNT) == ROWS + 3
    assert run(first, "SELECT count(*) FROM bcv_kv") == 0


def test_a_lease_that_ends_in_an_error_uploads_nothing_and_is_released(attached, box):
    vfs = attached()
    with pytest.raises(ZeroDivisionError), vfs.lease("box", "app.db"):
        run(vfs, ADD_ROW)
        raise ZeroDivisionError
    assert (query_stored(box, sql=COUNT), run(vfs, COUNT)) == (ROWS, ROWS + 1)
    with attached("next").lease("box", "app.db", timeout=0):
        pass


def test_a_refusal_names_the_holder_and_the_expiry_and_other_names_are_free(attached, box):
    first, second = attached("first"), attached("second")
    with first.lease("box", "app.db", 3600, holder="nightly import"):
        until = run(second, "SELECT datetime(value ->> 'expires', 'unixepoch') FROM bcv_kv")
        with (
            pytest.raises(bcv.BusyError, match=f"'app.db' is leased to nightly import until {until} UTC"),
            second.lease("box", "app.db", timeout=0.05),
        ):
            pass
        with second.lease("box", "new.db", timeout=0):
            create(second, "new.db").execute("CREATE TABLE t AS SELECT 1")
    assert query_stored(box, "new.db", COUNT) == 1


def test_a_lease_renews_itself_even_after_a_failure_and_leaves_the_users_keys_alone(attached, tap):
    vfs = attached(container=tap.box)
    other = connect(attached("other"), "")
    expiry = "SELECT value ->> 'expires' FROM bcv_kv WHERE name = 'lease:app.db'"
    other.execute("INSERT INTO bcv_kv VALUES('mine', 1)")
    with vfs.lease("box", "app.db", 0.3):
        first = other.execute(expiry).get
        tap.once("before", lambda call: call.verb == "put", refuse)
        wait_until(lambda: other.execute(expiry).get > first + 0.6)
    assert other.execute("SELECT * FROM bcv_kv").get == ("mine", 1)


@pytest.mark.parametrize("has_object", [True, False])
def test_a_lease_lapses_by_the_stores_clock_and_its_old_holder_then_conflicts(
    attached, s3_url, s3_server, fault_proxy, box, tmp_path, has_object
):
    proxy, clock = fault_proxy(s3_server), [time.time() - 600]
    box = bcv.Container(s3_url.replace(s3_server, proxy.address))
    box.create(1 << 20)
    box.upload(tmp_path / "source.db", "app.db")
    if not has_object:
        box.store.delete("bcv_kv.bcv")

    def set_date(exchange):
        answer = exchange.forward()
        answer.headers["date"] = email.utils.formatdate(clock[0], usegmt=True)
        exchange.answer(answer)

    proxy.inject(set_date, path="bcv_kv.bcv", times=None)
    first, second = attached("first", box), attached("second", box)
    with ExitStack() as later:
        with pytest.raises(bcv.ConflictError), first.lease("box", "app.db", 300):
            run(first, MINE)
            clock[0] += 299
            with pytest.raises(bcv.BusyError, match="leased to"), second.lease("box", "app.db", timeout=0):
                pass
            clock[0] += 3
            later.enter_context(second.lease("box", "app.db", timeout=0, holder="second"))
            publish(second)
        assert run(first, "SELECT value ->> 'holder' FROM bcv_kv") == "second"
    assert (query_stored(box, sql=COUNT), run(first, COUNT)) == (ROWS + 1, ROWS + 2)


@pytest.mark.parametrize("options", [{"seconds": 0}, {"seconds": float("inf")}, {"seconds": "1"}, {"timeout": -1}])
def test_a_lease_refuses_bad_times(attached, options):
    with pytest.raises(bcv.InputError, match="seconds"), attached().lease("box", "app.db", **options):
        pass
