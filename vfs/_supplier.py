"""What a reader asks of whoever fills the cache: its own process, or the daemon."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, Self

from bcv._errors import DamagedError
from bcv._hints import Hints, decode_hints
from bcv._manifest import Layout
from bcv.vfs._cache import read_cached
from bcv.vfs._shelf import Shelf


@dataclass(frozen=True, kw_only=True)
class Tuning:
    strict: bool = False
    ranges: bool = True
    read_ahead: bool = True
    hints: bool = True


@dataclass(frozen=True)
class Order:
    """Which version some blocks are wanted for, how, and by whom."""

    database: str
    digest: str
    block_size: int
    client: str
    strict: bool
    hints: bool

    @classmethod
    def of(cls, layout: Layout, client: str, tuning: Tuning) -> Self:
        return cls(layout.name, layout.digest, layout.block_size, client, tuning.strict, tuning.hints)


class Supplier(Protocol):
    @property
    def shelf(self) -> Shelf: ...

    @property
    def capacity(self) -> int:
        """The cache's size in bytes."""

    @property
    def requests(self) -> int: ...

    def fetch(self, order: Order, block_id: bytes, span: range | None, wanted: range) -> bytes:
        """Cache the block, or `span` of it, and return the `wanted` bytes: a small cache may not keep them long."""

    def fetch_later(self, order: Order, block_ids: Sequence[bytes], span: range | None = None) -> None:
        """Start to cache these, and forget any failure."""

    def prefetch(self, order: Order, block_id: bytes) -> None:
        """Cache the block, giving way to queries."""


def pack_hints(digest: str, hints: Hints) -> bytes:
    """For the cache: the version that they were fetched for, the store's token, and the hints."""
    return f"{digest}\0{hints.stored_version or ''}\0".encode() + hints.encode()


def cached_hints(folder: Path, shelf: Shelf, database: str) -> tuple[str, Hints] | None:
    if (stored := read_cached(folder, shelf.hints(database))) is not None:
        with suppress(ValueError, DamagedError):
            digest, token, data = bytes(shelf.unseal(stored)[:]).split(b"\0", 2)
            return digest.decode(), decode_hints(data, token.decode() or None)
    return None
