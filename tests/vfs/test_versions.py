"""What connections see as versions come and go."""

import apsw
import pytest

import bcv
from tests.support.databases import FILL, SUMMARY, make_container, query_file, query_stored
from tests.support.faults import is_block, writes_manifest
from tests.vfs.clients import ADD_ROW, COUNT, ROWS, SCAN, connect, create, held_at, publish, run, status

GROW = "INSERT INTO t(k, body) SELECT k, body FROM t"
SHRINK = "DELETE FROM t WHERE id % 10"


def test_a_poll_by_one_idle_connection_reaches_both(attached):
    vfs = attached()
    first, second = connect(vfs), connect(vfs)
    writer = attached("writer")
    for added in range(3):
        publish(writer)
        assert first.execute(COUNT).get == second.execute(COUNT).get == ROWS + added
        first.pragma("bcv_poll")
        assert first.execute(COUNT).get == second.execute(COUNT).get == ROWS + added + 1


def test_a_long_transaction_keeps_its_version_while_polls_grow_and_shrink_the_file(attached):
    vfs, writer = attached(busy_timeout=0), attached("writer")
    reader = connect(vfs)
    reader.pragma("cache_size", 2)
    expected = reader.execute(f"BEGIN; {SUMMARY}").get
    for sql in (GROW, f"{SHRINK}; VACUUM", GROW, "DELETE FROM t WHERE id > 100; VACUUM"):
        publish(writer, sql)
        vfs.poll("box")
        assert run(vfs, SUMMARY) == run(writer, SUMMARY) != expected
        assert (reader.execute(SUMMARY).get, reader.pragma("integrity_check")) == (expected, "ok")
    assert reader.execute(f"COMMIT; {SUMMARY}").get == run(writer, SUMMARY)


def test_a_transaction_on_a_version_that_a_poll_has_replaced_cannot_write(attached):
    vfs = attached()
    db = connect(vfs)
    db.execute(f"BEGIN; {COUNT}").fetchall()
    publish(attached("writer"))
    vfs.poll("box")
    with pytest.raises(apsw.BusyError):
        db.execute(ADD_ROW)
    assert db.execute(f"ROLLBACK; {ADD_ROW}; {COUNT}").get == ROWS + 2


@pytest.mark.parametrize("held", [lambda call: call.verb == "put" and is_block(call.key), writes_manifest])
def test_commits_and_reads_go_on_while_an_upload_waits_on_the_network(attached, tap, box, held):
    vfs = attached(container=tap.box, busy_timeout=0)
    reader, writer = connect(vfs), connect(vfs)
    writer.pragma("wal_autocheckpoint", 1)
    writer.execute(ADD_ROW)
    with held_at(tap, held, lambda: vfs.upload("box")):
        for count in range(ROWS + 2, ROWS + 12):
            writer.execute(ADD_ROW)
            assert reader.execute(COUNT).get == run(vfs, COUNT) == count
        assert status(vfs, "walfile") == 1
        run(vfs, ADD_ROW, "other.db")
    assert (reader.execute(COUNT).get, query_stored(box, sql=COUNT)) == (ROWS + 11, ROWS + 1)
    vfs.upload("box")
    assert reader.execute(COUNT).get == query_stored(box, sql=COUNT) == ROWS + 11


def test_a_new_database_can_be_made_while_an_upload_waits_on_the_network(attached, tap):
    vfs = attached(container=tap.box)
    run(vfs, ADD_ROW)
    with held_at(tap, writes_manifest, lambda: vfs.upload("box")):
        create(vfs, "new.db").execute("PRAGMA page_size=512; CREATE TABLE t(x)")
    assert run(vfs, "PRAGMA page_size", "new.db") == 512


def test_an_old_version_reads_within_the_grace_period_and_then_says_to_poll(attached, box, tmp_path):
    early, late, writer = attached("early"), attached("late", read_ahead=False), attached("writer")
    db = connect(late)
    assert db.execute("SELECT id FROM t WHERE id = 1").get == 1
    publish(writer, "UPDATE t SET k = k + 1, body = 'x' || body")
    box.cleanup(3600)
    assert run(early, SUMMARY) == query_file(tmp_path / "source.db")
    box.cleanup(0)
    for _ in range(2):
        with pytest.raises(bcv.ExpiredError, match="poll"):
            db.execute(SCAN).fetchall()
    db.pragma("bcv_poll")
    assert db.execute(SUMMARY).get == run(writer, SUMMARY)


def test_a_client_whose_first_block_has_expired_is_told_to_poll(attached, box):
    late = attached("late")
    publish(attached("writer"), GROW)
    box.cleanup(0)
    with pytest.raises(bcv.ExpiredError, match="poll"):
        run(late, COUNT)
    run(late, "PRAGMA bcv_poll", "")
    assert run(late, COUNT) == 2 * ROWS


@pytest.mark.parametrize(
    ("mode", "shrink"),
    [("none", f"{SHRINK}; VACUUM"), ("full", SHRINK), ("incremental", f"{SHRINK}; PRAGMA incremental_vacuum")],
)
def test_the_block_list_shrinks_and_grows_with_the_database(attached, tmp_path, mode, shrink):
    box = make_container(tmp_path, pragmas=f"PRAGMA auto_vacuum={mode}")
    writer, warm = connect(attached("writer", box)), connect(attached("warm", box))
    sizes = [box.databases()[0].blocks]
    warm.execute(SUMMARY).fetchall()
    for sql in (shrink, FILL.replace("?", "4000")):
        writer.execute(f"{sql}; PRAGMA bcv_upload").fetchall()
        sizes.append(box.databases()[0].blocks)
        warm.pragma("bcv_poll")
        assert warm.execute(SUMMARY).get == writer.execute(SUMMARY).get == query_stored(box)
        assert warm.pragma("integrity_check") == "ok"
    assert sizes[1] < sizes[0] / 2 and sizes[2] > sizes[0] * 1.5


@pytest.mark.parametrize("page_size", [4096, 1024, 16384])
def test_an_idle_connection_follows_a_replacement_with_the_same_schema_cookie(attached, box, tmp_path, page_size):
    vfs = attached()
    db = connect(vfs)
    assert db.execute(COUNT).get == ROWS
    twin = apsw.Connection(str(tmp_path / "twin.db"))
    twin.execute(f"PRAGMA page_size={page_size}; CREATE TABLE pad(x); CREATE TABLE t AS SELECT 'twin' AS name")
    assert twin.pragma("schema_version") == db.pragma("schema_version")
    box.upload(tmp_path / "twin.db", "app.db", replace=True)
    vfs.poll("box")
    assert db.execute(COUNT).get == 1
    db.execute("INSERT INTO t(name) VALUES('mine'); PRAGMA bcv_upload").fetchall()
    assert query_stored(box, sql="SELECT name FROM t") == ["twin", "mine"]


def test_a_database_that_another_client_deleted_is_gone_after_a_poll_and_can_return(attached, box):
    vfs = attached()
    db = connect(vfs)
    db.execute(COUNT).fetchall()
    box.delete("app.db")
    vfs.poll("box")
    with pytest.raises(bcv.NotFoundError, match=r"'app\.db' no longer exists"):
        db.execute(COUNT).fetchall()
    assert status(vfs, "count(*)") == 0
    box.copy("other.db", "app.db")
    vfs.poll("box")
    assert db.execute(COUNT).get == ROWS
