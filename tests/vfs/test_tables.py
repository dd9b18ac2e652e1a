"""The read-only tables tell the truth."""

import gc
import re
import time
import weakref
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import apsw
import pytest

import bcv
from tests.support.databases import FILL, SUMMARY, stored_blocks, used_blocks
from tests.support.faults import is_block
from tests.vfs.clients import (
    ADD_ROW,
    BLOCK,
    COUNT,
    ROWS,
    SCAN,
    WHOLE_BLOCKS_ON_DEMAND,
    connect,
    create,
    held_at,
    publish,
    run,
    stats,
    status,
)

COLUMNS = {
    "bcv_container": "name storage user container ncleanup",
    "bcv_database": "container database nblock ncache ndirty walfile state nclient nprefetch ntrans",
    "bcv_block": "container database blockno blockid cache dirty",
    "bcv_stat": "name value",
    "bcv_http_log": "id start_time end_time method client logmsg uri httpcode",
    "bcv_kv_meta": "name value",
}


@pytest.mark.parametrize("table", COLUMNS)
def test_a_table_has_the_columns_of_cbs_and_is_read_only(attached, table):
    db = connect(attached())
    assert db.execute("SELECT name FROM pragma_table_info(?)", (table,)).get == COLUMNS[table].split()
    assert db.execute(f"SELECT * FROM {table}").fetchall()
    with pytest.raises(apsw.SQLError, match="may not be modified"):
        db.execute(f"DELETE FROM {table}")


def test_bcv_container_names_each_container_and_counts_what_cleanup_would_delete(attached, box):
    vfs = attached()
    assert run(vfs, "SELECT * FROM bcv_container") == ("box", "file", "", str(box), 0)
    publish(vfs, "UPDATE t SET body = lower(body)")
    assert run(vfs, "SELECT ncleanup FROM bcv_container") == len(stored_blocks(box) - used_blocks(box)) > 10
    box.cleanup(0)
    vfs.poll("box")
    assert run(vfs, "SELECT ncleanup FROM bcv_container") == 0


def test_bcv_database_and_bcv_block_follow_a_change_from_commit_to_upload(attached, box):
    vfs = attached(**WHOLE_BLOCKS_ON_DEMAND)
    ids = [block_id.hex().upper() for block_id in box.manifest().blocks("app.db")]
    counts, size = "nblock, ncache, ndirty, walfile, state", len(ids)

    def blocks(column, where="1"):
        sql = f"SELECT {column} FROM bcv_block WHERE container = 'box' AND database = 'app.db' AND {where}"
        return [value for (value,) in connect(vfs, "").execute(sql)]

    assert status(vfs, counts) == (size, 0, 0, 0, "")
    assert (blocks("blockid"), blocks("blockno")) == (ids, list(range(size)))
    db = connect(vfs)
    db.execute("UPDATE t SET body = lower(body) WHERE id = 1000")
    assert status(vfs, counts) == (size, 2, 0, 1, "")
    db.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_TRUNCATE)
    assert status(vfs, counts) == (size, 2, 1, 0, "")
    (dirty,) = blocks("blockno", "dirty")
    assert blocks("blockno", "cache") == [0, dirty]
    vfs.upload("box")
    assert status(vfs, counts) == (size, 2, 0, 0, "")
    assert [number for number, block_id in enumerate(blocks("blockid")) if block_id != ids[number]] == [dirty]

    db.execute(FILL, (1000,))
    db.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_TRUNCATE)
    nblock, ncache, ndirty = status(vfs, "nblock, ncache, ndirty")
    assert nblock == -(-db.pragma("page_count") * 4096 // BLOCK) >= ncache >= ndirty > nblock - size > 0
    assert blocks("blockno", "blockid IS NULL AND dirty AND cache") == list(range(size, nblock))
    assert status(vfs, counts, "other.db") == (size, 0, 0, 0, "")


def test_bcv_database_shows_a_new_database_as_having_changes(attached):
    vfs = attached()
    create(vfs, "new.db")
    assert status(vfs, "nblock, ncache, ndirty, state", "new.db") == (1, 1, 1, "")


def test_bcv_database_counts_connections_and_transactions(attached):
    vfs = attached()
    idle, reader, writer = (connect(vfs) for _ in range(3))
    assert status(vfs, "nclient, nprefetch, ntrans") == (3, 0, 0)
    reader.execute(f"BEGIN; {COUNT}").fetchall()
    writer.execute(f"BEGIN; {ADD_ROW}")
    assert status(vfs, "nclient, ntrans") == (3, 2)
    assert status(vfs, "nclient, ntrans", "other.db") == (0, 0)
    writer.execute("COMMIT")
    idle.close()
    assert status(vfs, "nclient, ntrans") == (2, 1)


def test_the_tables_do_not_keep_a_dropped_connection_open(attached):
    vfs = attached()
    gc.disable()
    try:
        db = connect(vfs)
        db.execute("INSERT INTO bcv_kv SELECT name, 1 FROM bcv_container; BEGIN; SELECT * FROM bcv_kv").fetchall()
        reference = weakref.ref(db)
        del db
        assert reference() is None
        assert status(vfs, "nclient") == 0
    finally:
        gc.enable()


def test_bcv_stat_counts_hits_and_misses(attached):
    vfs = attached(cache_size=1 << 24, **WHOLE_BLOCKS_ON_DEMAND)
    run(vfs, SCAN)
    cold, blocks = stats(vfs), status(vfs, "ncache")
    assert (cold["cache_size"], cold["cache_used"] // BLOCK) == (1 << 24, blocks)
    # The first block is asked for as the database opens, and may be there before any read waits for it.
    assert cold["cache_misses"] in (blocks - 1, blocks)
    run(vfs, SCAN)
    warm = stats(vfs)
    assert warm["cache_misses"] == cold["cache_misses"]
    assert warm["cache_hits"] - cold["cache_hits"] == cold["cache_hits"] + cold["cache_misses"] > 100
    vfs.detach("box")
    assert stats(vfs) == warm


def test_bcv_stat_and_the_log_match_what_the_server_saw(attached, s3_server, s3_url, fault_proxy, box, tmp_path):
    proxy, received = fault_proxy(s3_server), []
    box = bcv.Container(s3_url.replace(s3_server, proxy.address), user="key-id", auth="a-secret-key")
    box.create(4 * BLOCK)
    box.upload(tmp_path / "source.db", "app.db")

    def count_bytes(exchange):
        answer = exchange.forward()
        received.append(len(answer.body) if exchange.command == "GET" and answer.status < 300 else 0)
        exchange.answer(answer)

    proxy.heal()
    proxy.inject(count_bytes, times=None)
    vfs = attached(container=box, read_ahead=False, ranges=False)
    run(vfs, SUMMARY)
    publish(vfs)
    vfs.poll("box")
    totals, methods = stats(vfs), [seen.method for seen in proxy.requests]
    assert totals["requests"] == len(methods)
    assert [totals[f"requests_{kind}"] for kind in ("get", "put", "list")] == [*map(methods.count, ("GET", "PUT")), 0]
    assert (totals["bytes_up"], totals["bytes_down"]) == (sum(seen.size for seen in proxy.requests), sum(received))
    log = run(vfs, "SELECT method, uri FROM bcv_http_log")
    assert sorted(log) == sorted((seen.method, f"http://{proxy.address}{seen.path}") for seen in proxy.requests)
    assert run(vfs, "SELECT user FROM bcv_container") == "key-id"


def test_the_log_names_the_client_behind_each_request(attached, tap):
    vfs = attached(container=tap.box, read_ahead=False)
    db = connect(vfs)

    def clients(action):
        last = db.execute("SELECT max(id) FROM bcv_http_log").get
        action()
        return db.execute("SELECT DISTINCT client FROM bcv_http_log WHERE id > ?", (last,)).get

    db.pragma("bcv_client", "report")
    for sql in (SCAN, "PRAGMA bcv_poll", f"{ADD_ROW}; PRAGMA bcv_upload", "INSERT INTO bcv_kv VALUES('k', 1)"):
        assert clients(lambda sql=sql: db.execute(sql).fetchall()) == "report"
    assert clients(lambda: vfs.prefetch("box", "other.db").wait()) == "prefetch"
    assert clients(lambda: vfs.poll("box")) == ""
    rows = db.execute("SELECT id, start_time, end_time, logmsg FROM bcv_http_log").fetchall()
    assert [row[0] for row in rows] == list(range(1, len(tap.calls) + 1))
    for _, start, end, message in rows:
        assert re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3}", end)
        assert start <= end
        assert abs(datetime.fromisoformat(f"{start}Z") - datetime.now(UTC)) < timedelta(minutes=10)
        assert message


def test_a_request_under_way_is_in_the_log_with_no_end(attached, tap):
    vfs = attached(container=tap.box, **WHOLE_BLOCKS_ON_DEMAND)
    waiting = "SELECT method, httpcode FROM bcv_http_log WHERE end_time IS NULL"
    with held_at(tap, lambda call: is_block(call.key), lambda: run(vfs, SCAN)):
        assert run(vfs, waiting, "") == ("GET", None)
    assert run(vfs, waiting, "") is None


@pytest.mark.parametrize(("limit", "kept"), [(3, [9, 10, 11]), (0, []), (-1, list(range(1, 12)))])
def test_the_log_keeps_its_newest_rows_and_the_totals_keep_all(attached, limit, kept):
    vfs = attached(http_log_entries=limit)
    for _ in range(10):
        vfs.poll("box")
    assert (run(vfs, "SELECT id FROM bcv_http_log", "") or []) == kept
    assert stats(vfs)["requests"] == 11


def test_the_log_forgets_rows_that_are_too_old(attached, monkeypatch):
    vfs, start = attached(http_log_timeout=1000), time.time()

    def ids_after(seconds):
        monkeypatch.setattr("bcv._requests.time", SimpleNamespace(time=lambda: start + seconds))
        vfs.poll("box")
        return run(vfs, "SELECT id FROM bcv_http_log", "")

    assert (ids_after(600), ids_after(1200)) == ([1, 2], [2, 3])


def test_register_vtabs_serves_a_connection_that_only_attaches(attached):
    attached()
    db = apsw.Connection(":memory:", apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_URI)
    with pytest.raises(apsw.SQLError, match="no such table"):
        db.execute("SELECT * FROM bcv_database")
    bcv.register_vtabs(db)
    with pytest.raises(bcv.InputError, match="needs a cloud database"):
        db.execute("SELECT * FROM bcv_database")
    db.execute("ATTACH 'file:/box/app.db?vfs=bcv' AS app; INSERT INTO bcv_kv SELECT 'rows', count(*) FROM t")
    assert db.execute("SELECT database FROM bcv_database WHERE nclient").get == "app.db"
    assert db.execute("SELECT * FROM bcv_kv").get == ("rows", ROWS)
    bcv.register_vtabs(db)
    assert db.execute("SELECT count(*) FROM bcv_kv, bcv_container").get == 1
