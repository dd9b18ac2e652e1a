"""copy, delete, revert, save and prefetch, and who is in their way."""

import threading

import pytest

import bcv
from tests.support.databases import SUMMARY, block_path, contents, query_file, query_stored
from tests.support.faults import is_block
from tests.vfs.clients import (
    ADD_ROW,
    BLOCK,
    COUNT,
    ROWS,
    SCAN,
    WHOLE_BLOCKS_ON_DEMAND,
    Gate,
    connect,
    create,
    held_at,
    run,
    status,
)


def test_a_copy_is_local_until_uploaded_and_then_sends_no_block(attached, tap, box):
    vfs = attached(container=tap.box)
    vfs.copy("box", "app.db", "copy.db")
    assert status(vfs, "state, nblock, ndirty", "copy.db") == ("copied", status(vfs, "nblock"), 0)
    assert run(vfs, SUMMARY, "copy.db") == run(vfs, SUMMARY)
    assert len(box.databases()) == 2
    vfs.upload("box")
    assert (status(vfs, "state", "copy.db"), tap.blocks("put")) == ("", [])
    assert query_stored(box, "copy.db") == query_stored(box)


def test_a_copy_takes_the_local_changes_and_then_goes_its_own_way(attached, box):
    vfs = attached()
    run(vfs, ADD_ROW)
    vfs.copy("box", "app.db", "copy.db")
    vfs.copy("box", "copy.db", "second.db")
    run(vfs, ADD_ROW, "copy.db")
    vfs.delete("box", "app.db")
    vfs.upload("box")
    box.cleanup(0)
    found = {name: summary[0] - ROWS for name, summary in contents(box).items()}
    assert found == {"other.db": 0, "copy.db": 2, "second.db": 1}


def test_copy_and_delete_refuse_the_wrong_names(attached, tmp_path):
    vfs = attached()
    with pytest.raises(bcv.ExistsError, match=r"other\.db"):
        vfs.copy("box", "app.db", "other.db")
    for call, *rest in ((vfs.copy, "x"), (vfs.save, tmp_path / "x"), (vfs.delete,), (vfs.prefetch,), (vfs.upload,)):
        with pytest.raises(bcv.NotFoundError, match="'missing'"):
            call("box", "missing", *rest)
    assert run(vfs, "SELECT count(*) FROM bcv_database") == 2


def test_a_delete_is_refused_while_open_and_is_local_until_uploaded(attached, box):
    vfs = attached()
    db = connect(vfs)
    with pytest.raises(bcv.BusyError, match="open in 1 connection"):
        vfs.delete("box", "app.db")
    db.close()
    vfs.delete("box", "app.db")
    assert (status(vfs, "state"), len(box.databases())) == ("deleted", 2)
    with pytest.raises(bcv.NotFoundError):
        connect(vfs)
    with pytest.raises(bcv.ExistsError, match="upload or revert"):
        create(vfs, "app.db")
    vfs.upload("box")
    assert (status(vfs, "count(*)"), list(contents(box))) == (0, ["other.db"])
    assert create(vfs, "app.db").execute("SELECT count(*) FROM sqlite_schema").get == 0


def test_revert_undoes_every_kind_of_local_change_under_an_open_connection(attached, tap):
    vfs = attached(container=tap.box)
    db = connect(vfs)
    expected = db.execute(SUMMARY).get
    db.execute(f"DROP INDEX t_k; PRAGMA wal_checkpoint; {ADD_ROW}").fetchall()
    vfs.copy("box", "app.db", "copy.db")
    create(vfs, "new.db").execute("CREATE TABLE t(x)")
    vfs.delete("box", "other.db")
    vfs.revert("box")
    states = db.execute("SELECT database, ndirty, walfile, state FROM bcv_database").get
    assert states == [("app.db", 0, 0, ""), ("other.db", 0, 0, "")]
    assert db.execute(f"{SUMMARY} INDEXED BY t_k").get == run(vfs, SUMMARY, "other.db") == expected
    vfs.upload("box")
    assert tap.keys("put") == []


def test_revert_of_one_database_leaves_the_others_changes(attached):
    vfs = attached()
    for name in ("app.db", "other.db"):
        run(vfs, ADD_ROW, name)
    vfs.revert("box", "app.db")
    assert [run(vfs, COUNT, name) for name in ("app.db", "other.db")] == [ROWS, ROWS + 1]


def test_save_writes_the_local_version_as_an_ordinary_file(attached, tmp_path):
    vfs, path = attached(), tmp_path / "saved.db"
    db = connect(vfs)
    db.execute(ADD_ROW)
    vfs.save("box", "app.db", path)
    assert path.stat().st_size == db.pragma("page_count") * 4096
    assert (query_file(path), query_file(path, "PRAGMA integrity_check")) == (db.execute(SUMMARY).get, "ok")
    assert status(vfs, "ndirty") > 0


@pytest.mark.parametrize("operation", ["upload", "revert", "copy", "save"])
def test_an_operation_that_a_reader_holds_up_says_who_it_is(attached, tmp_path, operation):
    vfs = attached()
    idle, reader = connect(vfs), connect(vfs)
    idle.execute(f"PRAGMA bcv_client=innocent; {ADD_ROW}").fetchall()
    reader.execute(f"PRAGMA bcv_client=report; BEGIN; {COUNT}").fetchall()
    idle.execute(ADD_ROW)
    arguments = {"copy": ["copy.db"], "save": [tmp_path / "saved.db"]}.get(operation, [])
    with pytest.raises(bcv.BusyError, match=rf"{operation} /box/app\.db: waited 0.05 s for 1 connection .*'report'\)"):
        getattr(vfs, operation)("box", "app.db", *arguments, timeout=0.05)
    assert idle.execute(f"{COUNT}; SELECT count(*) FROM bcv_database").get == [ROWS + 2, 2]
    reader.execute("COMMIT")
    getattr(vfs, operation)("box", "app.db", *arguments, timeout=0.05)


def test_the_upload_pragma_waits_for_as_long_as_its_connections_busy_timeout(attached, box):
    vfs = attached(busy_timeout=0)
    reader, writer = connect(vfs), connect(vfs)
    reader.execute(f"BEGIN; {COUNT}").fetchall()
    writer.execute(ADD_ROW)
    writer.set_busy_timeout(30)
    with pytest.raises(bcv.BusyError, match=r"waited 0\.03 s"):
        writer.pragma("bcv_upload")
    writer.set_busy_timeout(60_000)
    threading.Timer(0.1, reader.execute, ["COMMIT"]).start()
    writer.pragma("bcv_upload")
    assert query_stored(box, sql=COUNT) == ROWS + 1


@pytest.mark.parametrize("earlier", ["", ADD_ROW])
def test_an_upload_inside_a_write_transaction_is_refused_since_it_would_leave_that_out(attached, box, earlier):
    db = connect(attached(busy_timeout=0.05))
    db.execute(f"{earlier}; BEGIN; DELETE FROM t WHERE id <= 10")
    with pytest.raises(bcv.BusyError, match="commit first"):
        db.pragma("bcv_upload")
    db.execute("COMMIT; PRAGMA bcv_upload").fetchall()
    assert query_stored(box, sql=COUNT) == ROWS - 10 + bool(earlier)


def test_prefetch_fetches_each_block_once_and_reports_progress(attached, tap):
    vfs, reports = attached(container=tap.box), []
    prefetch = vfs.prefetch("box", "app.db", progress=lambda *report: reports.append(report))
    assert prefetch.wait()
    total = status(vfs, "nblock")
    assert (prefetch.done, prefetch.total, status(vfs, "ncache")) == (total, total, total)
    assert reports == [(done * BLOCK, total * BLOCK) for done in range(total + 1)]
    run(vfs, SCAN)
    vfs.prefetch("box", "app.db").wait()
    assert len(tap.blocks("get")) == total


def test_prefetch_runs_in_the_background_and_can_be_cancelled(attached, tap):
    vfs = attached(container=tap.box, requests=2)
    with Gate(lambda call: is_block(call.key)) as tap.before:
        prefetch = vfs.prefetch("box", "app.db")
        assert tap.before.reached.wait(60)
        assert (prefetch.wait(0), status(vfs, "nprefetch")) == (False, 1)
        with pytest.raises(bcv.BusyError, match="prefetch"):
            vfs.detach("box")
        prefetch.cancel()
    assert prefetch.wait()
    assert (len(tap.blocks("get")), prefetch.done, status(vfs, "nprefetch")) == (1, 1, 0)


def test_a_query_does_not_queue_behind_a_prefetch(attached, tap, box):
    vfs = attached(container=tap.box, requests=1, **WHOLE_BLOCKS_ON_DEMAND)
    with Gate(lambda call: call.key == block_path(box, box.manifest().blocks("app.db")[0]).name) as tap.before:
        prefetch = vfs.prefetch("box", "app.db")
        assert tap.before.reached.wait(60)
        assert run(vfs, COUNT, "other.db") == ROWS
    assert prefetch.wait()


def test_a_prefetch_starts_no_request_while_a_query_waits_for_one(attached, tap, monkeypatch):
    monkeypatch.setattr("bcv.vfs._fetcher._PREFETCH_YIELDS_SECONDS", 60)
    vfs = attached(container=tap.box, **WHOLE_BLOCKS_ON_DEMAND)
    db = connect(vfs, "other.db")
    tap.calls.clear()
    with held_at(tap, lambda call: is_block(call.key), lambda: db.execute(SCAN).get):
        prefetch = vfs.prefetch("box", "app.db")
        assert not prefetch.wait(0.2)
        assert len(tap.blocks("get")) == 1
    assert prefetch.wait()
    assert prefetch.done == prefetch.total


def test_prefetch_of_more_than_the_cache_holds_stops_when_it_is_full(attached, tap):
    vfs = attached(container=tap.box, cache_size=5 * BLOCK + 1000, hints=False)
    prefetch = vfs.prefetch("box", "app.db")
    prefetch.wait()
    assert prefetch.total == len(tap.blocks("get")) == status(vfs, "ncache") == 5


def test_wait_raises_what_stopped_a_prefetch(attached, box):
    vfs = attached()
    with pytest.raises(ZeroDivisionError):
        vfs.prefetch("box", "other.db", progress=lambda done, total: 1 / (total - done)).wait()
    missing = block_path(box, box.manifest().blocks("app.db")[5])
    missing.unlink()
    with pytest.raises(bcv.DamagedError, match=missing.name):
        vfs.prefetch("box", "app.db").wait()
    vfs.detach("box")


def test_closing_the_vfs_ends_a_prefetch(attached, tap):
    vfs = attached(container=tap.box, requests=2)
    with Gate(lambda call: is_block(call.key)) as tap.before:
        prefetch = vfs.prefetch("box", "app.db")
        assert tap.before.reached.wait(60)
        vfs.close()
    assert prefetch.wait(60)
    assert len(tap.blocks("get")) == 1
