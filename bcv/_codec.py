"""The manifest's bytes: CBS format version 4. Integers are unsigned and big-endian.

    header       version, block size, database count, delete-list length, id size, largest id (u32 each)
    databases    id, parent, version, list offset, block count, entry count (u32 each), name (128 bytes)
    delete list  block id, u64 time
    block lists  packed ids, or for a copy (u32 block number, id) pairs laid over its parent's list

Nothing is allocated on the word of a count before the bytes that back it have been seen.
"""

import struct

from bcv._errors import DamagedError, InputError
from bcv._manifest import Layout, Manifest, Record, require_layout

FORMAT_VERSION = 4
MIN_BLOCK_SIZE, MAX_BLOCK_SIZE = 512, 1 << 30
_HEADER = struct.Struct(">6I")
_DATABASE = struct.Struct(">6I128s")
_DELETED_BIT = 1 << 31


def is_block_size(size: int) -> bool:
    return MIN_BLOCK_SIZE <= size <= MAX_BLOCK_SIZE and size.bit_count() == 1


def encode(manifest: Manifest) -> bytes:
    records, id_size, delete_list = manifest._records, manifest.name_bytes, manifest._packed_delete_list
    offset = _HEADER.size + len(records) * _DATABASE.size + len(delete_list)
    retired = len(delete_list) // (id_size + 8)
    try:
        parts = [
            _HEADER.pack(FORMAT_VERSION, manifest.block_size, len(records), retired, id_size, manifest._largest_id)
        ]
        for record in records:
            entries = len(record.payload) // (id_size + 4) if record.parent else 0
            name = record.name.encode(errors="surrogateescape")
            parts.append(_DATABASE.pack(record.id, record.parent, record.version, offset, record.count, entries, name))
            offset += len(record.payload)
    except struct.error:
        raise InputError("the manifest has run out of 32-bit ids, versions or offsets; use a new container") from None
    return b"".join([*parts, delete_list, *(record.payload for record in records)])


def decode(data: bytes) -> Manifest:
    _require(len(data) >= _HEADER.size, f"it has {len(data)} bytes, too few for a header")
    version, block_size, count, retired, id_size, largest_id = _HEADER.unpack_from(data)
    if version != FORMAT_VERSION:
        raise DamagedError(f"this is not a manifest of format version {FORMAT_VERSION}: its version field is {version}")
    _require(is_block_size(block_size), f"the block size {block_size} is not a power of two from 512 B to 1 GiB")
    _require(12 <= id_size <= 32, f"the block id size {id_size} is not from 12 to 32")
    table_end = _HEADER.size + count * _DATABASE.size
    lists_start = table_end + retired * (id_size + 8)
    _require(lists_start <= len(data), f"it is too short for {count} databases and {retired} unused blocks")

    records: dict[int, Record] = {}
    last_id, unclaimed = 0, len(data) - lists_start
    for fields in _DATABASE.iter_unpack(data[_HEADER.size : table_end]):
        database_id, parent, version, offset, blocks, entries, padded_name = fields
        name = padded_name.partition(b"\0")[0].decode(errors="surrogateescape")
        length = entries * (id_size + 4) if parent else blocks * id_size
        unclaimed -= length
        _require(padded_name.find(0) > 0, "a database's name is empty or too long")
        _require(database_id > last_id, "the id of %r is out of order", name)
        _require(not blocks & _DELETED_BIT, "%r is marked as deleted", name)
        _require(parent in records if parent else not entries, "%r is a copy of an unknown database", name)
        in_bounds = not length or lists_start <= offset <= len(data) - length
        _require(in_bounds and unclaimed >= 0, "the block list of %r is cut short or misplaced", name)
        record = Record(database_id, parent, version, name, blocks, data[offset : offset + length])
        if parent:
            _check_delta(record, records[parent], id_size)
        records[database_id], last_id = record, database_id
    _require(not unclaimed, f"{unclaimed} bytes follow the last block list")
    _require(len({record.name for record in records.values()}) == count, "two databases have one name")
    return Manifest(
        block_size=block_size,
        name_bytes=id_size,
        _largest_id=max(largest_id, last_id),
        _records=tuple(records.values()),
        _packed_delete_list=data[table_end:lists_start],
    )


def encode_layout(layout: Layout) -> bytes:
    """A version on its own, as a manifest of that one database."""
    record = Record(layout.id, 0, layout.version, layout.name, layout.count, layout.packed_ids)
    return encode(
        Manifest(block_size=layout.block_size, name_bytes=layout.id_size, _largest_id=layout.id, _records=(record,))
    )


def decode_layout(data: bytes) -> Layout:
    manifest = decode(data)
    _require(len(manifest._records) == 1, "it should describe one database")
    return require_layout(manifest, manifest._records[0].name)


def _check_delta(record: Record, parent: Record, id_size: int) -> None:
    indices = [index for index, _ in record.patches(id_size)]
    _require(len(set(indices)) == len(indices), "%r names a block twice", record.name)
    _require(all(index < record.count for index in indices), "%r names a block past its end", record.name)
    added = sum(index >= parent.count for index in indices)
    _require(added >= record.count - parent.count, "the block list of %r has a hole", record.name)


def _require(condition: object, fault: str, name: str | None = None) -> None:
    if not condition:
        raise DamagedError(f"the manifest is damaged: {fault if name is None else fault % name}")
