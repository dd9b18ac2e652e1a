"""The operations that change what a container holds."""

import random
import tempfile
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from bcv import _codec, _history, _keys, _pages
from bcv._cleanup import CLOBBERED_KEY
from bcv._commit import commit, optional
from bcv._download import download
from bcv._errors import ConflictError, DamagedError, ExistsError, NotFoundError
from bcv._hints import Hints
from bcv._history import Mark
from bcv._kv import KeyValues
from bcv._manifest import (
    Layout,
    Manifest,
    emptied,
    find_layout,
    follows_emptying,
    has_database,
    live_blocks,
    require_layout,
    without_database,
)
from bcv._objects import Head, read_block, read_head, read_hints
from bcv._parallel import run_all
from bcv._publish import Draft, Progress, check_unchanged
from bcv._remote import Remote
from bcv._snapshot import SourceChanged, open_snapshot
from bcv._store import Expect
from bcv._times import now_ms


def create(remote: Remote, *, block_size: int, name_bytes: int, keep_existing: bool, requests: int) -> None:
    remote = remote.labelled("create")
    try:
        reply = remote.read(_keys.MANIFEST)
    except NotFoundError:
        reply = None
    if reply is None:
        remote.create()
        empty = _codec.encode(Manifest(block_size=block_size, name_bytes=name_bytes))
        # A collision is with our own resent request, or with a rival that has only just made the container.
        with suppress(ConflictError):
            remote.put(_keys.MANIFEST, empty, expect=Expect.NOTHING)
        with suppress(ConflictError):
            remote.put(_keys.KV, KeyValues(remote, None).to_bytes(), expect=Expect.NOTHING)
    elif not keep_existing:
        try:
            old = _codec.decode(reply.data)
        except DamagedError:
            remote.put(CLOBBERED_KEY, b"")
            # Clients notice change by database id, so start far above any that the lost manifest gave out.
            old = Manifest(block_size=block_size, name_bytes=name_bytes, _largest_id=random.randrange(1 << 24, 1 << 30))
        _clobber(remote, Head(old, reply.version, reply.data, reply.modified), block_size, name_bytes, requests)


def _clobber(remote: Remote, head: Head, block_size: int, name_bytes: int, requests: int) -> None:
    removed: list[Layout] = []
    empty = head.manifest

    def edit(newest: Head) -> Manifest:
        nonlocal empty
        removed[:] = [require_layout(newest.manifest, database.name) for database in newest.manifest.databases()]
        run_all(lambda layout: _record(remote, Mark.seen(layout, newest), layout), removed, requests)
        if newest.manifest.name_bytes != name_bytes:
            remote.put(CLOBBERED_KEY, b"")
        empty = emptied(newest.manifest, block_size=block_size, name_bytes=name_bytes, now_ms=now_ms())
        return empty

    # Emptying it a second time, after a lost reply, would take what others have stored since the first.
    commit(remote, head, edit, lambda newest: follows_emptying(newest.manifest, empty))
    run_all(lambda layout: _record(remote, Mark.deleted(layout), layout), removed, requests)
    remote.put(_keys.KV, KeyValues(remote, None).to_bytes())


def upload(
    remote: Remote,
    path: Path,
    name: str,
    *,
    replace: bool,
    requests: int,
    progress: Progress | None,
    after_version: int = 0,
) -> Layout:
    def attempt(*, copy: bool) -> Layout:
        with open_snapshot(path, copy=copy) as snapshot:
            head = read_head(remote)
            if not replace and has_database(head.manifest, name):
                raise ExistsError(f"{remote.location} already has a database named {name!r}; use replace to update it")
            count = -(-snapshot.size // head.manifest.block_size)
            draft = Draft(remote, head, name, snapshot, count=count, requests=requests)
            draft.send(range(count), progress)
            return draft.publish(clobber=replace, after_version=after_version)[1]

    try:
        return attempt(copy=False)
    except SourceChanged:
        return attempt(copy=True)


def delete(remote: Remote, head: Head, name: str, *, only: Layout | None = None) -> Head:
    """Remove a database. With `only`, that version must still be the current one."""
    removed = require_layout(head.manifest, name)

    def edit(newest: Head) -> Manifest | None:
        nonlocal removed
        current = find_layout(newest.manifest, name)
        if current is None:
            return None
        if only:
            check_unchanged(remote, name, only, current)
        elif current.id != removed.id:
            # Ours is gone, perhaps by a request whose reply was lost. This is somebody's new one.
            return None
        removed = current
        _record(remote, Mark.seen(removed, newest), removed)
        return without_database(newest.manifest, name, now_ms=now_ms())

    head = commit(remote, head, edit, lambda newest: not has_database(newest.manifest, name))
    successor = find_layout(head.manifest, name)
    # One that carries the version number on replaced ours: the name was never without a database.
    if not successor or successor.version <= removed.version:
        _record(remote, Mark.deleted(removed), removed)
    return head


def copy(remote: Remote, head: Head, source: Layout, target: str, *, requests: int, after_version: int = 0) -> Layout:
    """Store any version, current or old, as `target`. Blocks that have left use are sent again under new ids."""
    if (source.block_size, source.id_size) != (head.manifest.block_size, head.manifest.name_bytes):
        with tempfile.TemporaryDirectory(prefix="bcv-restore-") as folder:
            download(remote, source, Path(folder, "database"), requests=requests)
            return upload(
                remote,
                Path(folder, "database"),
                target,
                replace=True,
                requests=requests,
                progress=None,
                after_version=after_version,
            )
    hints = read_hints(remote, source.name)
    # They describe the current version, so they must stay until the manifest has changed.
    hints.stored_version = None
    content = _StoredContent(remote, source, hints, head.manifest)
    draft = Draft(remote, head, target, content, count=source.count, requests=requests, origin=source, hints=hints)
    is_current = find_layout(head.manifest, source.name) == source
    return draft.publish(clobber=True, copy_of=source.name if is_current else None, after_version=after_version)[1]


class _StoredContent:
    def __init__(self, remote: Remote, layout: Layout, hints: Hints, manifest: Manifest) -> None:
        self._remote, self._layout, self._hints = remote, layout, hints
        self._block = lru_cache(maxsize=2)(self._fetch)
        header = hints.page(layout.block_id(0), 0)
        if not header and layout.count and layout.block_id(0) not in live_blocks(manifest):
            header = self._block(0)
        # Without page 1 at hand the copy's hints get checksums only, rather than cost a download.
        self.page_size = (header and _pages.page_size(header)) or 0

    def read(self, offset: int, length: int) -> bytes:
        index, start = divmod(offset, self._layout.block_size)
        if index >= self._layout.count:
            return bytes(length)
        if length == self._hints.page_size and (page := self._hints.page(self._layout.block_id(index), start)):
            return page
        return self._block(index)[start : start + length]

    def _fetch(self, index: int) -> bytes:
        layout = self._layout
        return read_block(
            self._remote, layout.name, layout.block_id(index), layout.block_size, lambda: self._hints
        ).data


def _record(remote: Remote, mark: Mark, layout: Layout) -> None:
    with optional(f"record the history of {layout.name!r}"):
        _history.write_record(remote, mark, layout)
