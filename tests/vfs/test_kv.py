"""bcv_kv and bcv_kv_meta."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import apsw
import pytest

import bcv
from tests.support.databases import query_file
from tests.support.faults import drop_connection, refuse, skip_backoff
from tests.vfs.clients import ADD_ROW, COUNT, ROWS, connect

KV = "bcv_kv.bcv"


@pytest.fixture(params=["app.db", ""], ids=["database", "alias"])
def db(attached, tap, request):
    return connect(attached(container=tap.box), request.param)


@pytest.fixture
def rival(attached):
    return connect(attached("rival"), "")


def content(db):
    return dict(db.execute("SELECT name, value FROM bcv_kv"))


def put(db, name, value):
    db.execute("INSERT OR REPLACE INTO bcv_kv VALUES(?, ?)", (name, value))


def test_values_keep_their_types_and_are_stored_as_cbs_stores_them(db, rival, tmp_path):
    values = {"int": 2**62, "real": 1.0, "text": "12", "é'\"": "größe\0x", "blob": b"\0\xff", "empty": b"", "no": None}
    with db:
        db.executemany("INSERT INTO bcv_kv VALUES(?, ?)", values.items())
    assert repr(content(rival)) == repr(values)
    assert repr(dict(query_file(tmp_path / "store" / KV, "SELECT k, v FROM kv"))) == repr(values)


def test_rows_are_updated_renamed_and_deleted(db, rival):
    db.execute("INSERT INTO bcv_kv VALUES('a', 1), ('b', 2), ('c', 3)")
    db.execute("UPDATE bcv_kv SET value = value * 10; UPDATE bcv_kv SET name = 'z' WHERE name = 'a'")
    db.execute("DELETE FROM bcv_kv WHERE name = 'b'; INSERT INTO bcv_kv SELECT name || '2', value FROM bcv_kv")
    assert content(rival) == {"z": 10, "c": 30, "z2": 10, "c2": 30}


def test_names_are_unique_and_conflict_clauses_act_as_on_a_real_table(db, rival):
    plain = apsw.Connection(":memory:")
    plain.execute("CREATE TABLE bcv_kv(name TEXT PRIMARY KEY NOT NULL, value)")

    def outcome(connection, sql):
        try:
            connection.execute(sql)
        except apsw.ConstraintError as error:
            return str(error), error.extendedresult & 0xFF, content(connection), connection.in_transaction
        return content(connection), connection.in_transaction

    for sql in (
        "INSERT INTO bcv_kv VALUES('a', 1), ('b', 2), (7, 3)",
        "INSERT INTO bcv_kv VALUES('c', 1), ('a', 9)",
        "INSERT INTO bcv_kv VALUES('7', 9)",
        "INSERT INTO bcv_kv VALUES(NULL, 9)",
        "BEGIN; INSERT OR IGNORE INTO bcv_kv VALUES('d', 4)",
        "INSERT INTO bcv_kv VALUES('e', 1), ('a', 9)",
        "SAVEPOINT s; INSERT INTO bcv_kv VALUES('g', 1)",
        "INSERT INTO bcv_kv VALUES('g', 2)",
        "UPDATE bcv_kv SET name = 'same'",
        "ROLLBACK TO s",
        "INSERT OR FAIL INTO bcv_kv VALUES('f', 1), ('a', 9)",
        "UPDATE bcv_kv SET name = 'a' WHERE name = 'b'",
        "UPDATE OR REPLACE bcv_kv SET name = 'a' WHERE name = 'b'",
        "REPLACE INTO bcv_kv VALUES('d', 5); COMMIT",
        "BEGIN; DELETE FROM bcv_kv WHERE name = 'd'; INSERT OR ROLLBACK INTO bcv_kv VALUES('a', 9)",
    ):
        assert outcome(db, sql) == outcome(plain, sql), sql
    assert content(rival) == content(plain)


def test_an_ignored_insert_never_looks_like_a_lock_that_was_taken(db, rival):
    put(rival, "lock", "theirs")
    with pytest.raises(bcv.InputError, match="WHERE NOT EXISTS"):
        db.execute("BEGIN; INSERT OR IGNORE INTO bcv_kv VALUES('free', 1), ('lock', 'mine')")
    db.execute("INSERT INTO bcv_kv SELECT 'lock', 'mine' WHERE NOT EXISTS (SELECT 1 FROM bcv_kv WHERE name = 'lock')")
    assert (db.changes(), content(db)) == (0, {"lock": "theirs"})


@pytest.mark.parametrize(
    ("begin", "end"),
    [("BEGIN", "COMMIT"), ("BEGIN", "ROLLBACK"), ("SAVEPOINT s", "RELEASE s"), ("BEGIN", "COMMIT; BEGIN")],
)
def test_one_snapshot_lasts_from_the_first_read_to_the_end_of_the_transaction(db, rival, tap, begin, end):
    db.execute(begin)
    put(rival, "k", 1)
    assert content(db) == {"k": 1}
    put(rival, "k", 2)
    db.execute("SELECT * FROM bcv_kv_meta; SAVEPOINT inner; ROLLBACK TO inner; RELEASE inner").fetchall()
    assert content(db) == {"k": 1}
    assert tap.keys("get").count(KV) == 1
    db.execute(end)
    assert content(db) == {"k": 2}
    assert tap.keys("put") == []


def test_a_with_block_that_only_reads_is_one_transaction(db, rival):
    for value in range(3):
        with db:
            before = content(db)
            put(rival, "k", value)
            assert content(db) == before == ({"k": value - 1} if value else {})


def test_outside_a_transaction_each_statement_has_one_fresh_snapshot(db, rival, tap):
    db.execute("INSERT INTO bcv_kv VALUES('a', 0), ('b', 0)")
    for value in range(1, 4):
        tap.calls.clear()
        rival.execute("UPDATE bcv_kv SET value = ?", (value,))
        both = "SELECT (SELECT value FROM bcv_kv WHERE name = 'a'), (SELECT count(*) FROM bcv_kv x, bcv_kv_meta)"
        assert db.execute(both).get == (value, 4)
        assert tap.keys("get") == [KV]


def test_a_query_that_is_still_running_keeps_its_snapshot_and_an_abandoned_one_does_not(db, rival):
    db.execute("INSERT INTO bcv_kv VALUES('a', 0), ('b', 0)")
    cursor = db.execute("SELECT * FROM bcv_kv")
    next(cursor)
    put(rival, "a", 1)
    assert content(db)["a"] == 0
    cursor.close()
    assert content(db)["a"] == 1


def test_a_snapshot_does_not_outlive_a_failed_statement(db, rival):
    put(db, "k", "not json")
    with pytest.raises(apsw.SQLError):
        db.execute("SELECT json(value) FROM bcv_kv").fetchall()
    put(rival, "k", 2)
    assert content(db) == {"k": 2}


def test_a_lost_race_rolls_the_whole_transaction_back_with_busy_snapshot(attached, rival):
    db = connect(attached())
    db.execute(f"BEGIN; {ADD_ROW}")
    assert content(db) == {}
    put(rival, "lock", "theirs")
    put(db, "lock", "mine")
    with pytest.raises(bcv.ConflictError, match="bcv_kv") as lost:
        db.execute("COMMIT")
    assert lost.value.extendedresult == apsw.SQLITE_BUSY_SNAPSHOT
    assert (db.in_transaction, content(db), db.execute(COUNT).get) == (False, {"lock": "theirs"}, ROWS)
    put(db, "next", 1)
    assert content(rival) == {"lock": "theirs", "next": 1}


def test_a_with_block_that_loses_the_race_raises_busy_snapshot(db, rival):
    with pytest.raises(apsw.BusyError, match="bcv_kv") as lost, db:
        put(db, "lock", "mine")
        put(rival, "lock", "theirs")
    assert lost.value.extendedresult == apsw.SQLITE_BUSY_SNAPSHOT
    assert (db.in_transaction, content(db)) == (False, {"lock": "theirs"})


def test_read_check_write_loses_no_increment(attached):
    def add(db):
        done = 0
        while done < 15:
            try:
                value = db.execute("BEGIN; SELECT value FROM bcv_kv WHERE name = 'n'").get or 0
                db.execute("REPLACE INTO bcv_kv VALUES('n', ?); COMMIT", (value + 1,))
                done += 1
            except bcv.ConflictError:
                pass

    clients = [connect(attached(f"client-{number}"), "") for number in range(4)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, clients))
    assert content(clients[0]) == {"n": 60}


def test_rollback_and_savepoints_undo_exactly_their_part(db, rival, tap):
    put(db, "kept", 0)
    db.execute("BEGIN; DELETE FROM bcv_kv; ROLLBACK")
    db.execute("BEGIN; SAVEPOINT early; SAVEPOINT later; DELETE FROM bcv_kv; ROLLBACK TO early; COMMIT")
    db.execute("SAVEPOINT outer; DELETE FROM bcv_kv; ROLLBACK TO outer; RELEASE outer")
    assert tap.keys("put") == [KV]
    db.execute("""
        BEGIN; INSERT INTO bcv_kv VALUES('a', 1);
        SAVEPOINT one; INSERT INTO bcv_kv VALUES('b', 1);
        SAVEPOINT two; INSERT INTO bcv_kv VALUES('c', 1); RELEASE two;
        ROLLBACK TO one; INSERT INTO bcv_kv VALUES('d', 1);
        ROLLBACK TO one; INSERT INTO bcv_kv VALUES('e', 1);
        SAVEPOINT three; UPDATE bcv_kv SET value = 2; RELEASE one
    """)
    assert content(rival) == {"kept": 0}
    db.execute("COMMIT")
    assert content(rival) == {"kept": 2, "a": 2, "e": 2}


def test_a_write_whose_reply_is_lost_commits_and_one_that_is_refused_rolls_back(db, rival, tap, monkeypatch):
    skip_backoff(monkeypatch)
    tap.once("after", lambda call: call.verb == "put", drop_connection)
    put(db, "a", 1)
    tap.once("before", lambda call: call.verb == "put", refuse)
    with pytest.raises(bcv.StoreError, match="refused"):
        db.execute("BEGIN; INSERT INTO bcv_kv VALUES('b', 1); COMMIT")
    assert not db.in_transaction
    tap.once("before", lambda call: call.key == KV, refuse)
    with pytest.raises(bcv.StoreError, match="refused"):
        put(db, "c", 1)
    assert content(db) == content(rival) == {"a": 1}


def test_a_missing_object_reads_as_empty_and_a_damaged_one_is_named(db, tmp_path):
    (tmp_path / "store" / KV).unlink()
    assert content(db) == {}
    assert db.execute("SELECT value FROM bcv_kv_meta WHERE name = 'last-modified'").fetchall() == [(None,)]
    put(db, "k", 1)
    assert content(db) == {"k": 1}
    (tmp_path / "store" / KV).write_bytes(b"not a database" * 100)
    with pytest.raises(bcv.DamagedError, match=KV):
        content(db)


def test_bcv_kv_meta_gives_the_stores_dates_in_utc(attached, s3_url, s3_server, fault_proxy):
    proxy = fault_proxy(s3_server)
    box = bcv.Container(s3_url.replace(s3_server, proxy.address))
    box.create()
    db = connect(attached(container=box), "")

    def backdate(exchange):
        answer = exchange.forward()
        answer.headers["last-modified"] = "Tue, 02 Jan 2001 03:04:05 GMT"
        exchange.answer(answer)

    proxy.inject(backdate, path=KV)
    (first, date), modified = db.execute("SELECT * FROM bcv_kv_meta").fetchall()
    assert (first, modified) == ("date", ("last-modified", "2001-01-02 03:04:05"))
    assert abs(datetime.fromisoformat(f"{date}Z") - datetime.now(UTC)) < timedelta(minutes=10)


def test_the_users_own_trace_callbacks_are_undisturbed(db, rival):
    traced, profiled = [], []
    db.trace_v2(apsw.SQLITE_TRACE_STMT, lambda event: traced.append(event["sql"]))
    db.set_profile(lambda sql, nanoseconds: profiled.append(sql))
    statements = ["BEGIN", "SELECT * FROM bcv_kv", "COMMIT", "INSERT INTO bcv_kv VALUES('a', 1)", "SELECT 1"]
    for sql in statements:
        db.execute(sql).fetchall()
    assert traced == profiled == statements
    db.execute("BEGIN; SELECT * FROM bcv_kv").fetchall()
    db.trace_v2(0, None)
    db.execute("COMMIT; BEGIN")
    put(rival, "a", 2)
    assert content(db) == {"a": 2}


def test_the_root_has_no_bcv_kv_until_a_container_is_attached_to_it(attached, rival):
    attached()
    db = apsw.Connection("/", vfs="bcv")
    with pytest.raises(bcv.InputError, match="belongs to a container"):
        content(db)
    db.execute("ATTACH '/box' AS box; INSERT INTO bcv_kv VALUES('k', 1)")
    assert content(rival) == {"k": 1}
