"""The objects of one blob store.

A chunk's key holds its hash and the id of the upload that wrote it. No other upload writes that key, so deleting
a condemned chunk, however late, cannot remove a newer copy of the same bytes.
"""

import hashlib
import re
from datetime import UTC, datetime
from typing import NamedTuple

import bcv


class Chunk(NamedTuple):
    sha256: str
    upload: str
    size: int

    @property
    def name(self) -> str:
        return f"{self.sha256}-{self.upload}"


class Chunks:
    def __init__(self, container: bcv.Container, store_name: str, requests: int) -> None:
        self.objects = container.store
        self.requests = requests
        self.prefix = f"_bcv/blobs/{_folder(store_name)}/"

    def key(self, chunk: Chunk) -> str:
        return f"{self.prefix}chunks/{chunk.name}"

    def write(self, chunk: Chunk, data: bytes) -> None:
        self.objects.put(self.key(chunk), data)

    def read(self, chunk: Chunk) -> bytes:
        data = self._fetch(chunk)
        if data is None or hashlib.sha256(data).hexdigest() != chunk.sha256:
            raise bcv.DamagedError(f"chunk {self.key(chunk)} {'is missing' if data is None else 'fails its checksum'}")
        return data

    def read_if_sound(self, chunk: Chunk) -> bytes | None:
        try:
            return self.read(chunk)
        except bcv.DamagedError:
            return None

    def holds(self, chunk: Chunk, data: bytes) -> bool:
        return self._fetch(chunk) == data

    def delete(self, chunk: Chunk) -> None:
        self.objects.delete(self.key(chunk))

    def all_keys(self) -> list[str]:
        return [entry.key for entry in self.objects.list(self.prefix)]

    def stored(self) -> dict[Chunk, datetime | None]:
        """Every chunk object, with the time it was written."""
        prefix = f"{self.prefix}chunks/"
        return {
            Chunk(found[1], found[2], entry.size): entry.modified
            for entry in self.objects.list(prefix)
            if (found := re.fullmatch(r"([0-9a-f]{64})-([0-9a-f]{24})", entry.key.removeprefix(prefix)))
        }

    def now(self) -> datetime:
        """By the store's clock, which dates its objects."""
        reply = self.objects.get("manifest.bcv", span=range(1))
        return (reply and reply.date) or datetime.now(UTC)

    def _fetch(self, chunk: Chunk) -> bytes | None:
        try:
            reply = self.objects.get(self.key(chunk))
        except (bcv.NotFoundError, bcv.DamagedError) as error:
            return None if isinstance(error, bcv.NotFoundError) else b""
        return reply.data if reply else None


def _folder(store_name: str) -> str:
    """Two names must not share a folder, even on a disk that ignores case or normalises Unicode."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]*", store_name):
        return store_name
    return "_" + hashlib.sha256(store_name.encode()).hexdigest()[:32]
