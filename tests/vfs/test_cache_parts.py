"""The cache folder, its mappings, the fetch pool and the read-ahead policy, each on its own."""

import os
import threading

import pytest

from bcv.vfs._cache import Cache, read_cached
from bcv.vfs._mappings import Mappings
from bcv.vfs._pool import Pool
from bcv.vfs._read_ahead import ReadAhead
from bcv.vfs._shelf import Shelf

FILE = 1008


def folder_size(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def test_eviction_takes_the_least_recently_used_across_a_restart(tmp_path):
    cache = Cache(tmp_path, 3 * FILE)
    for name in "abc":
        cache.put(name, bytes(1000))
    cache.touch(["a"])
    Cache(tmp_path, 3 * FILE).put("d", bytes(1000))
    assert cache.names() == {"a", "c", "d"}


def test_owners_of_a_shared_folder_keep_it_near_one_capacity(tmp_path):
    caches = [Cache(tmp_path, 64 * FILE, shared=True) for _ in range(3)]
    for number in range(600):
        caches[number % 3].put(str(number), bytes(1000))
        assert folder_size(tmp_path) <= (64 + 3 * 4) * FILE


@pytest.mark.parametrize("tear", [lambda d: b"", lambda d: d[:500], lambda d: d[:9] + bytes(99) + d[108:]])
def test_a_torn_file_is_never_served(tmp_path, tear):
    Cache(tmp_path, 1 << 20).put("a", os.urandom(1000))
    (tmp_path / "a").write_bytes(tear((tmp_path / "a").read_bytes()))
    assert read_cached(tmp_path, "a") is None
    assert Mappings(tmp_path, lambda name: None).load("a", Shelf(b""), 1000) is None


def test_a_mapping_holds_no_descriptor_and_outlives_its_file(tmp_path):
    cache, mappings = Cache(tmp_path, 1 << 20), Mappings(tmp_path, lambda name: None)
    cache.put("a", b"x" * 1000)
    view = mappings.load("a", Shelf(b""), 1000)
    open_files = [os.path.realpath(f"/proc/self/fd/{number}") for number in os.listdir("/proc/self/fd")]
    assert str(tmp_path / "a") not in open_files
    cache.remove(lambda name: True)
    mappings.clear()
    assert view[990:] == b"x" * 10
    del view
    with open("/proc/self/maps") as maps:
        assert str(tmp_path) not in maps.read()


def test_an_urgent_task_overtakes_a_full_background_and_joins_its_twin():
    pool, gate, ran = Pool(1), threading.Event(), []
    pool.submit("slow", lambda: gate.wait(60), urgent=False)
    queued = pool.submit("wanted", lambda: ran.append("first") or b"data", urgent=False)
    assert pool.submit("wanted", lambda: ran.append("second"), urgent=True).result(60) == b"data"
    assert queued.result(0) == b"data"
    assert ran == ["first"]
    gate.set()
    pool.close()


def policy(**options):
    return ReadAhead(**{"count": 100, "ranges_per_block": 64, "widest": 16, "fits_cache": True} | options)


def test_two_adjacent_misses_are_not_a_scan_and_three_are():
    ahead = policy()
    plans = [ahead.missed(5, number, number) for number in (1, 2, 3)]
    assert [plan.whole for plan in plans] == [False, False, True]
    assert [plan.later for plan in plans[:2]] == [[], []]
    assert plans[2].later[0] == 6


def test_a_scans_window_widens_to_its_bound_and_stops_at_the_end():
    ahead = policy(count=30)
    *_, first = (ahead.missed(0, number, number) for number in range(3))
    widths = [len(ahead.reached(index)) for index in range(1, 30)]
    assert (len(first.later), max(widths)) == (2, 16)
    assert widths[-3:] == [2, 1, 0]


def test_scattered_misses_never_sweep_a_database_that_the_cache_cannot_hold():
    ahead = policy(fits_cache=False)
    plans = [ahead.missed(number * 37 % 100, 9, number) for number in range(100)]
    assert not any(plan.whole or plan.later for plan in plans)
