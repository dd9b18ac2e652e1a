"""Fills the cache from one container's store."""

import logging
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress

from bcv._errors import AuthError, DiskError, Error
from bcv._hints import Hints
from bcv._objects import read_block, read_hints
from bcv._parallel import in_background
from bcv._remote import Remote
from bcv.vfs._cache import Cache, read_cached
from bcv.vfs._pool import Pool
from bcv.vfs._shelf import Shelf, range_name
from bcv.vfs._supplier import Order, cached_hints, pack_hints

_logger = logging.getLogger("bcv")
_HINTS_IN_MEMORY = 8
_LONGEST_BACKLOG = 256
# A steady stream of queries may slow a prefetch, but not stop it.
_PREFETCH_YIELDS_SECONDS = 1.0


class Fetcher:
    def __init__(self, remote: Callable[[], Remote], shelf: Shelf, cache: Cache, pool: Pool, requests: int) -> None:
        self.shelf = shelf
        self.capacity = cache.capacity
        self.requests = requests
        self._remote = remote
        self._cache = cache
        self._pool = pool
        self._hints: dict[str, tuple[str, Future[Hints]]] = {}
        self._lock = threading.RLock()

    def fetch(self, order: Order, block_id: bytes, span: range | None, wanted: range) -> bytes:
        if span and (self._has_whole(block_id) or (order.strict and not self._can_check(order, block_id, span))):
            span = None
        data = self._submit(order, block_id, span, f"read {order.database}", urgent=True).result()
        start = wanted.start - (span.start if span else 0)
        return data[start : start + len(wanted)]

    def fetch_later(self, order: Order, block_ids: Sequence[bytes], span: range | None = None) -> None:
        if span and order.strict:
            return
        for block_id in block_ids:
            if self._pool.backlog() < _LONGEST_BACKLOG and not self._has_whole(block_id):
                self._submit(order, block_id, span, f"read {order.database} in advance", urgent=False)

    def prefetch(self, order: Order, block_id: bytes) -> None:
        if self._cache.has(name := self.shelf.block(block_id)):
            return self._cache.touch([name])
        self._pool.yield_to_urgent(_PREFETCH_YIELDS_SECONDS)
        self._submit(order, block_id, None, f"prefetch {order.database}", urgent=False).result()

    def hints(self, order: Order, block_id: bytes | None = None) -> Future[Hints]:
        """Those at hand if they know the block, whatever version they were for. Else the store's, once a version."""
        with self._lock:
            known = self._hints.get(order.database)
            if known is None and (cached := cached_hints(self._cache.folder, self.shelf, order.database)):
                known = self._remember(order.database, cached[0], _ready(cached[1]))
            if known and (known[0] == order.digest or (known[1].done() and block_id in known[1].result().sections)):
                return known[1]
            return self._remember(order.database, order.digest, in_background(lambda: self._load_hints(order)))[1]

    def keep_hints(self, database: str, digest: str, hints: Hints) -> None:
        with self._lock:
            self._remember(database, digest, _ready(hints))
        self._store_hints(database, digest, hints)

    def keep_block(self, block_id: bytes, data: bytes, crc: int) -> None:
        """Cache a block that is being uploaded. The upload itself needs no room on disk."""
        with suppress(DiskError):
            self._store(self.shelf.block(block_id), data, crc)

    def _has_whole(self, block_id: bytes) -> bool:
        name = self.shelf.block(block_id)
        return self._pool.has(name) or self._cache.has(name)

    def _can_check(self, order: Order, block_id: bytes, span: range) -> bool:
        section = self.hints(order, block_id).result().sections.get(block_id) if order.hints else None
        return section is not None and section.covers(span.start, len(span))

    def _submit(self, order: Order, block_id: bytes, span: range | None, note: str, *, urgent: bool) -> Future[bytes]:
        whole = self.shelf.block(block_id)
        names = [range_name(whole, span, checked=checked) for checked in (True, False)] if span else [whole]
        names = names[:1] if order.strict else names

        def run() -> bytes:
            # It may have arrived since the reader looked. If it is there but torn, it is fetched and replaced.
            for name in names:
                if (stored := read_cached(self._cache.folder, name)) is not None:
                    return bytes(self.shelf.unseal(stored)[:])
            hints = self.hints(order, block_id) if order.hints else _ready(Hints())
            remote = self._remote().labelled(note, order.client)
            try:
                block = read_block(remote, order.database, block_id, order.block_size, hints.result, span)
            except AuthError:
                # Refused credentials look like missing hints, and the next ones must not read unchecked.
                self._forget_hints(order.database)
                raise
            self._store(range_name(whole, span, checked=block.checked) if span else whole, block.data, block.crc)
            return block.data

        return self._pool.submit(names[-1], run, urgent=urgent)

    def _store(self, name: str, data: bytes, crc: int | None = None) -> None:
        sealed = self.shelf.seal(data)
        self._cache.put(name, sealed, crc if sealed is data else None)

    def _remember(self, database: str, digest: str, hints: Future[Hints]) -> tuple[str, Future[Hints]]:
        self._hints.pop(database, None)
        if len(self._hints) >= _HINTS_IN_MEMORY:
            del self._hints[next(iter(self._hints))]
        self._hints[database] = digest, hints
        return digest, hints

    def _load_hints(self, order: Order) -> Hints:
        try:
            hints = read_hints(self._remote().labelled("", order.client), order.database)
        except Error as error:
            _logger.info("reading %r without its hints: %s", order.database, error)
            self._forget_hints(order.database)
            return Hints()
        if hints.sections:
            self._store_hints(order.database, order.digest, hints)
        return hints

    def _forget_hints(self, database: str) -> None:
        with self._lock:
            self._hints.pop(database, None)

    def _store_hints(self, database: str, digest: str, hints: Hints) -> None:
        with suppress(DiskError):
            self._store(self.shelf.hints(database), pack_hints(digest, hints))


def _ready(hints: Hints) -> Future[Hints]:
    future: Future[Hints] = Future()
    future.set_result(hints)
    return future
