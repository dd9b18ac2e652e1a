"""What is fetched for a query, counted in requests and bytes."""

import shutil
import threading

import apsw
import pytest

import bcv
from tests.support.databases import SUMMARY, make_container, query_file
from tests.support.faults import Tap, is_block

BLOCK = 1 << 20
RANGE = 64 << 10
LOOKUP = "SELECT id, body FROM t WHERE k = 5000 LIMIT 1"
SCAN = "SELECT count(*), sum(length(body)) FROM t NOT INDEXED"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cold")
    make_container(folder, 100_000, block_size=BLOCK, name_bytes=24)
    return folder


@pytest.fixture
def tap(original, tmp_path):
    return Tap(bcv.Container(shutil.copytree(original / "store", tmp_path / "store")))


@pytest.fixture
def cold(tap, open_vfs):
    def connect(name="bcv", **options):
        open_vfs(name, **options).attach(tap.box, "box", if_not_attached=True)
        return apsw.Connection("/box/app.db", vfs=name)

    return connect


def block_reads(tap):
    return [call for call in tap.calls if call.verb == "get" and is_block(call.key)]


def fetched_bytes(tap):
    return sum(len(call.span) if call.span else BLOCK for call in block_reads(tap))


def hints_file(tmp_path):
    (path,) = (tmp_path / "store" / "_bcv" / "hints").iterdir()
    return path


def damage_row(tap, original, tmp_path):
    """Flip a byte in the stored row that LOOKUP returns, and return the block's key."""
    body = query_file(original / "source.db", LOOKUP)[1].encode()
    path = next(path for path in (tmp_path / "store").glob("*.bcv") if body in path.read_bytes())
    path.write_bytes(path.read_bytes().replace(body, b"!" + body[1:]))
    return path.name


def test_a_lookup_fetches_page_one_and_two_leaves_as_ranges(cold, tap, original):
    assert cold().execute(LOOKUP).get == query_file(original / "source.db", LOOKUP)
    assert [len(call.span) for call in block_reads(tap)] == [RANGE] * 3
    assert len(tap.calls) == 5


@pytest.mark.parametrize("spoil", [lambda path: path.unlink(), lambda path: path.write_bytes(b"BCVH\1" + bytes(99))])
def test_a_lookup_without_usable_hints_is_right_and_still_takes_only_ranges(cold, tap, original, tmp_path, spoil):
    spoil(hints_file(tmp_path))
    assert cold().execute(LOOKUP).get == query_file(original / "source.db", LOOKUP)
    assert fetched_bytes(tap) <= 6 * RANGE


def test_hints_of_an_older_version_give_no_old_rows(cold, tap, tmp_path):
    stale = hints_file(tmp_path).read_bytes()
    writer = cold("writer")
    writer.execute(
        "DELETE FROM t WHERE id % 3 = 0; UPDATE t SET k = k + 1 WHERE id < 9000; PRAGMA bcv_upload"
    ).fetchall()
    hints_file(tmp_path).write_bytes(stale)
    reader = cold()
    assert reader.execute(LOOKUP).get == writer.execute(LOOKUP).get
    assert reader.execute(SUMMARY).get == writer.execute(SUMMARY).get


def test_hints_still_save_requests_after_an_upload_through_the_vfs(cold, tap):
    cold("writer").execute("UPDATE t SET body = 'new' WHERE k = 5000; PRAGMA bcv_upload").fetchall()
    tap.calls.clear()
    assert cold().execute(LOOKUP).get[1] == "new"
    assert len(block_reads(tap)) == 3


def test_with_everything_off_each_miss_is_one_whole_block_in_series(cold, tap):
    running, most = [], []
    tap.before = lambda call: (running.append(call), most.append(len(running)))
    tap.after = lambda call: running.remove(call)
    cold(ranges=False, read_ahead=False, hints=False).execute(SCAN).fetchall()
    assert max(most) == 1
    assert {call.span for call in block_reads(tap)} == {None}
    assert len(tap.calls) == 1 + len(set(tap.blocks("get")))


@pytest.mark.parametrize("sql", [SCAN, "SELECT sum(length(body)) FROM (SELECT body FROM t ORDER BY id DESC LIMIT -1)"])
def test_a_scan_in_either_direction_reads_ahead_and_fetches_each_block_once(cold, tap, original, sql):
    db = cold()
    assert db.execute(sql).get == query_file(original / "source.db", sql)
    whole = [call.key for call in block_reads(tap) if call.span is None]
    assert len(whole) == len(set(whole)) > 20
    assert db.execute("SELECT value FROM bcv_stat WHERE name = 'cache_misses'").get <= len(whole) + 4
    assert db.execute("SELECT count(*) FROM bcv_http_log WHERE logmsg LIKE '%in advance'").get > len(whole) // 2


def test_a_scan_through_a_small_cache_does_not_fetch_blocks_twice(cold, tap):
    cold(cache_size=6 * BLOCK).execute(SCAN).fetchall()
    whole = [call.key for call in block_reads(tap) if call.span is None]
    assert len(whole) == len(set(whole)) > 20


def test_separate_lookups_do_not_pull_in_the_database(cold, tap):
    db = cold()
    for number in range(7, 100_000, 5003):
        assert db.execute("SELECT id FROM t WHERE id = ?", (number,)).get == number
    assert fetched_bytes(tap) <= 21 * RANGE


def test_one_query_that_misses_all_over_turns_to_whole_blocks(cold, tap, original):
    sql = "SELECT count(*), sum(length(body)) FROM t WHERE k BETWEEN 100 AND 200"
    assert cold().execute(sql).get == query_file(original / "source.db", sql)
    assert len(block_reads(tap)) < 45


def test_many_threads_that_miss_together_share_each_fetch(cold, tap):
    cold(ranges=False)
    answers = []
    threads = [
        threading.Thread(target=lambda: answers.append(apsw.Connection("/box/app.db", vfs="bcv").execute(SCAN).get))
        for _ in range(8)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert answers == [(100_000, 20_000_000)] * 8
    assert len(tap.blocks("get")) == len(set(tap.blocks("get")))


def test_a_damaged_range_is_caught_by_the_hints_and_not_cached(cold, tap, original, tmp_path):
    key = damage_row(tap, original, tmp_path)
    db = cold()
    with pytest.raises(bcv.DamagedError, match=key):
        db.execute(LOOKUP).fetchall()
    shutil.copy(original / "store" / key, tmp_path / "store")
    assert db.execute(LOOKUP).get == query_file(original / "source.db", LOOKUP)


def test_strict_checks_the_md5_where_there_are_no_hints_and_ignores_unchecked_ranges(
    cold, tap, original, tmp_path, open_vfs
):
    key = damage_row(tap, original, tmp_path)
    hints_file(tmp_path).unlink()
    with open_vfs() as lax:
        lax.attach(tap.box, "box")
        assert apsw.Connection("/box/app.db", vfs="bcv").execute(LOOKUP).get[1].startswith("!")
    with pytest.raises(bcv.DamagedError, match=key):
        cold(strict=True).execute(LOOKUP).fetchall()


def test_strict_still_takes_ranges_that_the_hints_can_check(cold, tap):
    cold(strict=True).execute(LOOKUP).fetchall()
    assert fetched_bytes(tap) == 3 * RANGE


def test_a_restart_answers_a_lookup_from_cached_ranges_and_hints(cold, tap, open_vfs):
    with open_vfs() as vfs:
        vfs.attach(tap.box, "box")
        first = apsw.Connection("/box/app.db", vfs="bcv").execute(LOOKUP).get
    tap.calls.clear()
    assert cold().execute(LOOKUP).get == first
    assert tap.calls == []


def test_a_spell_of_refused_credentials_does_not_cost_the_checksums(cold, tap, original, tmp_path):
    def refuse_all_but_the_manifest(call):
        if call.key != "manifest.bcv":
            raise bcv.AuthError("expired", status=403)

    key = damage_row(tap, original, tmp_path)
    tap.before = refuse_all_but_the_manifest
    with pytest.raises(bcv.AuthError):
        cold()
    tap.before = None
    with pytest.raises(bcv.DamagedError, match=key):
        apsw.Connection("/box/app.db", vfs="bcv").execute(LOOKUP).fetchall()
