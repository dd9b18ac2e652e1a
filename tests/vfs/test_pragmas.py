"""The pragmas that the VFS answers."""

import apsw
import pytest

import bcv
from tests.support.databases import query_stored
from tests.vfs.clients import ADD_ROW, BLOCK, COUNT, ROWS, connect, publish, run


def counts(box):
    return [query_stored(box, name, COUNT) - ROWS for name in ("app.db", "other.db")]


def test_upload_sends_only_its_own_schema_and_on_an_alias_everything(attached, box):
    vfs = attached()
    db = connect(vfs)
    db.execute(f"ATTACH '/box/other.db' AS o; {ADD_ROW}; INSERT INTO o.t(k) VALUES(1)")
    assert db.execute("PRAGMA o.bcv_upload").fetchall() == [("",)]
    assert counts(box) == [0, 1]
    db.execute("INSERT INTO o.t(k) VALUES(1); PRAGMA BCV_Upload").fetchall()
    assert counts(box) == [1, 1]
    run(vfs, f"ATTACH '/box/app.db' AS app; {ADD_ROW}; PRAGMA bcv_upload", "")
    assert counts(box) == [2, 2]


def test_poll_with_a_schema_refreshes_that_schemas_container(attached, box):
    vfs = attached()
    vfs.attach(box, "twin")
    db = connect(vfs)
    db.execute("ATTACH '/twin/app.db' AS twin")
    publish(attached("writer"))
    assert db.execute("PRAGMA twin.bcv_poll").fetchall() == [("",)]
    assert [db.execute(f"SELECT count(*) FROM {schema}.t").get for schema in ("main", "twin")] == [ROWS, ROWS + 1]


def test_a_cached_statement_runs_its_pragma_once_each_time(attached, tap):
    writer, reader = connect(attached("writer")), connect(attached("reader", tap.box))
    tap.calls.clear()
    for number in range(1, 5):
        writer.execute(ADD_ROW)
        writer.execute("PRAGMA bcv_upload").fetchall()
        reader.execute("PRAGMA bcv_poll").fetchall()
        assert reader.execute(COUNT).get == ROWS + number
        assert tap.keys("get").count("manifest.bcv") == number
    assert reader.cache_stats()["hits"] >= 6


def test_the_client_name_belongs_to_a_connection_and_the_block_size_to_a_container(attached):
    vfs = attached()
    db = connect(vfs)
    assert db.pragma("bcv_client") == ""
    db.pragma("bcv_client", "it's größe")
    assert (db.pragma("bcv_client"), run(vfs, "PRAGMA bcv_client")) == ("it's größe", "")
    assert int(db.pragma("bcv_blocksize")) == int(run(vfs, "PRAGMA bcv_blocksize", "")) == BLOCK


@pytest.mark.parametrize(
    ("pragma", "reason"),
    [
        ("bcv_uplaod", "no PRAGMA bcv_uplaod"),
        ("bcv_blocksize=1024", "takes no value"),
        ("bcv_upload=off", "takes no value"),
        ("journal_mode=delete", "always in WAL mode"),
        ("journal_mode=off", "always in WAL mode"),
        ("locking_mode=exclusive", "locking_mode"),
    ],
)
def test_a_pragma_that_cannot_work_is_refused_with_the_reason(attached, box, pragma, reason):
    db = connect(attached())
    db.execute(ADD_ROW)
    with pytest.raises(bcv.InputError, match=reason):
        db.execute(f"PRAGMA {pragma}")
    assert db.pragma("journal_mode") == db.pragma("journal_mode", "WAL") == "wal"
    assert counts(box) == [0, 0]


@pytest.mark.parametrize("pragma", ["journal_mode=delete", "locking_mode=exclusive"])
def test_a_pragma_for_all_schemas_cannot_take_an_attached_database_out_of_shared_wal_mode(attached, box, pragma):
    vfs = attached(busy_timeout=0.05)
    db = apsw.Connection(":memory:", vfs="bcv")
    db.execute(f"ATTACH '/box/app.db' AS app; {ADD_ROW}")
    with pytest.raises(apsw.BusyError):
        db.execute(f"PRAGMA {pragma}; {ADD_ROW}").fetchall()
    db.close()
    publish(vfs)
    assert counts(box) == [2, 0]


def test_the_root_has_no_container_to_upload(attached):
    attached()
    with pytest.raises(bcv.InputError, match="needs a container"):
        apsw.Connection("/", vfs="bcv").pragma("bcv_upload")


def test_the_users_tracers_neither_see_nor_spoil_the_work_of_a_pragma(attached, box):
    db, seen = connect(attached()), []
    db.exec_trace = lambda cursor, sql, bindings: seen.append(sql) or True
    db.row_trace = lambda cursor, row: {"row": row}
    assert db.execute(f"{ADD_ROW};PRAGMA bcv_upload").fetchall() == [{"row": ("",)}]
    assert seen == [f"{ADD_ROW};", "PRAGMA bcv_upload"]
    assert counts(box) == [1, 0]
