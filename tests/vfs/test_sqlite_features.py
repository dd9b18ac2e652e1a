"""What works on a local file works on a cloud database."""

import os
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import apsw
import pytest

import bcv
from tests.support.databases import FILL, SUMMARY, change, make_container, make_database, query_file, query_stored
from tests.vfs.clients import ADD_ROW, COUNT, ROWS, connect, create, run


def copy_database(source, target):
    with target.backup("main", source, "main") as backup:
        while not backup.done:
            backup.step(20)


def test_threads_with_their_own_connections_lose_no_commit_and_see_no_half_of_one(attached, box):
    vfs = attached(busy_timeout=60)
    total = run(vfs, "SELECT sum(k) FROM t")

    def work(number):
        db = connect(vfs)
        db.pragma("wal_autocheckpoint", 20)
        for step in range(25):
            db.execute(f"BEGIN IMMEDIATE; {ADD_ROW}; UPDATE t SET k = k - 1 WHERE id = ?; COMMIT", (step * 70 + 1,))
            assert db.execute("SELECT sum(k) FROM t").get == total
            if step == number:
                db.pragma("bcv_upload")
            assert db.execute("SELECT count(*) FROM bcv_database").get == 2

    with ThreadPoolExecutor(6) as pool:
        list(pool.map(work, range(6)))
    vfs.upload("box")
    assert query_stored(box)[:2] == (ROWS + 150, total)


def test_it_is_real_wal_mode_so_a_reader_and_a_writer_do_not_block_each_other(attached):
    vfs = attached(busy_timeout=0)
    reader, writer = connect(vfs), connect(vfs)
    assert reader.execute(f"BEGIN; {COUNT}").get == ROWS
    writer.execute(ADD_ROW)
    assert reader.execute(COUNT).get == ROWS
    with pytest.raises(apsw.BusyError) as stale:
        reader.execute(ADD_ROW)
    assert stale.value.extendedresult == apsw.SQLITE_BUSY_SNAPSHOT
    assert reader.execute(f"ROLLBACK; {COUNT}").get == ROWS + 1


def test_a_wait_for_a_lock_is_a_python_sleep_which_lets_the_holder_run(attached, monkeypatch):
    vfs = attached(busy_timeout=0.1)
    holder, waiter = connect(vfs), connect(vfs)
    holder.execute(f"BEGIN; {ADD_ROW}")
    monkeypatch.setattr("bcv.vfs._sqlite_vfs.time", SimpleNamespace(sleep=lambda seconds: holder.execute("COMMIT")))
    assert waiter.execute(f"{ADD_ROW}; {COUNT}").get == ROWS + 2


def test_a_connection_opened_read_only_sees_commits_and_cannot_write(attached):
    vfs = attached()
    reader = connect(vfs, flags=apsw.SQLITE_OPEN_READONLY)
    assert reader.execute(COUNT).get == ROWS
    run(vfs, ADD_ROW)
    assert reader.execute(COUNT).get == ROWS + 1
    with pytest.raises(apsw.ReadOnlyError):
        reader.execute(ADD_ROW)


@pytest.mark.parametrize(
    ("page_size", "block_size"), [*((1 << bits, 16384) for bits in range(9, 17)), (512, 512), (4096, 1024)]
)
def test_every_page_size_is_read_changed_and_uploaded(attached, tmp_path, page_size, block_size):
    box = make_container(tmp_path, 150, block_size=block_size, page_size=page_size)
    db = connect(attached(container=box))
    assert db.execute(SUMMARY).get == query_file(tmp_path / "source.db")
    for sql in ("INSERT INTO t(k, body) SELECT k, body FROM t", "DELETE FROM t WHERE id % 3; VACUUM"):
        expected = change(tmp_path / "source.db", sql)
        db.execute(f"{sql}; PRAGMA bcv_upload").fetchall()
        assert db.execute(SUMMARY).get == query_stored(box) == expected
    assert (db.pragma("page_size"), db.pragma("integrity_check")) == (page_size, "ok")


@pytest.mark.parametrize("page_size", [512, 4096, 65536])
def test_a_new_database_takes_its_page_size_and_auto_vacuum(attached, box, page_size):
    db = create(attached(), "new.db")
    db.execute(f"PRAGMA page_size={page_size}; PRAGMA auto_vacuum=full; CREATE TABLE t(id, k, body)")
    db.execute(FILL, (500,))
    db.pragma("bcv_upload")
    shape = "SELECT page_size, auto_vacuum, (SELECT count(*) FROM t) FROM pragma_page_size, pragma_auto_vacuum"
    assert db.execute(shape).get == query_stored(box, "new.db", shape) == (page_size, 1, 500)


def test_a_new_database_takes_its_encoding(attached, box):
    db = create(attached(), "new.db")
    db.execute("PRAGMA encoding='UTF-16le'; CREATE TABLE t(x); INSERT INTO t VALUES('größe')")
    db.pragma("bcv_upload")
    assert query_stored(box, "new.db", "SELECT x, encoding FROM t, pragma_encoding") == ("größe", "UTF-16le")


def test_a_cloud_connection_attaches_cloud_and_local_databases_and_writes_to_all(attached, box, tmp_path):
    vfs = attached()
    db = create(vfs, "app.db")
    db.execute("ATTACH '/box/other.db' AS other; ATTACH ? AS local", (str(tmp_path / "source.db"),))
    db.execute("ATTACH ? AS fresh; ATTACH ':memory:' AS memory", (str(tmp_path / "fresh.db"),))
    db.execute("CREATE TABLE fresh.t AS SELECT * FROM other.t; CREATE TABLE memory.t(x)")
    with db:
        db.execute("INSERT INTO main.t(k) SELECT k FROM local.t; DELETE FROM other.t WHERE id > 10")
        db.execute("DELETE FROM local.t WHERE id > 20; INSERT INTO memory.t VALUES(1)")
    vfs.upload("box")
    assert [query_stored(box, name, COUNT) for name in ("app.db", "other.db")] == [2 * ROWS, 10]
    assert [query_file(tmp_path / name, COUNT) for name in ("source.db", "fresh.db")] == [20, ROWS]


def test_a_transaction_that_needs_a_super_journal_is_refused_whole_and_the_advice_works(attached, tmp_path):
    db = connect(attached())
    paths = [make_database(tmp_path / name, 5) for name in ("a.db", "b.db")]
    attach, delete = "ATTACH ? AS a; ATTACH ? AS b", "BEGIN; DELETE FROM t; DELETE FROM a.t; DELETE FROM b.t; COMMIT"
    with pytest.raises(bcv.InputError, match=":memory:"):
        db.execute(f"{attach}; {delete}", [str(path) for path in paths])
    assert [db.execute(COUNT).get, *(query_file(path, COUNT) for path in paths)] == [ROWS, 5, 5]
    memory = apsw.Connection(":memory:", vfs="bcv")
    memory.execute(f"ATTACH '/box/app.db' AS app; {attach}; {delete}", [str(path) for path in paths])
    assert [db.execute(COUNT).get, *(query_file(path, COUNT) for path in paths)] == [0, 0, 0]
    assert not list(tmp_path.glob("*-journal"))


def test_a_local_connection_attaches_a_cloud_database_by_uri(attached, box, tmp_path):
    attached()
    db = apsw.Connection(str(tmp_path / "source.db"), apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_URI)
    db.execute("ATTACH 'file:/box/app.db?vfs=bcv' AS cloud; INSERT INTO cloud.t(k) SELECT k FROM main.t")
    db.pragma("bcv_upload", schema="cloud")
    assert query_stored(box, sql=COUNT) == 2 * ROWS


def test_a_local_database_in_wal_mode_can_be_attached(attached, tmp_path):
    path = make_database(tmp_path / "wal.db", 5, pragmas="PRAGMA journal_mode=wal")
    other, db = apsw.Connection(str(path)), connect(attached())
    other.execute(ADD_ROW)
    db.execute("ATTACH ? AS local; INSERT INTO local.t(k) VALUES(1)", (str(path),))
    assert other.execute(COUNT).get == 7


def test_vacuum_into_writes_a_local_file(attached, tmp_path):
    db = connect(attached())
    db.execute(f"{ADD_ROW}; VACUUM INTO ?", (str(tmp_path / "out.db"),))
    assert query_file(tmp_path / "out.db") == db.execute(SUMMARY).get


def test_vacuum_into_a_cloud_database_is_refused(attached):
    vfs = attached()
    with pytest.raises(apsw.SQLError, match="already exists"):
        run(vfs, "VACUUM INTO '/box/other.db'")
    assert run(vfs, COUNT, "other.db") == ROWS


def test_backup_copies_a_cloud_database_to_a_file_of_its_true_length(attached, tmp_path):
    db = connect(attached())
    db.execute(ADD_ROW)
    target = apsw.Connection(str(tmp_path / "out.db"))
    copy_database(db, target)
    target.close()
    assert query_file(tmp_path / "out.db") == db.execute(SUMMARY).get
    assert query_file(tmp_path / "out.db", "PRAGMA integrity_check") == "ok"
    assert (tmp_path / "out.db").stat().st_size == db.pragma("page_count") * 4096


@pytest.mark.parametrize(("name", "rows"), [("new.db", 500), ("app.db", 100), ("app.db", 4000)])
def test_backup_fills_or_replaces_a_cloud_database(attached, box, tmp_path, name, rows):
    source, vfs = apsw.Connection(str(make_database(tmp_path / "in.db", rows))), attached()
    db = create(vfs, name)
    copy_database(source, db)
    db.pragma("bcv_upload")
    assert run(vfs, SUMMARY, name) == query_stored(box, name) == source.execute(SUMMARY).get


def test_blobs_are_read_and_written_in_pieces_across_blocks(attached, box):
    db, data = connect(attached()), os.urandom(200_000)
    db.execute("CREATE TABLE files(data); INSERT INTO files VALUES(zeroblob(?))", (len(data),))
    with db.blob_open("main", "files", "data", 1, True) as blob:
        for start in range(0, len(data), 7001):
            blob.write(data[start : start + 7001])
    db.pragma("bcv_upload")
    with connect(attached("cold")).blob_open("main", "files", "data", 1, False) as blob:
        blob.seek(30_000)
        assert blob.read(100_000) == data[30_000:130_000]
    assert query_stored(box, sql="SELECT data FROM files") == data


def test_a_full_text_index_is_built_here_and_searched_by_a_cold_client(attached):
    db = connect(attached())
    db.execute("CREATE VIRTUAL TABLE f USING fts5(text); INSERT INTO f SELECT 'w' || (id % 100) || ' ' || body FROM t")
    db.execute("INSERT INTO f(f) VALUES('optimize'); PRAGMA bcv_upload").fetchall()
    cold = connect(attached("cold"))
    assert cold.execute("SELECT count(*) FROM f('w42')").get == ROWS // 100
    assert cold.pragma("integrity_check") == "ok"


def test_temporary_tables_and_large_sorts_spill_to_local_files(attached, box):
    db = connect(attached())
    db.execute("PRAGMA temp_store=file; PRAGMA cache_size=5; PRAGMA temp.cache_size=5")
    db.execute("CREATE TEMP TABLE big AS SELECT a.body || b.id AS x FROM t a, t b WHERE b.id <= 10")
    db.execute("BEGIN; UPDATE big SET x = ''; ROLLBACK")
    ordered = db.execute("SELECT x FROM big ORDER BY x").get
    assert len(set(ordered)) == 10 * ROWS
    assert ordered == sorted(ordered)
    assert db.status(apsw.SQLITE_DBSTATUS_CACHE_SPILL)[0] > 0
    db.pragma("bcv_upload")
    assert [database.version for database in box.databases()] == [1, 1]


def test_serialize_and_mmap_size_work(attached):
    db, copy = connect(attached()), apsw.Connection(":memory:")
    db.pragma("mmap_size", 1 << 30)
    db.execute(f"{ADD_ROW}; PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
    data = bytearray(db.serialize("main"))
    data[18:20] = b"\1\1"
    copy.deserialize("main", bytes(data))
    assert copy.execute(SUMMARY).get == db.execute(SUMMARY).get


def test_a_closed_vfs_fails_its_connections_with_the_reason(attached):
    vfs = attached()
    db = connect(vfs)
    db.execute(ADD_ROW)
    vfs.close()
    for sql in (SUMMARY, ADD_ROW, "PRAGMA bcv_upload", "SELECT * FROM bcv_stat", "SELECT * FROM bcv_kv"):
        with pytest.raises(bcv.InputError, match="has been closed"):
            db.execute(sql).fetchall()
    with pytest.raises(bcv.InputError, match="has been closed"):
        vfs.poll("box")
    assert run(attached(), COUNT) == ROWS + 1
