"""Stores a new version of a database: blocks first, the manifest last, and side objects beside the manifest.

A crash at any point leaves spare blocks, never a manifest with holes.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

from bcv import _history, _keys
from bcv._commit import commit, optional
from bcv._errors import AuthError, ConflictError, Error, ExistsError
from bcv._hint_builder import HintBuilder
from bcv._hints import Hints, hints_key
from bcv._history import Mark
from bcv._manifest import MD5_ID_SIZE, Layout, Manifest, find_layout, live_blocks, published_blocks, with_database
from bcv._objects import Head, md5
from bcv._parallel import in_background, run_all, transfers_at_once
from bcv._remote import Remote
from bcv._store import Expect
from bcv._times import now_ms

Progress: TypeAlias = Callable[[int, int], object]
"""Called with the bytes done and the bytes in all, one call at a time, from any thread."""

_LIST_RATHER_THAN_ASK = 64


class Content(Protocol):
    """The bytes of the version being stored. They must not change meanwhile."""

    page_size: int

    def read(self, offset: int, length: int) -> bytes:
        """Exactly `length` bytes, zeros past the end."""


@dataclass(frozen=True)
class Attempt:
    """A version that we tried to store, with what it takes to recognise it later."""

    layout: Layout
    witness: bytes | None
    """A block that only this upload could have put in a manifest."""

    def landed(self, remote: Remote, manifest: Manifest) -> bool:
        """Whether the write took effect, even if others have built on it since."""
        current = find_layout(manifest, self.layout.name)
        if current == self.layout:
            return True
        if current and current.id == self.layout.id and current.version <= self.layout.version:
            return False
        if self.witness in published_blocks(manifest):
            return True
        # Any other failure leaves the outcome unknown, which must not be reported as a conflict.
        with suppress(AuthError):
            return any(mark.parent == self.layout.digest for mark in _history.list_marks(remote, self.layout.name))
        return False


class Tally:
    """Adds up progress from many threads."""

    def __init__(self, progress: Progress | None, total: int) -> None:
        self._progress, self._total, self._done = progress, total, 0
        self._lock = threading.Lock()
        self.add(0)

    def add(self, amount: int) -> None:
        if self._progress:
            with self._lock:
                self._done = min(self._total, self._done + amount)
                self._progress(self._done, self._total)


class Draft:
    """A version of `name` on its way into the container. It starts as the blocks of `origin`."""

    def __init__(
        self,
        remote: Remote,
        head: Head,
        name: str,
        content: Content,
        *,
        count: int,
        requests: int,
        origin: Layout | None = None,
        hints: Hints | None = None,
    ) -> None:
        self._remote = remote.labelled(f"upload {name}")
        self._head = head
        self._name = name
        self._content = content
        self._origin = origin
        self._block_size, self._id_size = head.manifest.block_size, head.manifest.name_bytes
        self._workers = transfers_at_once(requests, self._block_size)
        inherited = origin.block_ids() if origin else []
        self.block_ids = inherited[:count] + [b""] * (count - len(inherited))
        self.hints = self._earlier_hints = hints or Hints()
        self._origin_is_ours = all(block_id in self.hints.sections for block_id in inherited)
        self._hint_builder = HintBuilder(
            self.hints, inherited, block_size=self._block_size, page_size=content.page_size, count=count
        )
        self._stored_hints = self.hints.stored_version if origin and origin.name == name else None
        self._hints_are_current = False
        self._sent: set[bytes] = set()
        self._resent_as: dict[bytes, bytes] = {}
        self._by_md5 = self._shareable(head.manifest)
        self._attempts: list[Attempt] = []
        self._before: Layout | None = None
        self._records: list[Mark] = []
        self._side_work: list[Future[None]] = []
        self.on_block: Callable[[bytes, bytes, int], None] | None = None
        """Told the id, content and CRC-32 of each block that is sent."""

    def send(
        self, indices: Sequence[int], progress: Progress | None = None, same: Callable[[int, bytes], bool] | None = None
    ) -> None:
        """Store the blocks at `indices`, but for those that `same` finds unchanged."""
        tally = Tally(progress, len(indices) * self._block_size)
        # On a server of unknown make, test conditional writes while the blocks travel.
        probe = in_background(self._remote.require_conditions)

        def send_one(index: int) -> None:
            if probe.done():
                probe.result()
            data = self._content.read(index * self._block_size, self._block_size)
            if not (same and same(index, data)):
                self._send_block(index, data)
            tally.add(len(data))

        run_all(send_one, indices, self._workers)
        # Only now: with MD5 ids, other positions may have taken a block's first id while it travelled.
        self.block_ids[:] = [self._resent_as.get(block_id, block_id) for block_id in self.block_ids]
        probe.result()

    def _send_block(self, index: int, data: bytes) -> None:
        digest = md5(data) if self._id_size >= MD5_ID_SIZE else b""
        fresh_id = self._new_id(digest)
        block_id = self.block_ids[index] = self._by_md5.setdefault(digest, fresh_id) if digest else fresh_id

        def keep() -> int:
            crc = self._hint_builder.add(index, data).crc
            if self.on_block:
                self.on_block(block_id, data, crc)
            return crc

        if block_id != fresh_id:
            keep()
            return
        # The checksums and the cache's copy are made while the request waits on the network.
        keeping = in_background(keep)
        try:
            stored_id = self._put_block(block_id, digest, data)
        finally:
            crc = keeping.result()
        self._sent.add(stored_id)
        if stored_id != block_id:
            self._resent_as[block_id] = stored_id
            if self.on_block:
                self.on_block(stored_id, data, crc)

    def _put_block(self, first_id: bytes, digest: bytes, data: bytes) -> bytes:
        """A resend takes a new id. The old could bring back a block that one cleanup has deleted and taken off
        the list, and that a second is still about to delete.
        """
        tried: list[bytes] = []

        def new_key() -> str:
            tried.append(self._new_id(digest) if tried else first_id)
            return _keys.block_key(tried[-1])

        self._remote.put_once(new_key, data)
        return tried[-1]

    def _new_id(self, digest: bytes) -> bytes:
        return digest + os.urandom(self._id_size - len(digest))

    def publish(
        self,
        *,
        base: Layout | None = None,
        clobber: bool = False,
        copy_of: str | None = None,
        after_version: int = 0,
        on_attempt: Callable[[Attempt], None] | None = None,
    ) -> tuple[Head, Layout]:
        """Put the version in the manifest, in place of `base`, or with `clobber` of whatever has the name."""

        def edit(head: Head) -> Manifest:
            current = find_layout(head.manifest, self._name)
            if not clobber:
                check_unchanged(self._remote, self._name, base, current)
            self._confirm_blocks(head)
            manifest = with_database(
                head.manifest,
                self._name,
                self.block_ids,
                now_ms=now_ms(),
                new_id=clobber,
                copy_of=copy_of,
                after_version=after_version,
            )
            layout = find_layout(manifest, self._name)
            assert layout is not None
            if not self._attempts or self._attempts[-1].layout != layout:
                witness = next((block_id for block_id in self.block_ids if block_id in self._sent), None)
                self._attempts.append(Attempt(layout, witness))
                if on_attempt:
                    on_attempt(self._attempts[-1])
                self._start_side_work(head, layout, current, unrecorded=clobber or not self._origin_is_ours)
            self._head, self._before = head, current
            return manifest

        def landed(head: Head) -> bool:
            attempt = self._attempts[-1]
            if find_layout(head.manifest, self._name) == self._before:
                # A name that is absent again may have been ours meanwhile, and been deleted since.
                if self._before:
                    return False
                if attempt.witness:
                    return attempt.witness in published_blocks(head.manifest)
            return attempt.landed(self._remote, head.manifest)

        try:
            head = commit(self._remote, self._head, edit, landed)
        except (ConflictError, ExistsError):
            self._finish_side_work(keep=None)
            self._put_back_hints()
            raise
        except Exception:
            # The outcome may be unknown, so the records stay. But nothing may read the content after we return.
            self._wait_for_side_work()
            raise
        layout = self._attempts[-1].layout
        self._finish_side_work(keep=layout.digest)
        if not self._hints_are_current:
            self._write_hints(Expect.ANYTHING)
        return head, layout

    def _shareable(self, manifest: Manifest) -> dict[bytes, bytes]:
        if self._id_size < MD5_ID_SIZE:
            return {}
        # The C tool can list a live block for deletion, and its cleanup would take it.
        doomed = {block_id for block_id, _ in manifest.delete_list()}
        return {block_id[:16]: block_id for block_id in live_blocks(manifest) - doomed}

    def _confirm_blocks(self, head: Head) -> None:
        """Send afresh, under a new id, each block that cleanup has taken or may take.

        Cleanup changes the manifest before it deletes, so what is checked here holds if our write succeeds.
        """
        manifest = head.manifest
        if (manifest.block_size, manifest.name_bytes) != (self._block_size, self._id_size):
            raise ConflictError(f"{self._remote.location} was created anew while {self._name!r} was being uploaded")
        if head is not self._head and self._sent:
            self._sent -= {block_id for block_id, _ in manifest.delete_list()}
            self._sent = self._existing(self._sent)
        usable = self._sent | live_blocks(manifest)
        if lost := [index for index, block_id in enumerate(self.block_ids) if block_id not in usable]:
            # The hints under construction read the ids that are about to change.
            self._wait_for_side_work()
            self._by_md5 = self._shareable(manifest)
            self.send(lost)

    def _existing(self, block_ids: set[bytes]) -> set[bytes]:
        if len(block_ids) > _LIST_RATHER_THAN_ASK:
            return block_ids & {_keys.parse_block_key(entry.key) for entry in self._remote.list()}
        ordered = list(block_ids)
        found = run_all(lambda block_id: self._remote.exists(_keys.block_key(block_id)), ordered, 16)
        return {block_id for block_id, exists in zip(ordered, found, strict=True) if exists}

    def _start_side_work(self, head: Head, layout: Layout, replaced: Layout | None, *, unrecorded: bool) -> None:
        def record(mark: Mark, recorded: Layout) -> None:
            with optional(f"record the history of {self._name!r}"):
                _history.write_record(self._remote, mark, recorded)

        readable = True

        def read_page(offset: int, length: int) -> bytes | None:
            # The blocks are sent and the manifest is on its way: a source that fails now costs only hinted pages.
            nonlocal readable
            try:
                return self._content.read(offset, length) if readable else None
            except Error:
                readable = False
                return None

        def hint() -> None:
            self.hints = self._hint_builder.build(layout.block_ids(), read_page)
            # On a condition, so that the loser of a conflict does not replace the winner's.
            self._write_hints(self._stored_hints or Expect.NOTHING)

        self._wait_for_side_work()
        self._records.append(mark := Mark.written(layout, replaced, self._attempts[-1].witness))
        self._side_work = [in_background(hint), in_background(lambda: record(mark, layout))]
        if replaced and unrecorded:
            self._side_work.append(in_background(lambda: record(Mark.seen(replaced, head), replaced)))

    def _write_hints(self, expect: str | Expect) -> None:
        self._hints_are_current = False
        with optional(f"store the hints of {self._name!r}"), suppress(ConflictError):
            self._stored_hints = self._remote.put(hints_key(self._name), self.hints.encode(), expect=expect)
            self.hints = replace(self.hints, stored_version=self._stored_hints)
            self._hints_are_current = True

    def _put_back_hints(self) -> None:
        """After a conflict: the hints that ours replaced may have been the winner's, read since it won."""
        if self._hints_are_current and self._earlier_hints.stored_version and self._stored_hints:
            self.hints = self._earlier_hints
            self._write_hints(self._stored_hints)

    def _wait_for_side_work(self) -> None:
        for work in self._side_work:
            work.result()

    def _finish_side_work(self, keep: str | None) -> None:
        self._wait_for_side_work()
        for mark in self._records:
            if mark.digest != keep:
                with optional("remove the record of a write that lost"):
                    self._remote.delete(mark.key)


def check_unchanged(remote: Remote, name: str, base: Layout | None, current: Layout | None) -> None:
    if current == base:
        return
    if base is None:
        raise ExistsError(f"{remote.location} already has a database named {name!r}")
    raise ConflictError(f"{name!r} in {remote.location} was {'changed' if current else 'deleted'} by another client")
