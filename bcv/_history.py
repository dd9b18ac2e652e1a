"""History: a side object for each uploaded version. Its key says when and what; its body is the block list.

A record is written beside the manifest, not after it, so it may describe a write that lost. It counts only
if the manifest holds that version, or some record names it as its parent, which its writer saw in a manifest,
or the manifest knows its witness: a block that only that upload sent.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Self

from bcv import _codec, _keys
from bcv._errors import DamagedError, ExpiredError, NotFoundError
from bcv._manifest import Layout, Manifest, find_layout, live_blocks, published_blocks
from bcv._objects import Head
from bcv._remote import Remote
from bcv._times import now_ms

NO_DIGEST = "0" * 16
_EPOCH = datetime.fromtimestamp(0, UTC)
_KEY = re.compile(
    re.escape(_keys.HISTORY)
    + r"([0-9a-f]{32})/(\d{1,10})-(\d{1,10})-(\d{1,14})-(\w{16})-(\w{16})-(\d{1,20})(?:-((?:[0-9a-f]{2}){12,32}))?",
    re.ASCII,
)


@dataclass(frozen=True, kw_only=True)
class Revision:
    """One version of a database."""

    version: int
    time: datetime
    changed_bytes: int | None
    """The size of the blocks that differ from the version before. None if another tool wrote this one."""
    current: bool


@dataclass(frozen=True, order=True)
class Mark:
    """What a record's key says."""

    name_hash: str
    id: int
    version: int
    time_ms: int
    digest: str
    parent: str
    changed_bytes: int
    witness: bytes = b""

    @classmethod
    def written(cls, layout: Layout, replaces: Layout | None, witness: bytes | None) -> Self:
        before = set(replaces.block_ids()) if replaces else set()
        changed = sum(block_id not in before for block_id in layout.block_ids()) * layout.block_size
        parent = replaces.digest if replaces else NO_DIGEST
        name_hash = _keys.name_hash(layout.name)
        return cls(name_hash, layout.id, layout.version, now_ms(), layout.digest, parent, changed, witness or b"")

    @classmethod
    def seen(cls, layout: Layout, head: Head) -> Self:
        """For a version that may have no record, found in `head`. It vouches for itself."""
        time_ms = int(head.modified.timestamp() * 1000) if head.modified else now_ms()
        return cls(_keys.name_hash(layout.name), layout.id, layout.version, time_ms, layout.digest, layout.digest, 0)

    @classmethod
    def deleted(cls, layout: Layout) -> Self:
        return cls(_keys.name_hash(layout.name), layout.id, layout.version + 1, now_ms(), NO_DIGEST, layout.digest, 0)

    @classmethod
    def parse(cls, key: str) -> Self | None:
        if not (found := _KEY.fullmatch(key)):
            return None
        witness = bytes.fromhex(found[8] or "")
        mark = cls(found[1], int(found[2]), int(found[3]), int(found[4]), found[5], found[6], int(found[7]), witness)
        return mark if mark.key == key else None

    @property
    def key(self) -> str:
        fields = (self.id, self.version, self.time_ms, self.digest, self.parent, self.changed_bytes)
        tail = f"-{self.witness.hex()}" if self.witness else ""
        return f"{_keys.HISTORY}{self.name_hash}/{'-'.join(map(str, fields))}{tail}"

    @property
    def time(self) -> datetime:
        return _EPOCH + timedelta(milliseconds=self.time_ms)

    @property
    def is_deletion(self) -> bool:
        return self.digest == NO_DIGEST

    @property
    def is_sighting(self) -> bool:
        return self.digest == self.parent


def proven_digests(marks: Sequence[Mark], manifest: Manifest) -> set[str]:
    # The attempts of one upload share a witness, and only the last can have won.
    last_attempts = {mark.witness: mark.digest for mark in sorted(marks)}
    witnessed = {last_attempts[witness] for witness in last_attempts.keys() & published_blocks(manifest)}
    return witnessed | {mark.parent for mark in marks}


def timeline(marks: Iterable[Mark], current: Mark | None, manifest: Manifest) -> list[Mark]:
    """The versions that really were, and the deletions, oldest first."""
    marks = [*marks, current] if current else list(marks)
    vouched_for = proven_digests(marks, manifest)
    best: dict[tuple[int, int, str], Mark] = {}
    # The writer's own record knows the time; of mere sightings, the first is the closest.
    for mark in sorted(marks, key=lambda m: (m.is_sighting, m.time_ms if m.is_sighting else -m.time_ms)):
        if mark.is_deletion or mark.digest in vouched_for:
            best.setdefault((mark.id, mark.version, mark.digest), mark)
    return sorted(best.values())


def choose(line: list[Mark], name: str, at: int | datetime, current: Layout | None) -> Mark:
    """The version that `at` names. A time that falls where the records have a gap is refused, not guessed at."""
    versions = [mark for mark in line if not mark.is_deletion]
    if not versions:
        raise NotFoundError(f"there is no database named {name!r}, and no history of one: cleanup may have pruned it")
    if isinstance(at, int):
        if matches := [mark for mark in versions if mark.version == at]:
            return matches[-1]
        newest = max(mark.version for mark in versions)
        if not 1 <= at <= newest:
            raise NotFoundError(f"{name!r} has no version {at}; its newest is {newest}")
        raise ExpiredError(f"version {at} of {name!r} has expired: cleanup pruned it, or another tool wrote it")
    when = at.isoformat(timespec="seconds")
    position = max((position for position, mark in enumerate(line) if mark.time <= at), default=None)
    if position is None:
        oldest = f"its oldest version is {versions[0].version}, of {versions[0].time.isoformat(timespec='seconds')}"
        if line[0].parent == NO_DIGEST:
            raise NotFoundError(f"{name!r} did not exist at {when}; {oldest}")
        raise ExpiredError(f"the version of {name!r} at {when} has expired; {oldest}")
    mark, later = line[position], line[position + 1 :]
    if mark.is_deletion:
        if later and later[0].parent != NO_DIGEST and not later[0].is_deletion:
            raise ExpiredError(f"the version of {name!r} at {when}, if it had one, has expired")
        raise NotFoundError(f"{name!r} did not exist at {when}: it was deleted at {mark.time.isoformat()}")
    # Only the record of what replaced a version says until when that version held.
    end_is_known = any(successor.parent == mark.digest for successor in later)
    if not (end_is_known or at == mark.time or (current and current.digest == mark.digest)):
        raise ExpiredError(
            f"the version of {name!r} at {when} is not known: it has expired, or another tool wrote it; "
            f"the last one known before then is version {mark.version}"
        )
    return mark


def write_record(remote: Remote, mark: Mark, layout: Layout) -> None:
    remote.labelled(f"record the history of {layout.name}").put(
        mark.key, b"" if mark.is_deletion else _codec.encode_layout(layout)
    )


def read_record(remote: Remote, mark: Mark) -> Layout:
    layout = _codec.decode_layout(remote.read(mark.key).data)
    if layout.digest != mark.digest:
        raise DamagedError(f"the history record {remote.url(mark.key)} is damaged")
    return layout


def list_marks(remote: Remote, name: str) -> list[Mark]:
    entries = remote.labelled(f"list the history of {name}").list(f"{_keys.HISTORY}{_keys.name_hash(name)}/")
    return [mark for entry in entries if (mark := Mark.parse(entry.key))]


def _read_timeline(remote: Remote, head: Head, name: str) -> list[Mark]:
    current = find_layout(head.manifest, name)
    return timeline(list_marks(remote, name), Mark.seen(current, head) if current else None, head.manifest)


def highest_version(remote: Remote, head: Head, name: str) -> int:
    """The highest number that names a version of `name`, even one from before it was deleted; or 0."""
    return max((mark.version for mark in _read_timeline(remote, head, name) if not mark.is_deletion), default=0)


def revisions(remote: Remote, head: Head, name: str) -> list[Revision]:
    current = find_layout(head.manifest, name)
    line = [mark for mark in _read_timeline(remote, head, name) if not mark.is_deletion]
    if not line:
        raise NotFoundError(f"there is no database named {name!r} in {remote.location}, and no history of one")
    return [
        Revision(
            version=mark.version,
            time=mark.time,
            changed_bytes=None if mark.is_sighting else mark.changed_bytes,
            current=current is not None and mark.digest == current.digest,
        )
        for mark in line
    ]


def layout_at(remote: Remote, head: Head, name: str, at: int | datetime) -> Layout:
    current = find_layout(head.manifest, name)
    if current and current.version == at:
        return current
    mark = choose(_read_timeline(remote, head, name), name, at, current)
    if current and mark.digest == current.digest:
        return current
    expired = ExpiredError(f"version {mark.version} of {name!r} has expired: cleanup has removed its blocks")
    try:
        layout = read_record(remote, mark)
    except NotFoundError:
        raise expired from None
    kept = live_blocks(head.manifest) | {block_id for block_id, _ in head.manifest.delete_list()}
    # A clobbering `create` can leave blocks that the manifest does not list, so ask before giving up.
    unlisted = next((block_id for block_id in layout.block_ids() if block_id not in kept), None)
    if unlisted and not remote.exists(_keys.block_key(unlisted)):
        raise expired
    return replace(layout, name=name)
