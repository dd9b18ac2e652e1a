"""Hints: a side object with a database's upper pages and a checksum for each range of each block.

Everything is keyed by block id, and a block never changes, so hints can be incomplete but never wrong.

    header   "BCVH", u8 format (1), u8 id size, u32 block size, u32 page size, u32 section count
    section  block id, u32 CRC-32 of the block, u8 log2 of the range size, u32 page count, u32 packed length,
             a u32 CRC-32 per range, (u32 offset in the block, u8 rank) per page, the pages packed with zlib
    trailer  u32 CRC-32 of all that comes before
"""

import functools
import struct
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from bcv import _keys
from bcv._errors import DamagedError

MAX_BYTES = 4 << 20
MAX_PAGE_BYTES = 2 << 20
_MAGIC = b"BCVH\1"
_HEADER = struct.Struct(">5sBIII")
_SECTION = struct.Struct(">IBII")
_PAGE = struct.Struct(">IB")
_SMALLEST_RANGE, _LARGEST_RANGE = 64 << 10, 1 << 20
_WHOLE_BLOCKS_UP_TO = 256 << 10
_MOST_RANGES = 1 << 16


def hints_key(name: str) -> str:
    return _keys.HINTS + _keys.name_hash(name)


def range_size(block_size: int, count: int) -> int:
    """How much a lone miss fetches. It grows with the database, which keeps the checksums few."""
    if block_size <= _WHOLE_BLOCKS_UP_TO:
        return block_size
    size = _SMALLEST_RANGE
    while size < min(block_size, _LARGEST_RANGE) and count * block_size > size * _MOST_RANGES:
        size *= 2
    return size


def _joined_crc(crcs: list[int], size: int) -> int:
    """The CRC-32 of pieces of `size` bytes laid end to end, without reading them again."""
    joined = crcs[0]
    for crc in crcs[1:]:
        for bit, effect in enumerate(_effects_after(size)):
            if joined >> bit & 1:
                crc ^= effect
        joined = crc
    return joined


@functools.cache
def _effects_after(size: int) -> list[int]:
    """A CRC is linear: each bit of its starting value flips a fixed set of bits `size` bytes later."""
    zeros = bytes(size)
    return [zlib.crc32(zeros, 1 << bit) ^ zlib.crc32(zeros) for bit in range(32)]


class Section(NamedTuple):
    """What is known of one block."""

    crc: int
    range_size: int
    range_crcs: bytes
    page_table: bytes = b""
    packed_pages: bytes = b""

    @classmethod
    def of(cls, block: bytes, size: int) -> "Section":
        view = memoryview(block)
        crcs = [zlib.crc32(view[at : at + size]) for at in range(0, len(block), size)]
        return cls(_joined_crc(crcs, size), size, struct.pack(f">{len(crcs)}I", *crcs))

    def ranks(self) -> dict[int, int]:
        """By the page's offset in the block. A page of higher rank is nearer the top of its tree."""
        return dict(_PAGE.iter_unpack(self.page_table))

    def with_pages(self, ranks: Mapping[int, int], packed: bytes) -> "Section":
        return self._replace(page_table=b"".join(_PAGE.pack(*item) for item in ranks.items()), packed_pages=packed)

    def covers(self, start: int, length: int) -> bool:
        return start % self.range_size == 0 and length % self.range_size == 0

    def matches(self, start: int, data: bytes) -> bool:
        view, size = memoryview(data), self.range_size
        return all(
            zlib.crc32(view[at : at + size]) == struct.unpack_from(">I", self.range_crcs, (start + at) // size * 4)[0]
            for at in range(0, len(data), size)
        )


@dataclass
class Hints:
    block_size: int = 0
    page_size: int = 0
    sections: dict[bytes, Section] = field(default_factory=dict)
    stored_version: str | None = None
    """The store's token for the object that these came from."""
    _unpacked: dict[bytes, dict[int, bytes]] = field(default_factory=dict, repr=False, compare=False)

    def page(self, block_id: bytes, offset: int) -> bytes | None:
        section = self.sections.get(block_id)
        if section is None or not section.page_table:
            return None
        if (pages := self._unpacked.get(block_id)) is None:
            offsets = [offset for offset, _ in _PAGE.iter_unpack(section.page_table)]
            if offset not in offsets:
                return None
            pages = self._unpacked[block_id] = self._unpack(offsets, section.packed_pages)
        return pages.get(offset)

    def _unpack(self, offsets: list[int], packed: bytes) -> dict[int, bytes]:
        size = self.page_size
        try:
            # One byte more, so that pages of another size are noticed, not cut to fit.
            data = zlib.decompressobj().decompress(packed, len(offsets) * size + 1)
        except zlib.error:
            return {}
        if len(data) != len(offsets) * size:
            return {}
        return {offset: data[number * size : (number + 1) * size] for number, offset in enumerate(offsets)}

    def encode(self) -> bytes:
        """Sections that would take the object past its limit are left out."""
        parts, room = [], MAX_BYTES - _HEADER.size - 4
        for block_id, s in self.sections.items():
            fields = _SECTION.pack(
                s.crc, s.range_size.bit_length() - 1, len(s.page_table) // _PAGE.size, len(s.packed_pages)
            )
            part = b"".join((block_id, fields, s.range_crcs, s.page_table, s.packed_pages))
            if (room := room - len(part)) < 0:
                break
            parts.append(part)
        id_size = len(next(iter(self.sections), b""))
        body = b"".join((_HEADER.pack(_MAGIC, id_size, self.block_size, self.page_size, len(parts)), *parts))
        return body + struct.pack(">I", zlib.crc32(body))


def decode_hints(data: bytes, stored_version: str | None = None) -> Hints:
    end = len(data) - 4
    if not _HEADER.size <= end <= MAX_BYTES or zlib.crc32(memoryview(data)[:end]) != int.from_bytes(data[end:]):
        raise DamagedError("the hints fail their checksum")
    magic, id_size, block_size, page_size, count = _HEADER.unpack_from(data)
    if magic != _MAGIC:
        raise DamagedError("the hints are of an unknown format")
    hints = Hints(block_size, page_size, stored_version=stored_version)
    at, page_bytes = _HEADER.size, 0
    for _ in range(count):
        crcs_at = at + id_size + _SECTION.size
        if crcs_at > end:
            raise DamagedError("the hints are cut short")
        crc, shift, pages, packed = _SECTION.unpack_from(data, at + id_size)
        table_at = crcs_at + (block_size >> shift) * 4
        packed_at = table_at + pages * _PAGE.size
        page_bytes += pages * page_size
        fits = block_size >> shift and block_size.bit_count() == 1 and packed_at + packed <= end
        if not fits or page_bytes > MAX_PAGE_BYTES or (pages and page_size < 512):
            raise DamagedError("the hints have a malformed section")
        hints.sections[data[at : at + id_size]] = Section(
            crc, 1 << shift, data[crcs_at:table_at], data[table_at:packed_at], data[packed_at : packed_at + packed]
        )
        at = packed_at + packed
    return hints
