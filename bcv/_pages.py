"""What we need to know of SQLite's file format (sqlite.org/fileformat2.html). No I/O."""

import struct
from collections.abc import Callable, Iterator

MAGIC = b"SQLite format 3\0"
HEADER_SIZE = 100
INTERIOR_INDEX, INTERIOR_TABLE, LEAF_TABLE = 2, 5, 13
_U32 = struct.Struct(">I")


def page_size(header: bytes) -> int | None:
    """None if this is not the start of a database."""
    if len(header) < HEADER_SIZE or not header.startswith(MAGIC):
        return None
    size = int.from_bytes(header[16:18])
    size = 65536 if size == 1 else size
    return size if size >= 512 and size.bit_count() == 1 else None


def stated_size(header: bytes) -> int | None:
    """The database's length in bytes, or None if an old SQLite left the page count stale."""
    size, count = page_size(header), int.from_bytes(header[28:32])
    return size * count if size and count and header[24:28] == header[92:96] else None


def with_size(header: bytes, size: int) -> bytes:
    count = size // (page_size(header) or size)
    return header[:28] + _U32.pack(count) + header[32:92] + header[24:28] + header[96:]


def size_without_padding(header: bytes, last_block: bytes, padded_size: int) -> int:
    """The best guess when the header does not say: up to the last page that is not all zeros."""
    size = page_size(header) or 512
    used = padded_size - len(last_block) + max(1, len(last_block.rstrip(b"\0")))
    return -(-used // size) * size


def empty_database(size: int, auto_vacuum: int) -> bytes:
    """Page 1 of a database with no tables. `auto_vacuum` is the pragma's 0, 1 or 2."""
    page = bytearray(size)
    struct.pack_into(">16sH6BII", page, 0, MAGIC, size if size < 65536 else 1, 2, 2, 0, 64, 32, 32, 1, 1)
    _U32.pack_into(page, 52, auto_vacuum > 0)
    _U32.pack_into(page, 64, auto_vacuum == 2)
    _U32.pack_into(page, 92, 1)
    struct.pack_into(">BHHH", page, HEADER_SIZE, LEAF_TABLE, 0, 0, size & 0xFFFF)
    return bytes(page)


def interior_pages(block: bytes, size: int) -> Iterator[tuple[int, int, int]]:
    """Yield (offset, type, rightmost child) of the pages that look like upper b-tree pages."""
    for number, kind in enumerate(block[::size]):
        if kind in (INTERIOR_INDEX, INTERIOR_TABLE):
            yield number * size, kind, _U32.unpack_from(block, number * size + 8)[0]


def schema_pages(read_page: Callable[[int], bytes | None], limit: int) -> list[int]:
    """The numbers of up to `limit` pages that hold the schema. Pages that are missing or malformed end a branch."""
    first = read_page(1)
    if first is None:
        return []
    usable = len(first) - first[20]
    found: dict[int, None] = {}
    pending = [(1, False)]
    while pending and len(found) < limit:
        number, is_overflow = pending.pop()
        if number < 1 or number in found or (page := read_page(number)) is None:
            continue
        found[number] = None
        try:
            if is_overflow:
                pending.append((_U32.unpack_from(page)[0], True))
            else:
                pending.extend(_children(page, HEADER_SIZE if number == 1 else 0, usable))
        except (IndexError, struct.error):
            continue
    return list(found)


def _children(page: bytes, start: int, usable: int) -> Iterator[tuple[int, bool]]:
    kind, cells = page[start], int.from_bytes(page[start + 3 : start + 5])
    if kind == INTERIOR_TABLE:
        yield _U32.unpack_from(page, start + 8)[0], False
        for cell in struct.unpack_from(f">{cells}H", page, start + 12):
            yield _U32.unpack_from(page, cell)[0], False
    elif kind == LEAF_TABLE:
        most, least = usable - 35, (usable - 12) * 32 // 255 - 23
        for cell in struct.unpack_from(f">{cells}H", page, start + 8):
            payload, position = _varint(page, cell)
            if payload > most:
                local = least + (payload - least) % (usable - 4)
                position = _varint(page, position)[1] + (local if local <= most else least)
                yield _U32.unpack_from(page, position)[0], True


def _varint(page: bytes, position: int) -> tuple[int, int]:
    value = 0
    for offset in range(8):
        value = value << 7 | page[position + offset] & 0x7F
        if page[position + offset] < 0x80:
            return value, position + offset + 1
    return value << 8 | page[position + 8], position + 9
