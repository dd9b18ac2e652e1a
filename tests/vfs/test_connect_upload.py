"""When changes are sent, and what the user is told when they are not."""

import gc
import logging
import threading
from contextlib import closing

import apsw
import pytest

import bcv
from tests.support.databases import query_file, query_stored
from tests.support.faults import refuse
from tests.vfs.connecting import COUNT, INSERT, stored_count, upload_from_elsewhere, wait_until
from tests.vfs.connecting import connect as connect


def version(box):
    return box.history("app.db")[-1].version


def refuse_writes(call):
    if call.verb == "put":
        refuse()


def test_close_uploads_what_was_committed_and_nothing_else(connect, box):
    db = connect()
    db.execute(f"{INSERT}; BEGIN; {INSERT}")
    assert stored_count(box) == 2000
    db.close()
    db.close()
    assert stored_count(box) == 2001


def test_close_uploads_despite_a_half_read_script(connect, box):
    db = connect()
    db.execute(INSERT)
    name, _cursor = db.vfs.name, db.execute("SELECT * FROM t; SELECT 2")
    with pytest.raises(apsw.IncompleteExecutionError):
        db.close()
    assert stored_count(box) == 2001 and name not in apsw.vfs_names()


def test_a_close_that_fails_raises_and_the_next_connect_sends_the_changes(connect, box, tap):
    db = connect(tap.box)
    db.execute(INSERT)
    tap.before = refuse_writes
    with pytest.raises(bcv.StoreError, match="stay in the cache"):
        db.close()
    tap.before = None
    connect(tap.box).close()
    assert stored_count(box) == 2001


def test_manual_uploads_only_on_request(connect, box):
    with closing(connect(upload="manual")) as db:
        db.execute(INSERT)
    db = connect(upload="manual")
    assert (db.execute(COUNT).get, stored_count(box)) == (2001, 2000)
    db.upload()
    assert stored_count(box) == 2001
    db.execute(f"{INSERT}; PRAGMA bcv_upload").fetchall()
    assert stored_count(box) == 2002


def test_connections_of_one_process_see_each_others_commits_whichever_came_first(connect):
    reader, first, second = connect(readonly=True), connect(), connect()
    first.execute(INSERT)
    assert [db.execute(COUNT).get for db in (reader, second)] == [2001, 2001]


def test_closing_a_connection_that_only_read_leaves_an_open_writer_alone(connect, box):
    writer, other = connect(upload="manual"), connect()
    writer.execute(f"{INSERT}; BEGIN; {INSERT}")
    other.close()
    writer.execute("COMMIT")
    assert (writer.execute(COUNT).get, stored_count(box)) == (2002, 2000)


def test_threads_can_each_connect_write_and_close(connect, box):
    def work():
        for _ in range(3):
            with closing(connect()) as db:
                db.execute(INSERT)

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert stored_count(box) == 2012


def test_an_attached_database_of_the_container_is_uploaded_too(connect, box):
    db = connect(upload="commit")
    db.execute("ATTACH ? AS other", (f"/{db.alias}/other.db",))
    db.execute("INSERT INTO other.t(k) VALUES(1)")
    assert stored_count(box, "other.db") == 2001


@pytest.mark.parametrize("upload", ["close", "commit", 1000])
def test_a_dropped_connection_is_closed_and_uploaded(box, tmp_path, upload):
    db = bcv.connect(box, name="app.db", cache_dir=tmp_path / "cache", upload=upload, poll=1000)
    name = db.vfs.name
    db.execute(f"{INSERT}; BEGIN; {INSERT}")
    del db
    wait_until(lambda: name not in apsw.vfs_names())
    assert stored_count(box) == 2001


def test_a_dropped_connection_that_cannot_upload_says_so(tap, tmp_path, caplog):
    db = bcv.connect(tap.box, name="app.db", cache_dir=tmp_path / "cache")
    db.execute(INSERT)
    tap.before = refuse_writes
    with pytest.raises(bcv.StoreError):
        db.upload()
    del db
    gc.collect()
    wait_until(lambda: "'app.db' was not uploaded" in caplog.text)


def test_an_interval_uploads_in_the_background_and_on_close(connect, box):
    with closing(connect(upload=0.01)) as db:
        db.execute(INSERT)
        wait_until(lambda: stored_count(box) == 2001)
    with closing(connect(upload=1000)) as db:
        db.execute(INSERT)
    assert stored_count(box) == 2002


def test_a_failed_background_upload_is_logged_once_shown_and_tried_again(connect, box, tap, caplog, capsys):
    tap.before = refuse_writes
    db = connect(tap.box, upload=0.01)
    db.execute(INSERT)
    wait_until(lambda: len(set(tap.blocks("put"))) > 10 and caplog.records)
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    assert isinstance(db.upload_error, bcv.StoreError) and db.upload_error.status == 400
    tap.before = None
    wait_until(lambda: db.upload_error is None)
    assert stored_count(box) == 2001 and not capsys.readouterr().err


@pytest.mark.parametrize("how", ["disabled", "level", "null handler"])
def test_a_failed_background_upload_reaches_stderr_if_logging_would_drop_it(
    connect, box, how, monkeypatch, capsys, request
):
    logger, printed = logging.getLogger("bcv"), []
    if how == "disabled":
        monkeypatch.setattr(logger, "disabled", True)
    elif how == "level":
        request.addfinalizer(lambda level=logger.level: logger.setLevel(level))
        logger.setLevel(logging.CRITICAL)
    else:
        monkeypatch.setattr(logger, "handlers", [logging.NullHandler()])
        monkeypatch.setattr(logger, "propagate", False)
    monkeypatch.setattr("sys.stderr.write", printed.append)
    db = connect(upload=0.01)
    upload_from_elsewhere(box)
    db.execute(INSERT)
    wait_until(lambda: "was changed by another client" in "".join(printed))
    with pytest.raises(bcv.ConflictError):
        db.close()


def in_with_block(db):
    with db:
        db.execute(INSERT)


def commit_statement(db):
    db.execute(f"BEGIN; {INSERT}")
    db.execute("COMMIT")


WAYS_TO_COMMIT = {
    "statement": lambda db: db.execute(INSERT),
    "cursor": lambda db: db.cursor().execute(INSERT),
    "commit": commit_statement,
    "with": in_with_block,
    "executemany": lambda db: db.executemany("INSERT INTO t(k) VALUES(?)", [(1,)]),
    "savepoint": lambda db: db.execute(f"SAVEPOINT a; {INSERT}; RELEASE a"),
    "returning": lambda db: db.execute(f"{INSERT} RETURNING id").fetchone(),
    "returning unread": lambda db: db.execute(f"{INSERT} RETURNING id"),
}


@pytest.mark.parametrize("way", WAYS_TO_COMMIT)
def test_however_a_commit_is_made_it_returns_once_stored_or_raises_the_cause(connect, box, tap, way):
    db = connect(tap.box, upload="commit")
    WAYS_TO_COMMIT[way](db)
    assert stored_count(box) == 2001
    tap.before = refuse_writes
    with pytest.raises(bcv.StoreError, match="made locally, so do not repeat it"):
        WAYS_TO_COMMIT[way](db)
    assert not db.in_transaction and stored_count(box) == 2001
    tap.before = None
    db.upload()
    assert stored_count(box) == 2002


def test_a_with_block_raises_the_failure_of_a_read_that_ended_its_transaction(connect, tap):
    db = connect(tap.box)
    with pytest.raises(bcv.StoreError, match="refused"), db:
        db.execute(INSERT)
        tap.before = refuse
        db.execute("UPDATE t SET body = ''")
    tap.before = None
    in_with_block(db)
    assert db.execute(COUNT).get == 2001 and not db.in_transaction


def test_a_transaction_is_one_version_and_a_rollback_or_a_read_is_none(connect, box):
    db = connect(upload="commit")
    with db:
        db.executemany("INSERT INTO t(k) VALUES(?)", [(1,), (2,), (3,)])
        in_with_block(db)
        db.execute(f"SAVEPOINT a; {INSERT}; ROLLBACK TO a; RELEASE a")
        assert version(box) == 1
    db.execute(f"BEGIN; {INSERT}; ROLLBACK; CREATE TEMP TABLE scratch AS {COUNT}")
    assert (version(box), stored_count(box)) == (2, 2004)


def test_returning_gives_the_same_rows_as_without_the_upload(connect):
    db = connect(upload="commit")
    cursor = db.execute("""INSERT INTO t(k) VALUES(1.5), (x'00'), (NULL) RETURNING id, k AS "a""b" """)
    assert [name for name, _ in cursor.get_description()] == ["id", 'a"b']
    assert list(cursor) == [(2001, 1.5), (2002, b"\0"), (2003, None)]
    assert db.changes() == 3
    assert db.executemany("INSERT INTO t(k) VALUES(?) RETURNING k", [(1,), (2,)]).fetchall() == [(1,), (2,)]
    db.row_trace = lambda cursor, row: dict(zip((name for name, _ in cursor.get_description()), row, strict=True))
    assert db.execute(f"{INSERT} RETURNING k; SELECT 1 AS a, 2 AS b").fetchall() == [{"k": -1}, {"a": 1, "b": 2}]


def test_a_commit_under_an_open_cursor_says_what_to_do_and_loses_nothing(connect, box):
    db = connect(upload="commit")
    cursor = db.execute("SELECT id FROM t WHERE id <= 3")
    with pytest.raises(bcv.BusyError, match="fetch its rows first"):
        db.execute(INSERT)
    assert list(cursor) == [(1,), (2,), (3,)] and stored_count(box) == 2000
    with db:
        for _ in db.execute("SELECT id FROM t WHERE id <= 3"):
            db.execute(INSERT)
    assert stored_count(box) == 2004


def test_a_commit_waits_for_another_connections_reader_as_long_as_the_busy_timeout(connect, box):
    db, reader = connect(upload="commit"), connect(readonly=True)
    db.set_busy_timeout(50)
    cursor = reader.execute("SELECT * FROM t")
    with pytest.raises(bcv.BusyError, match=r"waited 0\.05 s"):
        db.execute(INSERT)
    cursor.close()
    db.close()
    assert stored_count(box) == 2001


def test_a_blob_is_written_in_a_transaction_or_not_at_all(connect, box):
    db = connect(upload="commit")
    with pytest.raises(bcv.InputError, match="inside a transaction"):
        db.blob_open("main", "t", "body", 1, True)
    with db, db.blob_open("main", "t", "body", 1, True) as blob:
        blob.write(b"hello")
    assert query_stored(box, sql="SELECT substr(body, 1, 5) FROM t WHERE id = 1") == "hello"


def test_the_users_hooks_run_and_do_not_displace_the_upload(connect, box):
    db, seen = connect(upload="commit"), []
    db.wal_autocheckpoint(10)
    db.set_wal_hook(lambda *_: seen.append(stored_count(box)) or apsw.SQLITE_OK)
    db.set_commit_hook(lambda: seen.append("commit") or False)
    with pytest.raises(bcv.InputError, match="wal_autocheckpoint"):
        db.execute("PRAGMA wal_autocheckpoint=10")
    db.execute(INSERT)
    assert seen == ["commit", 2001]


def test_the_way_out_of_a_conflict_is_save_and_revert(connect, box, tmp_path, caplog):
    db = connect(upload="commit")
    upload_from_elsewhere(box, "DELETE FROM t WHERE id > 10")
    with pytest.raises(bcv.ConflictError):
        in_with_block(db)
    with pytest.raises(bcv.ConflictError):
        db.close()
    db = connect(upload="commit")
    assert "Connection.revert" in caplog.text
    db.save(tmp_path / "mine.db")
    db.revert()
    db.execute(INSERT)
    assert (query_file(tmp_path / "mine.db", COUNT), stored_count(box), db.upload_error) == (2001, 11, None)
