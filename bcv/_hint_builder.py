"""Chooses the pages that go into a database's hints, from its changed blocks and its earlier hints. No I/O."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence

from bcv import _pages
from bcv._hints import MAX_PAGE_BYTES, Hints, Section, range_size

_SCHEMA_BYTES = MAX_PAGE_BYTES // 4
_SCHEMA_RANK = 255
_DEEPEST_TREE = 20


class HintBuilder:
    """A page's rank is twice its height above the leaves, plus one in an index."""

    def __init__(self, earlier: Hints, earlier_ids: Sequence[bytes], *, block_size: int, page_size: int, count: int):
        self._earlier_ids = earlier_ids
        self._block_size = block_size
        # A page that spans blocks cannot be keyed by one block's id.
        self._page_size = page_size if page_size <= block_size else 0
        self._earlier = earlier if earlier.block_size == block_size else Hints()
        if self._earlier.page_size != self._page_size:
            checksums = {block_id: s.with_pages({}, b"") for block_id, s in self._earlier.sections.items()}
            self._earlier = Hints(block_size, self._page_size, checksums)
        self._range_size = range_size(block_size, count)
        self._sections: dict[int, Section] = {}
        self._interior: dict[int, tuple[int, int]] = {}

    def add(self, index: int, block: bytes) -> Section:
        """Note a block's content. Called from many threads, each with its own index."""
        section = self._sections[index] = Section.of(block, self._range_size)
        if self._page_size:
            for offset, kind, child in _pages.interior_pages(block, self._page_size):
                self._interior[index * self._block_size + offset] = kind, (child - 1) * self._page_size
        return section

    def build(self, block_ids: Sequence[bytes], read: Callable[[int, int], bytes | None]) -> Hints:
        """`read(offset, length)` is asked only for pages of blocks that were added. None leaves the page out."""

        def page_at(offset: int) -> bytes | None:
            index, start = divmod(offset, self._block_size)
            if index in self._sections:
                return read(offset, self._page_size)
            return self._earlier.page(block_ids[index], start) if index < len(block_ids) else None

        chosen: dict[int, dict[int, int]] = defaultdict(dict)
        for offset, rank in sorted(self._choose(len(block_ids), page_at).items()):
            chosen[offset // self._block_size][offset % self._block_size] = rank
        hints = Hints(self._block_size, self._page_size)
        # Blocks with pages go first, since the size limit cuts from the end.
        for index in [*chosen, *range(len(block_ids))]:
            section = self._sections.get(index) or self._earlier.sections.get(block_ids[index])
            if section and block_ids[index] not in hints.sections:
                ranks = chosen.get(index, {})
                if ranks.keys() != section.ranks().keys():
                    pages = {start: page_at(index * self._block_size + start) for start in ranks}
                    ranks = {start: rank for start, rank in ranks.items() if pages[start]}
                    packed = zlib.compress(b"".join(filter(None, pages.values())), 1) if ranks else b""
                    section = section.with_pages(ranks, packed)
                hints.sections[block_ids[index]] = section
        # Readers that have not polled yet keep their checksums, as does everyone if this upload fails.
        for block_id in self._earlier_ids:
            if block_id not in hints.sections and (section := self._earlier.sections.get(block_id)):
                hints.sections[block_id] = section.with_pages({}, b"")
        return hints

    def _choose(self, count: int, page_at: Callable[[int], bytes | None]) -> dict[int, int]:
        if not (size := self._page_size):
            return {}
        ranks = self._rank_interior_pages(count)
        for number in _pages.schema_pages(lambda number: page_at((number - 1) * size), _SCHEMA_BYTES // size):
            ranks[(number - 1) * size] = _SCHEMA_RANK
        # Whole levels only: a part of a level costs every reader its transfer and seldom saves a request.
        lowest, room = _SCHEMA_RANK, MAX_PAGE_BYTES // size
        for rank, pages in sorted(Counter(ranks.values()).items(), reverse=True):
            if (room := room - pages) < 0:
                break
            lowest = rank
        return {offset: rank for offset, rank in ranks.items() if rank >= lowest}

    def _rank_interior_pages(self, count: int) -> dict[int, int]:
        before: dict[int, int] = {}
        for index, block_id in enumerate(self._earlier_ids[:count]):
            if (section := self._earlier.sections.get(block_id)) and section.page_table:
                ranked = section.ranks().items()
                before |= {index * self._block_size + at: rank for at, rank in ranked if rank != _SCHEMA_RANK}
        ranks = {offset: rank for offset, rank in before.items() if offset // self._block_size not in self._sections}
        for offset, (kind, child) in self._interior.items():
            height = 1
            while child in self._interior and height < _DEEPEST_TREE:
                height, child = height + 1, self._interior[child][1]
            height = min(_DEEPEST_TREE, max(height + ranks.get(child, 0) // 2, before.get(offset, 0) // 2))
            ranks[offset] = 2 * height + (kind == _pages.INTERIOR_INDEX)
        return ranks
