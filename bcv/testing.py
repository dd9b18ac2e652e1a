"""The tests that every storage module must pass. Needs pytest.

Subclass `StoreConformance` and give it a `container` fixture: a `bcv.Container` that has not been created yet.
"""

from __future__ import annotations

import hashlib
import random
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, TypeVar

import pytest

from bcv._errors import ConflictError, NotFoundError
from bcv._store import Expect, Reply, Store

if TYPE_CHECKING:
    from bcv._container import Container

__all__ = ["StoreConformance"]

_T = TypeVar("_T")
_RIVALS = 4
_ODD_KEYS = (
    *("a%b", "a%25b", "a%2Fb", "a_b", "axb", "a b", "a+b", "a&b=c", "a?b", "a#b", "a'b", 'a"b', "a<b>", "a*", "a[b]"),
    *("Case", "case", "CASE", "é", "日本語/データ", "🙂", "deep/er/still/key", "k" * 200),
)


class StoreConformance:
    """The store contract, one claim a test. Each test gets a container of its own."""

    many_keys = 1010
    """More objects than fit in one page of the store's listings."""

    @pytest.fixture
    def store(self, container: Container) -> Iterator[Store]:
        container.store.create()
        yield container.store
        container.store.close()

    def test_an_object_reads_back_as_written(self, store: Store) -> None:
        for data in (b"", b"x", bytes(range(256)), b"\r\n--\r\n", random.Random(1).randbytes((4 << 20) + 1)):
            version = store.put("key", data)
            reply = _get(store, "key")
            assert reply.data == data
            assert reply.version == version
            assert reply.size in (None, len(data))

    def test_a_missing_object_is_not_found(self, store: Store) -> None:
        store.put("folder/key", b"x")
        for key in ("absent", "folder", "folder/ke", "folder/key/below"):
            for span in (None, range(4)):
                with pytest.raises(NotFoundError):
                    store.get(key, span=span)

    def test_a_range_gives_those_bytes_and_the_whole_size(self, store: Store) -> None:
        data = random.Random(2).randbytes(1000)
        version = store.put("key", data)
        for start, stop in ((0, 1), (10, 20), (999, 1000), (0, 1000), (990, 2000), (1000, 1001), (5000, 6000), (7, 7)):
            reply = _get(store, "key", range(start, stop))
            assert (reply.data, reply.size, reply.version) == (data[start:stop], 1000, version), (start, stop)

    def test_a_range_of_an_empty_object_is_empty(self, store: Store) -> None:
        version = store.put("key", b"")
        reply = _get(store, "key", range(10))
        assert (reply.data, reply.size, reply.version) == (b"", 0, version)

    def test_a_conditional_get_gives_only_a_changed_object(self, store: Store) -> None:
        old = store.put("key", b"old")
        assert store.get("key", unless=old) is None
        assert store.get("key", span=range(2), unless=old) is None
        new = store.put("key", b"new")
        reply = store.get("key", unless=old)
        assert reply is not None
        assert (reply.data, reply.version) == (b"new", new)
        store.delete("key")
        with pytest.raises(NotFoundError):
            store.get("key", unless=new)

    def test_each_content_has_its_own_version(self, store: Store) -> None:
        assert len({store.put("key", bytes([number])) for number in range(5)}) == 5

    def test_a_checksum_if_given_is_that_of_the_whole_object(self, store: Store) -> None:
        store.put("key", b"an earlier content")
        store.put("key", b"0123456789")
        for span in (None, range(2, 4)):
            assert _get(store, "key", span).md5 in (None, hashlib.md5(b"0123456789", usedforsecurity=False).digest())

    def test_times_if_given_are_recent_and_have_a_zone(self, store: Store) -> None:
        store.put("key", b"x")
        reply, (entry,) = _get(store, "key"), store.list()
        for moment in filter(None, (reply.date, reply.modified, entry.modified)):
            assert abs(moment - datetime.now(UTC)) < timedelta(minutes=15)

    def test_create_only_never_replaces(self, store: Store) -> None:
        for key, data in (("key", b"first"), ("empty", b"")):
            version = store.put(key, data, expect=Expect.NOTHING)
            with pytest.raises(ConflictError):
                store.put(key, b"second", expect=Expect.NOTHING)
            reply = _get(store, key)
            assert (reply.data, reply.version) == (data, version)

    def test_a_stale_writer_is_refused(self, store: Store) -> None:
        stale = store.put("key", b"first")
        fresh = store.put("key", b"second", expect=stale)
        with pytest.raises(ConflictError):
            store.put("key", b"late", expect=stale)
        reply = _get(store, "key")
        assert (reply.data, reply.version) == (b"second", fresh)

    def test_conditions_hold_for_large_objects(self, store: Store) -> None:
        stale = store.put("key", b"first")
        store.put("key", b"second")
        for expect in (stale, Expect.NOTHING):
            with pytest.raises(ConflictError):
                store.put("key", bytes(9 << 20), expect=expect)
        assert _get(store, "key").data == b"second"

    def test_a_version_does_not_outlive_its_object(self, store: Store) -> None:
        version = store.put("key", b"first")
        store.delete("key")
        with pytest.raises(ConflictError):
            store.put("key", b"late", expect=version)
        assert _keys(store) == []
        store.put("key", b"other", expect=Expect.NOTHING)
        with pytest.raises(ConflictError):
            store.put("key", b"late", expect=version)

    def test_of_simultaneous_writers_exactly_one_wins(self, store: Store) -> None:
        def race(key: str, expect: str | Expect, turn: int) -> str:
            def write(rival: int) -> bool:
                try:
                    store.put(key, bytes([turn, rival]) * 20_000, expect=expect)
                except ConflictError:
                    return False
                return True

            won = _together(write)
            assert won.count(True) == 1
            reply = _get(store, key)
            assert reply.data == bytes([turn, won.index(True)]) * 20_000
            return reply.version

        for number in range(4):
            race(f"key{number}", race(f"key{number}", Expect.NOTHING, 0), 1)

    def test_compare_and_swap_loses_no_update(self, store: Store) -> None:
        def count(_: int) -> None:
            done = 0
            while done < 5:
                reply = _get(store, "counter")
                try:
                    store.put("counter", b"%d" % (int(reply.data) + 1), expect=reply.version)
                except ConflictError:
                    continue
                done += 1

        store.put("counter", b"0")
        _together(count)
        assert int(_get(store, "counter").data) == 5 * _RIVALS

    def test_a_reader_sees_whole_objects_with_their_own_versions(self, store: Store) -> None:
        contents = [bytes([number]) * (100_000 + number) for number in range(9)]
        written = {store.put("key", contents[0]): contents[0]}

        def write_or_read(rival: int) -> list[Reply]:
            if rival:
                return [_get(store, "key") for _ in contents]
            written.update({store.put("key", data): data for data in contents[1:]})
            return []

        for replies in _together(write_or_read):
            assert all(reply.data == written[reply.version] for reply in replies)

    def test_delete_removes_one_object_and_may_be_repeated(self, store: Store) -> None:
        for key in ("key", "key2", "folder/key"):
            store.put(key, b"x")
        for key in ("key", "key", "folder", "never/there"):
            store.delete(key)
        assert _keys(store) == ["folder/key", "key2"]
        with pytest.raises(NotFoundError):
            store.get("key")

    def test_a_listing_gives_keys_and_sizes_under_a_prefix(self, store: Store) -> None:
        assert _keys(store) == []
        sizes = {"a/1": 0, "a/2": 2, "a/b/3": 3, "ab": 4, "b": 5}
        for key, size in sizes.items():
            store.put(key, bytes(size))
        for prefix in ("", "a", "a/", "a/b", "a/b/", "a/1", "ab", "c", "c/", "b/"):
            found = sorted((entry.key, entry.size) for entry in store.list(prefix))
            assert found == [item for item in sizes.items() if item[0].startswith(prefix)], prefix

    def test_a_listing_goes_past_its_first_page(self, store: Store) -> None:
        keys = [f"many/{number:05}" for number in range(self.many_keys)]
        _together(lambda rival: [store.put(key, b"x") for key in keys[rival::_RIVALS]])
        assert _keys(store, "many/") == keys

    def test_odd_keys_and_prefixes_are_taken_literally(self, store: Store) -> None:
        for key in _ODD_KEYS:
            store.put(key, key.encode(), expect=Expect.NOTHING)
        assert [_get(store, key).data.decode() for key in _ODD_KEYS] == list(_ODD_KEYS)
        for prefix in ("", "a%", "a_", "a ", "a+", "a&", "a?", "a*", "a[", "C", "c", "é", "日本", "%", "_"):
            assert _keys(store, prefix) == sorted(key for key in _ODD_KEYS if key.startswith(prefix)), prefix
        gone = {"a%b", "a_b", "a b", "a?b", "a*", "case", "é"}
        for key in gone:
            store.delete(key)
        assert _keys(store) == sorted(set(_ODD_KEYS) - gone)

    def test_a_container_that_was_never_created_holds_nothing(self, container: Container) -> None:
        with pytest.raises(NotFoundError):
            container.store.get("manifest.bcv")
        assert _keys_if_any(container.store) == []

    def test_creating_again_keeps_the_objects(self, store: Store) -> None:
        store.put("key", b"kept")
        store.create()
        assert _get(store, "key").data == b"kept"

    def test_a_destroyed_container_holds_nothing(self, store: Store) -> None:
        for key in ("manifest.bcv", "_bcv/hints/one"):
            store.put(key, b"x")
        store.destroy()
        assert _keys_if_any(store) == []
        with pytest.raises(NotFoundError):
            store.get("manifest.bcv")

    def test_the_url_names_the_object(self, store: Store) -> None:
        assert "manifest.bcv" in store.url("manifest.bcv")


def _get(store: Store, key: str, span: range | None = None) -> Reply:
    reply = store.get(key, span=span)
    assert reply is not None, "only a conditional get may return None"
    return reply


def _keys(store: Store, prefix: str = "") -> list[str]:
    return sorted(entry.key for entry in store.list(prefix))


def _keys_if_any(store: Store) -> list[str]:
    """A store need not tell a missing container from an empty one."""
    try:
        return _keys(store)
    except NotFoundError:
        return []


def _together(work: Callable[[int], _T]) -> list[_T]:
    start = threading.Barrier(_RIVALS)

    def run(rival: int) -> _T:
        start.wait()
        return work(rival)

    with ThreadPoolExecutor(_RIVALS) as pool:
        return list(pool.map(run, range(_RIVALS)))
