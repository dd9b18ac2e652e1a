"""The manifest as a value, and the changes that writers make to it. No I/O; the bytes are in `_codec`."""

import hashlib
import struct
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from bcv._errors import NotFoundError

JULIAN_EPOCH_MS = 210_866_760_000_000
ORPHAN = 0
"""In place of a time on the delete list: the block never was in a manifest."""
MD5_ID_SIZE = 24
"""Ids of this size and up start with the block's MD5."""


@dataclass(frozen=True, kw_only=True)
class DatabaseInfo:
    name: str
    id: int
    version: int
    blocks: int
    """How many blocks it has."""


@dataclass(frozen=True, kw_only=True)
class Layout:
    """One version of one database: the blocks that make it up, in order."""

    name: str
    id: int
    version: int
    block_size: int
    id_size: int
    packed_ids: bytes = field(repr=False)

    @property
    def count(self) -> int:
        return len(self.packed_ids) // self.id_size

    @property
    def size(self) -> int:
        """In bytes, with the last block's padding."""
        return self.count * self.block_size

    @cached_property
    def digest(self) -> str:
        """Tells versions apart even where ids repeat, as after a container is destroyed and made again."""
        return hashlib.sha256(struct.pack(">II", self.id, self.version) + self.packed_ids).hexdigest()[:16]

    def block_id(self, index: int) -> bytes:
        return self.packed_ids[index * self.id_size : (index + 1) * self.id_size]

    def block_ids(self) -> list[bytes]:
        return _split(self.packed_ids, self.id_size)


@dataclass(frozen=True, slots=True)
class Record:
    """A database as it is stored. A copy stays a delta, so that memory is bounded by the manifest's size."""

    id: int
    parent: int
    version: int
    name: str
    count: int
    payload: bytes
    """With no parent, the packed ids. With one, pairs of a u32 block number and an id."""

    def patches(self, id_size: int) -> Iterator[tuple[int, bytes]]:
        return struct.iter_unpack(f">I{id_size}s", self.payload)


@dataclass(frozen=True, kw_only=True)
class Manifest:
    """What a container holds. Public: `block_size`, `name_bytes`, `databases`, `blocks` and `delete_list`."""

    block_size: int
    name_bytes: int
    _largest_id: int = 0
    _records: tuple[Record, ...] = field(default=(), repr=False)
    _packed_delete_list: bytes = field(default=b"", repr=False)

    def databases(self) -> list[DatabaseInfo]:
        return [DatabaseInfo(name=r.name, id=r.id, version=r.version, blocks=r.count) for r in self._records]

    def blocks(self, name: str) -> list[bytes]:
        """The ids of a database's blocks, in order."""
        return require_layout(self, name).block_ids()

    def delete_list(self) -> list[tuple[bytes, int]]:
        """Unused blocks: each id, with when it left use in Julian-day milliseconds, or 0 for an orphan."""
        return list(struct.iter_unpack(f">{self.name_bytes}sQ", self._packed_delete_list))

    @cached_property
    def _by_name(self) -> dict[str, Record]:
        return {record.name: record for record in self._records}

    @cached_property
    def _by_id(self) -> dict[int, Record]:
        return {record.id: record for record in self._records}

    @cached_property
    def _live(self) -> frozenset[bytes]:
        live: set[bytes] = set()
        for record in self._records:
            if record.parent:
                live.update(block_id for _, block_id in record.patches(self.name_bytes))
            else:
                live.update(_split(record.payload, self.name_bytes))
        return frozenset(live)

    def _resolve(self, record: Record) -> bytes:
        chain, size = [], self.name_bytes
        while record.parent:
            chain.append(record)
            record = self._by_id[record.parent]
        if not chain:
            return record.payload
        packed = bytearray(record.payload)
        for delta in reversed(chain):
            del packed[delta.count * size :]
            packed.extend(bytes(delta.count * size - len(packed)))
            for index, block_id in delta.patches(size):
                packed[index * size : (index + 1) * size] = block_id
        return bytes(packed)

    def _with(self, records: Iterable[Record], *, largest_id: int) -> Self:
        return replace(self, _records=tuple(records), _largest_id=largest_id)


def has_database(manifest: Manifest, name: str) -> bool:
    return name in manifest._by_name


def find_layout(manifest: Manifest, name: str) -> Layout | None:
    if (record := manifest._by_name.get(name)) is None:
        return None
    return Layout(
        name=name,
        id=record.id,
        version=record.version,
        block_size=manifest.block_size,
        id_size=manifest.name_bytes,
        packed_ids=manifest._resolve(record),
    )


def require_layout(manifest: Manifest, name: str) -> Layout:
    if layout := find_layout(manifest, name):
        return layout
    raise NotFoundError(f"the container has no database named {name!r}")


def live_blocks(manifest: Manifest) -> frozenset[bytes]:
    return manifest._live


def published_blocks(manifest: Manifest) -> frozenset[bytes]:
    """The blocks that some database uses or has used, as far as the manifest still knows. Never an orphan."""
    return manifest._live | {block_id for block_id, time in manifest.delete_list() if time != ORPHAN}


def with_database(
    manifest: Manifest,
    name: str,
    block_ids: Sequence[bytes],
    *,
    now_ms: int,
    new_id: bool,
    copy_of: str | None = None,
    after_version: int = 0,
) -> Manifest:
    """Add or change a database. Version numbers carry on across a replacement, so that history can name each."""
    old = manifest._by_name.get(name)
    packed, largest_id = b"".join(block_ids), manifest._largest_id
    if old and not new_id:
        database_id, parent = old.id, manifest._by_id.get(old.parent)
    else:
        database_id = largest_id = largest_id + 1
        parent = manifest._by_name.get(copy_of) if copy_of and copy_of != name else None
    record = Record(database_id, 0, max(old.version if old else 0, after_version) + 1, name, len(block_ids), packed)
    if parent:
        record = _as_delta(record, parent.id, manifest._resolve(parent), manifest.name_bytes)
    others = _without(manifest, old, successor=packed if old and not new_id else None)
    changed = manifest._with(sorted([*others, record], key=lambda r: r.id), largest_id=largest_id)
    return _retire(changed, _split(manifest._resolve(old), manifest.name_bytes) if old else [], now_ms)


def without_database(manifest: Manifest, name: str, *, now_ms: int) -> Manifest:
    old = require_layout(manifest, name)
    changed = manifest._with(_without(manifest, manifest._by_name[name]), largest_id=manifest._largest_id + 1)
    return _retire(changed, old.block_ids(), now_ms)


def emptied(manifest: Manifest, *, block_size: int, name_bytes: int, now_ms: int) -> Manifest:
    """What a clobbering `create` leaves. The delete list cannot hold ids of another size."""
    empty = Manifest(block_size=block_size, name_bytes=name_bytes, _largest_id=manifest._largest_id + 1)
    if name_bytes != manifest.name_bytes:
        return empty
    return _retire(replace(empty, _packed_delete_list=manifest._packed_delete_list), sorted(manifest._live), now_ms)


def follows_emptying(manifest: Manifest, empty: Manifest) -> bool:
    """Whether `manifest` is what `empty` could have grown into: nothing from before it is left."""
    return (
        (manifest.block_size, manifest.name_bytes) == (empty.block_size, empty.name_bytes)
        and manifest._largest_id >= empty._largest_id
        and all(record.id > empty._largest_id for record in manifest._records)
    )


def with_delete_list(manifest: Manifest, entries: Iterable[tuple[bytes, int]]) -> Manifest:
    # An S3 ETag is a content hash. If earlier bytes came back, a stale compare-and-swap would pass.
    return replace(manifest, _packed_delete_list=_pack_entries(entries), _largest_id=manifest._largest_id + 1)


def _without(manifest: Manifest, gone: Record | None, successor: bytes | None = None) -> Iterator[Record]:
    """The other records, with the copies of `gone` restated against its new list, or in full."""
    for record in manifest._records:
        if gone is None or gone.id not in (record.id, record.parent):
            yield record
        elif record is not gone:
            full = replace(record, parent=0, payload=manifest._resolve(record))
            yield full if successor is None else _as_delta(full, gone.id, successor, manifest.name_bytes)


def _as_delta(full: Record, parent: int, parent_ids: bytes, id_size: int) -> Record:
    patches = (
        struct.pack(">I", index) + block_id
        for index, block_id in enumerate(_split(full.payload, id_size))
        if block_id != parent_ids[index * id_size : (index + 1) * id_size]
    )
    return replace(full, parent=parent, payload=b"".join(patches))


def _retire(manifest: Manifest, candidates: Sequence[bytes], now_ms: int) -> Manifest:
    unused = dict.fromkeys(block_id for block_id in candidates if block_id not in manifest._live)
    added = _pack_entries((block_id, now_ms + JULIAN_EPOCH_MS) for block_id in unused)
    return replace(manifest, _packed_delete_list=manifest._packed_delete_list + added)


def _pack_entries(entries: Iterable[tuple[bytes, int]]) -> bytes:
    return b"".join(block_id + struct.pack(">Q", time) for block_id, time in entries)


def _split(packed: bytes, size: int) -> list[bytes]:
    return [packed[start : start + size] for start in range(0, len(packed), size)]
