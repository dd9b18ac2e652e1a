"""What the cache keeps and what it fetches, seen from SQL."""

import apsw

from bcv._keys import block_key
from tests.support.databases import FILL, SUMMARY, make_container, query_file, query_stored
from tests.support.faults import Tap
from tests.vfs.clients import BLOCK, ROWS, SCAN, WHOLE_BLOCKS_ON_DEMAND, connect, publish, run, stats, status


def cached_bytes(tmp_path):
    return sum(path.stat().st_size for path in (tmp_path / "cache-bcv" / "blocks").iterdir())


def test_a_lookup_fetches_only_the_blocks_that_hold_its_pages_and_only_once(attached, tap):
    vfs = attached(container=tap.box, **WHOLE_BLOCKS_ON_DEMAND)
    for _ in range(2):
        assert run(vfs, "SELECT id FROM t WHERE id = 1000") == 1000
    fetched = tap.blocks("get")
    assert len(fetched) == len(set(fetched)) == status(vfs, "ncache") == 2
    assert status(vfs, "nblock") > 10


def test_a_table_in_constant_use_survives_a_scan_of_far_more_than_the_cache(attached, tmp_path):
    box = make_container(tmp_path, 20_000, pragmas="CREATE TABLE hot AS SELECT 1 AS x, zeroblob(60000) AS y")
    tap = Tap(box)
    vfs = attached(container=tap.box, cache_size=24 * BLOCK)
    hot_blocks = [block_key(block_id) for block_id in box.manifest().blocks("app.db")[:2]]
    rows = 0
    for (number,) in connect(vfs).execute("SELECT id FROM t NOT INDEXED"):
        rows += 1
        if number % 200 == 1:
            assert run(vfs, "SELECT length(hex(y)) FROM hot") == 120_000
    assert rows == 20_000
    assert [tap.blocks("get").count(key) for key in hot_blocks] == [1, 1]
    assert status(vfs, "ncache") <= 24 < status(vfs, "nblock") // 5


def test_the_block_that_was_used_longest_ago_is_the_one_evicted(attached, tap):
    vfs = attached(container=tap.box, cache_size=4 * BLOCK + 100, **WHOLE_BLOCKS_ON_DEMAND)

    def fetches(row):
        tap.calls.clear()
        assert run(vfs, f"SELECT id FROM t WHERE id = {row}") == row
        return len(tap.blocks("get"))

    assert [fetches(row) for row in (400, 800, 1200, 400, 1600)] == [2, 1, 1, 0, 1]
    assert [fetches(row) for row in (400, 1200, 1600, 800)] == [0, 0, 0, 1]


def test_a_database_and_a_transaction_far_larger_than_the_cache_work(attached, box, tmp_path):
    vfs = attached(cache_size=3 * BLOCK)
    db = connect(vfs)
    db.pragma("cache_size", 10)
    with db:
        db.execute("UPDATE t SET body = lower(body)")
        db.execute(FILL, (20_000,))
    expected = db.execute(SUMMARY).get
    db.pragma("bcv_upload")
    assert db.execute(SUMMARY).get == query_stored(box) == expected
    assert expected[0] == ROWS + 20_000
    assert status(vfs, "nblock") > 100
    assert max(stats(vfs)["cache_used"], cached_bytes(tmp_path)) <= 3 * BLOCK


def test_a_cache_smaller_than_one_block_still_works(attached, box, tmp_path):
    vfs = attached(cache_size=1)
    assert run(vfs, SCAN) == query_file(tmp_path / "source.db", SCAN)
    publish(vfs)
    assert query_stored(box)[0] == ROWS + 1


def test_containers_with_different_block_sizes_share_one_cache(open_vfs, tmp_path):
    vfs, boxes = open_vfs(cache_size=400_000), {}
    db = apsw.Connection(":memory:", vfs="bcv")
    for alias, size in (("small", 8192), ("large", 131072)):
        (tmp_path / alias).mkdir()
        boxes[alias] = make_container(tmp_path / alias, block_size=size)
        vfs.attach(boxes[alias], alias)
        db.execute(f"ATTACH '/{alias}/app.db' AS {alias}")
        assert db.pragma("bcv_blocksize", schema=alias) == str(size)
    assert db.execute("SELECT count(*) FROM small.t a JOIN large.t b USING(id) WHERE a.body != b.body").get == ROWS
    db.execute("UPDATE small.t SET body = (SELECT body FROM large.t b WHERE b.id = t.id)")
    db.pragma("bcv_upload", schema="small")
    bodies = "SELECT body FROM t ORDER BY id"
    assert query_stored(boxes["small"], sql=bodies) == query_stored(boxes["large"], sql=bodies)
    assert 200_000 < stats(vfs)["cache_used"] <= 400_000


def test_a_restart_with_a_smaller_cache_size_trims_the_cache(attached, tmp_path):
    with attached() as vfs:
        vfs.prefetch("box", "app.db").wait()
    assert cached_bytes(tmp_path) > 10 * BLOCK
    attached(cache_size=3 * BLOCK)
    assert BLOCK < cached_bytes(tmp_path) <= 3 * BLOCK


def test_idle_polls_and_uploads_cost_one_conditional_get_a_poll_and_a_change_only_its_block(attached, tap, box):
    vfs, writer = attached(container=tap.box), attached("writer")
    db = connect(vfs)
    vfs.prefetch("box", "app.db").wait()
    db.execute(SCAN).fetchall()
    tap.calls.clear()
    for _ in range(100):
        db.execute("PRAGMA bcv_poll; PRAGMA bcv_upload").fetchall()
        vfs.upload("box")
    assert tap.calls == [("get", "manifest.bcv", None)] * 100
    assert db.execute("SELECT count(*) FROM bcv_http_log WHERE httpcode = 304").get == 100

    before = set(box.manifest().blocks("app.db"))
    publish(writer, "UPDATE t SET body = lower(body) WHERE id = 1000")
    (changed,) = set(box.manifest().blocks("app.db")) - before
    vfs.poll("box")
    assert db.execute("SELECT id FROM t WHERE body = lower(body)").get == 1000
    assert tap.blocks("get") == [block_key(changed)]
