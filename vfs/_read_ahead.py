"""Decides how much to fetch, from the misses so far. No I/O.

A lone miss gets a small range. Whole blocks follow where use justifies them: a scan, a block that keeps
missing, or one transaction that misses all over a database which the cache can hold.
"""

from collections import Counter
from dataclasses import dataclass, field

# Two adjacent misses are not yet a scan: an index page and its neighbour would fetch megabytes for one lookup.
_MISSES_MAKE_SCAN = 3
_MISSES_MAKE_WHOLE = 4
_MISSES_MAKE_WHOLE_IN_SMALL_CACHE = 16
# No lookup in a b-tree misses this often, even with no hints.
_MISSES_MAKE_SCATTER = 12
_STREAMS_TRACKED = 32
_BLOCKS_TRACKED = 4096


@dataclass
class Plan:
    whole: bool = False
    """Fetch the missing block whole, and wait for it."""
    later: list[int] = field(default_factory=list)


class _Runs:
    """Recognises runs of consecutive numbers, upward or downward, among others."""

    def __init__(self) -> None:
        self._ends: dict[int, tuple[int, int]] = {}

    def start(self, number: int, step: int, length: int) -> None:
        self._ends.pop(number, None)
        self._ends[number] = step, length
        if len(self._ends) > _STREAMS_TRACKED:
            del self._ends[next(iter(self._ends))]

    def extend(self, number: int) -> tuple[int, int] | None:
        """The direction and length of the run that `number` continues."""
        for step in (1, -1):
            known, length = self._ends.get(number - step, (None, 0))
            if known in (step, 0):
                del self._ends[number - step]
                self.start(number, step, length + 1)
                return step, length + 1
        return None


class ReadAhead:
    def __init__(self, *, count: int, ranges_per_block: int, widest: int, fits_cache: bool) -> None:
        """`widest` is the most blocks to fetch ahead; with 0 only ranges are joined into blocks."""
        self._count = count
        self._ranges_per_block = ranges_per_block
        self._widest = widest
        self._fits_cache = fits_cache
        self._range_runs, self._scans = _Runs(), _Runs()
        self._range_misses: Counter[int] = Counter()
        self._sweep = 0

    def reached(self, index: int) -> list[int]:
        """A block is read for the first time in a while. If a scan has got there, widen its window."""
        run = self._scans.extend(index)
        return self._window(index, *run) if run else []

    def missed(self, index: int, range_number: int, misses_in_transaction: int) -> Plan:
        if scan := self._scans.extend(index):
            return Plan(whole=True, later=self._window(index, *scan))
        number = index * self._ranges_per_block + range_number
        run = self._range_runs.extend(number)
        if run is None:
            self._range_runs.start(number, 0, 1)
        elif run[1] >= _MISSES_MAKE_SCAN:
            self._scans.start(index, run[0], 1)
            return Plan(whole=True, later=self._window(index, run[0], 1))
        if not self._widest:
            return Plan(whole=self._keeps_missing(index))
        if self._fits_cache and misses_in_transaction >= _MISSES_MAKE_SCATTER:
            return Plan(whole=True, later=self._next_of_sweep(4 * (misses_in_transaction - _MISSES_MAKE_SCATTER + 1)))
        return Plan(later=[index] if self._keeps_missing(index) else [])

    def _keeps_missing(self, index: int) -> bool:
        if len(self._range_misses) > _BLOCKS_TRACKED:
            self._range_misses.clear()
        self._range_misses[index] += 1
        if self._range_misses[index] < (_MISSES_MAKE_WHOLE if self._fits_cache else _MISSES_MAKE_WHOLE_IN_SMALL_CACHE):
            return False
        del self._range_misses[index]
        return True

    def _window(self, index: int, step: int, blocks_scanned: int) -> list[int]:
        width = min(self._widest, 2 * blocks_scanned**3)
        return [ahead for ahead in range(index + step, index + step * (width + 1), step) if 0 <= ahead < self._count]

    def _next_of_sweep(self, blocks: int) -> list[int]:
        blocks = min(blocks, self._widest, self._count)
        first, self._sweep = self._sweep, (self._sweep + blocks) % self._count
        return [(first + offset) % self._count for offset in range(blocks)]
