"""Reads one stored version of a database through the cache."""

import threading
import time
from dataclasses import dataclass

from bcv._hints import Hints, range_size
from bcv._manifest import Layout
from bcv._parallel import transfers_at_once
from bcv.vfs._mappings import Mappings, Shortcuts
from bcv.vfs._read_ahead import Plan, ReadAhead
from bcv.vfs._shelf import View, range_name
from bcv.vfs._supplier import Order, Supplier, Tuning, cached_hints

# A connection with a WAL in use does not show where its transactions start, so a pause stands in for that.
_PAUSE_ENDS_TRANSACTION_SECONDS = 0.25
_NAMES_KEPT = 4096
_FILE_OVERHEAD = 32


@dataclass(slots=True)
class Caller:
    """The connection on whose behalf a read is made."""

    client: str = ""
    in_bulk: bool = False
    """An upload or an export, which knows the blocks it needs and wants no guesses."""
    misses: int = 0
    misses_in_transaction: int = 0
    last_miss: float = 0.0


class Reader:
    def __init__(self, layout: Layout, supplier: Supplier, mappings: Mappings, tuning: Tuning) -> None:
        self.layout = layout
        self.count = layout.count
        self._supplier = supplier
        self._shelf = supplier.shelf
        self._mappings = mappings
        self._tuning = tuning
        size = layout.block_size
        self._range_size = range_size(size, self.count) if tuning.ranges else size
        # Half the cache at most, or blocks would be evicted before the scan reaches them.
        widest = min(transfers_at_once(supplier.requests, size), supplier.capacity // 2 // size)
        self._policy = ReadAhead(
            count=self.count,
            ranges_per_block=size // self._range_size,
            widest=widest if tuning.read_ahead else 0,
            fits_cache=layout.size <= 0.9 * supplier.capacity,
        )
        self._policy_lock = threading.Lock()
        self._names: dict[int, str] = {}
        self._hints_name = self._shelf.hints(layout.name)
        self._hints: Hints | None = None
        self._hints_digest = ""
        self._last_block = -1

    def warm_up(self) -> None:
        """Start on page 1 and the hints, so that they travel while the caller sets up."""
        span = self._span(0)
        if self.count and self._cached(0, 0, 1, span) is None:
            self._supplier.fetch_later(self._order(""), [self.layout.block_id(0)], span)

    def read(self, index: int, start: int, length: int, caller: Caller) -> bytes | memoryview:
        """Bytes of one block."""
        span = self._span(start)
        if span and start + length > span.stop:
            span = None
        data = self._cached(index, start, length, span, caller)
        return self._miss(index, start, length, span, caller) if data is None else data

    def add_shortcut(self, shortcuts: Shortcuts, index: int) -> None:
        self._mappings.add_shortcut(self._name(index), shortcuts, index)

    def fetch_soon(self, indices: list[int], client: str) -> None:
        if indices:
            # Those that have already come must not be evicted in favour of blocks that the scan has left behind.
            for index in indices:
                self._mappings.note_use(self._name(index))
            self._supplier.fetch_later(self._order(client), [self.layout.block_id(index) for index in indices])

    def blocks_that_fit(self) -> int:
        return min(self.count, self._supplier.capacity // (self.layout.block_size + _FILE_OVERHEAD))

    @property
    def prefetch_requests(self) -> int:
        """Half of the background's, so that a scan's read-ahead always finds room."""
        return max(1, transfers_at_once(self._supplier.requests, self.layout.block_size) // 2)

    def prefetch(self, index: int) -> None:
        self._supplier.prefetch(self._order("prefetch"), self.layout.block_id(index))

    def _cached(
        self, index: int, start: int, length: int, span: range | None, caller: Caller | None = None
    ) -> bytes | memoryview | None:
        name, mappings = self._name(index), self._mappings
        view = mappings.mapped(name)
        if view is None:
            if span and (view := self._range(name, span, load=False)) is not None:
                return view[start - span.start : start - span.start + length]
            view = mappings.load(name, self._shelf, self.layout.block_size)
        if view is not None:
            if caller and not caller.in_bulk and index != self._last_block:
                self._last_block = index
                with self._policy_lock:
                    ahead = self._policy.reached(index)
                self.fetch_soon(ahead, caller.client)
            return view[start : start + length]
        if span and (view := self._range(name, span, load=True)) is not None:
            return view[start - span.start : start - span.start + length]
        return self._hinted(index, start, length)

    def _range(self, block_name: str, span: range, *, load: bool) -> View | None:
        for checked in (True,) if self._tuning.strict else (True, False):
            name = range_name(block_name, span, checked=checked)
            view = self._mappings.load(name, self._shelf, len(span)) if load else self._mappings.mapped(name)
            if view is not None:
                return view
        return None

    def _hinted(self, index: int, start: int, length: int) -> bytes | None:
        hints = self._hints or self._load_hints()
        if length > hints.page_size or hints.block_size != self.layout.block_size:
            return None
        within = start % hints.page_size
        if within + length > hints.page_size or not (page := hints.page(self.layout.block_id(index), start - within)):
            return None
        self._mappings.note_use(self._hints_name)
        return page[within : within + length]

    def _load_hints(self) -> Hints:
        found = cached_hints(self._mappings.folder, self._shelf, self.layout.name) if self._tuning.hints else None
        self._hints_digest, self._hints = found or ("", self._hints or Hints())
        return self._hints

    def _miss(self, index: int, start: int, length: int, span: range | None, caller: Caller) -> bytes:
        if time.monotonic() - caller.last_miss > _PAUSE_ENDS_TRANSACTION_SECONDS:
            caller.misses_in_transaction = 0
        caller.misses += 1
        caller.misses_in_transaction += 1
        block_id = self.layout.block_id(index)
        plan = Plan(whole=True)
        if not caller.in_bulk:
            with self._policy_lock:
                plan = self._policy.missed(index, start // self._range_size, caller.misses_in_transaction)
        if plan.whole and plan.later:
            self.fetch_soon([index, *plan.later], caller.client)
        wanted = range(start, start + length)
        data = self._supplier.fetch(self._order(caller.client), block_id, None if plan.whole else span, wanted)
        if not plan.whole:
            # Not before: the query would wait for the whole block rather than for its range.
            self.fetch_soon(plan.later, caller.client)
        if self._hints_digest != self.layout.digest and not (self._hints and block_id in self._hints.sections):
            self._load_hints()
        caller.last_miss = time.monotonic()
        return data

    def _span(self, start: int) -> range | None:
        size = self._range_size
        return range(start - start % size, start - start % size + size) if size < self.layout.block_size else None

    def _name(self, index: int) -> str:
        if (name := self._names.get(index)) is None:
            if len(self._names) > _NAMES_KEPT:
                self._names.clear()
            name = self._names[index] = self._shelf.block(self.layout.block_id(index))
        return name

    def _order(self, client: str) -> Order:
        return Order.of(self.layout, client, self._tuning)
