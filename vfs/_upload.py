"""Sends one database's local changes: its changed pages, laid over the blocks that they belong to."""

from collections.abc import Callable
from contextlib import ExitStack, suppress

from bcv import _pages
from bcv._errors import ConflictError, ExpiredError
from bcv._objects import Head
from bcv._publish import Draft
from bcv._remote import Remote
from bcv.vfs._database import Database
from bcv.vfs._fetcher import Fetcher
from bcv.vfs._reader import Caller
from bcv.vfs._state import Kind
from bcv.vfs._supplier import Order, Tuning
from bcv.vfs._version import Frozen, Version


def send_changes(
    database: Database,
    remote: Remote,
    head: Head,
    fetcher: Fetcher,
    client: str,
    deadline: float,
    learn: Callable[[Head], object],
) -> None:
    """`learn` is told the manifest that holds the changes. Commits go on into the WAL meanwhile."""
    with database.frozen(deadline) as version, ExitStack() as stack:
        local = database.local
        if local.kind is Kind.STORED and not version.overlay.sectors:
            return
        origin, size = local.origin, local.block_size
        if size != head.manifest.block_size or (origin and origin.id_size != head.manifest.name_bytes):
            raise ConflictError("the container was created anew, with other sizes")
        hints = fetcher.hints(Order.of(origin, client, Tuning())) if origin else None
        content = Frozen(version, client)
        stack.callback(content.thaw)
        count = -(-content.size // size)
        draft = Draft(
            remote,
            head,
            local.name,
            content,
            count=count,
            requests=fetcher.requests,
            origin=origin,
            hints=hints.result() if hints else None,
        )
        draft.on_block = fetcher.keep_block
        caller = Caller(client, in_bulk=True)
        draft.send(
            _changed_blocks(version, content.size, count, client),
            same=lambda index, data: _is_unchanged(version, index, data, content.size, caller),
        )
        if local.base and draft.block_ids == local.base.block_ids():
            database.uploaded_as(local.base)
            return
        head, layout = draft.publish(
            base=local.base,
            copy_of=origin.name if origin and local.kind is Kind.COPIED else None,
            on_attempt=database.note_attempt,
        )
        fetcher.keep_hints(local.name, layout.digest, draft.hints)
        # The manifest first: a clean database follows the one we know, which must not be older than its upload.
        learn(head)
        database.uploaded_as(layout)


def _changed_blocks(version: Version, size: int, count: int, client: str) -> list[int]:
    reader = version.reader
    changed = {index for index in version.overlay.sectors if index < count}
    changed.update(range(reader.count if reader else 0, count))
    if reader and count - 1 not in changed and size % version.block_size and version.overlay.sectors.get(0, 0) & 1:
        old_size = None
        with suppress(ExpiredError):
            old_size = _pages.stated_size(bytes(reader.read(0, 0, _pages.HEADER_SIZE, Caller(client))))
        if old_size != size:
            # It has shrunk, and what was cut from its last block must become zeros.
            changed.add(count - 1)
    return sorted(changed)


def _is_unchanged(version: Version, index: int, data: bytes, size: int, caller: Caller) -> bool:
    reader, start = version.reader, index * version.block_size
    if reader is None or index >= reader.count:
        return False
    runs = list(version.overlay.runs(start, min(len(data), size - start)))
    if sum(length for _, length in runs) == min(len(data), size - start):
        # Its old content was not needed to build it, and is not worth a download.
        return False
    pages_match = all(
        data[at - start : at - start + length] == bytes(reader.read(index, at - start, length, caller))
        for at, length in runs
    )
    return pages_match and data == bytes(reader.read(index, 0, len(data), caller))
