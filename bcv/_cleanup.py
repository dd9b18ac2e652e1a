"""Removes unused blocks, safely beside writers.

The order is what keeps it safe. An orphan may belong to an upload in progress, so it goes on the delete list
first, by compare-and-swap: that upload's own write then fails, and it sends the block afresh. An entry leaves
the list only after its object is gone. A live block is never deleted, whatever the list says.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from bcv import _history, _keys
from bcv._commit import commit
from bcv._errors import DamagedError, NotFoundError
from bcv._history import Mark
from bcv._manifest import JULIAN_EPOCH_MS, ORPHAN, Manifest, live_blocks, with_delete_list
from bcv._objects import Head, read_head
from bcv._parallel import run_all
from bcv._publish import Progress, Tally
from bcv._remote import Remote
from bcv._store import Entry
from bcv._times import now_ms

CLOBBERED_KEY = _keys.SIDE + "clobbered"
"""Written before a `create` that cannot put the old blocks on the delete list. Its date stands in for theirs."""
_PROBES_LAST_SECONDS = 3600


@dataclass(frozen=True, kw_only=True)
class CleanupReport:
    """What cleanup removed, or on a dry run would remove."""

    blocks: int
    orphans: int
    """Those of `blocks` that no manifest ever named, such as the remains of an interrupted upload."""
    bytes: int
    versions: int
    """Old versions that can no longer be restored."""
    dry_run: bool


@dataclass(frozen=True)
class Grace:
    """The store dates its objects and clients date the delete list, so each is judged by its own clock."""

    seconds: float
    store_now: datetime
    client_now_ms: int

    def spares_object(self, entry: Entry | None) -> bool:
        if entry is None or not self.seconds:
            return False
        return entry.modified is None or (self.store_now - entry.modified).total_seconds() < self.seconds

    def spares_time(self, unix_ms: int) -> bool:
        return self.seconds > 0 and self.client_now_ms - unix_ms < self.seconds * 1000


@dataclass(frozen=True)
class Plan:
    unlisted_orphans: frozenset[bytes]
    orphans: frozenset[bytes]
    retired: frozenset[bytes]
    foreign: frozenset[bytes]
    """Orphans with ids of another size, left by a clobbering `create`. The delete list cannot hold them."""

    @property
    def doomed(self) -> frozenset[bytes]:
        return self.orphans | self.retired


def plan_cleanup(manifest: Manifest, stored: Mapping[bytes, Entry], grace: Grace, *, spare_orphans: bool) -> Plan:
    live = live_blocks(manifest)
    listed: dict[bytes, int] = {}
    for block_id, time in manifest.delete_list():
        listed[block_id] = max(time, listed.get(block_id, ORPHAN))
    unused = (stored.keys() | listed.keys()) - live
    retired = {b for b in unused if listed.get(b) and not grace.spares_time(listed[b] - JULIAN_EPOCH_MS)}
    orphans = {b for b in unused if not listed.get(b) and not grace.spares_object(stored.get(b))}
    if spare_orphans:
        orphans &= listed.keys()
    foreign = {block_id for block_id in orphans if len(block_id) != manifest.name_bytes}
    return Plan(
        unlisted_orphans=frozenset(orphans - foreign - listed.keys()),
        orphans=frozenset(orphans),
        retired=frozenset(retired),
        foreign=frozenset(foreign),
    )


class Cleanup:
    def __init__(self, remote: Remote, older_than: float, requests: int) -> None:
        self._remote = remote.labelled("clean up")
        self._requests = requests
        self.head = read_head(remote)
        self._grace = Grace(older_than, self.head.date or datetime.now(UTC), now_ms())
        self.entries = list(self._remote.list())
        self.stored = {block_id: e for e in self.entries if (block_id := _keys.parse_block_key(e.key))}
        self._marks = [mark for entry in self.entries if (mark := Mark.parse(entry.key))]

    def plan(self, manifest: Manifest) -> Plan:
        clobbered = manifest.name_bytes != self.head.manifest.name_bytes or any(
            entry.key == CLOBBERED_KEY and self._grace.spares_object(entry) for entry in self.entries
        )
        return plan_cleanup(manifest, self.stored, self._grace, spare_orphans=clobbered)

    def run(self, *, dry_run: bool, progress: Progress | None) -> CleanupReport:
        self._refuse_if_damaged()
        head = self.head if dry_run else commit(self._remote, self.head, self._list_orphans)
        plan = self.plan(head.manifest)
        # An orphan is ours to delete only once the stored list shows it.
        doomed = plan.doomed if dry_run else plan.doomed - plan.unlisted_orphans
        expired = self._expired_marks(head.manifest, doomed)
        really_were = _history.proven_digests(self._marks, head.manifest)
        if not dry_run:
            # History first: it must never offer a version that has lost a block.
            side_keys = [*(mark.key for mark in expired), *self._abandoned_keys(head.manifest, expired)]
            run_all(self._remote.delete, side_keys, self._requests)
            self._delete_blocks(doomed, head.manifest.block_size, progress)
            commit(self._remote, head, lambda newer: _without_entries(newer.manifest, doomed))
        return CleanupReport(
            blocks=len(doomed & self.stored.keys()),
            orphans=len(doomed & plan.orphans & self.stored.keys()),
            bytes=sum(self.stored[block_id].size for block_id in doomed & self.stored.keys()),
            versions=len({mark.digest for mark in expired if not mark.is_deletion} & really_were),
            dry_run=dry_run,
        )

    def _refuse_if_damaged(self) -> None:
        """What looks like garbage may be the only way back, as when an old manifest was copied over the true one."""
        if missing := live_blocks(self.head.manifest) - self.stored.keys():
            absent = (b for b in sorted(missing) if not self._remote.exists(_keys.block_key(b)))
            for block_id in absent:
                if block_id in live_blocks(read_head(self._remote).manifest):
                    raise DamagedError(
                        f"block {_keys.block_key(block_id)} is in use but missing from {self._remote.location}, so "
                        "nothing was removed; run verify, then restore or delete the damaged database"
                    )

    def _list_orphans(self, head: Head) -> Manifest | None:
        plan = self.plan(head.manifest)
        added = [(block_id, ORPHAN) for block_id in sorted(plan.unlisted_orphans)]
        # Foreign blocks need the write too: it proves that they are not those of a manifest newer than ours.
        return with_delete_list(head.manifest, head.manifest.delete_list() + added) if added or plan.foreign else None

    def _delete_blocks(self, doomed: frozenset[bytes], block_size: int, progress: Progress | None) -> None:
        already_gone = {block_id for block_id, _ in self.head.manifest.delete_list()} - self.stored.keys()
        remaining = sorted(doomed - already_gone)
        tally = Tally(progress, len(remaining) * block_size)

        def delete(block_id: bytes) -> None:
            self._remote.delete(_keys.block_key(block_id))
            tally.add(block_size)

        run_all(delete, remaining, self._requests)

    def _expired_marks(self, manifest: Manifest, doomed: frozenset[bytes]) -> list[Mark]:
        current = {(_keys.name_hash(d.name), d.id, d.version) for d in manifest.databases()}
        old = [m for m in self._marks if not self._grace.spares_time(m.time_ms)]
        candidates = [m for m in old if not m.is_deletion and (m.name_hash, m.id, m.version) not in current]

        def is_expired(mark: Mark) -> bool:
            try:
                block_ids = _history.read_record(self._remote, mark).block_ids()
            except (NotFoundError, DamagedError):
                return True
            absent = (b for b in block_ids if b not in self.stored and not self._remote.exists(_keys.block_key(b)))
            return not doomed.isdisjoint(block_ids) or any(absent)

        verdicts = run_all(is_expired, candidates, self._requests)
        expired = {mark for mark, verdict in zip(candidates, verdicts, strict=True) if verdict}
        with_versions = {m.name_hash for m in self._marks if not m.is_deletion and m not in expired}
        return sorted(expired | {m for m in old if m.is_deletion and m.name_hash not in with_versions})

    def _abandoned_keys(self, manifest: Manifest, expired: list[Mark]) -> list[str]:
        wanted = {_keys.name_hash(database.name) for database in manifest.databases()}
        wanted |= {mark.name_hash for mark in set(self._marks) - set(expired)}
        probes = Grace(_PROBES_LAST_SECONDS, self._grace.store_now, 0)
        return [
            entry.key
            for entry in self.entries
            if (entry.key.startswith(_keys.PROBES) and not probes.spares_object(entry))
            or (
                entry.key.startswith(_keys.HINTS)
                and entry.key.removeprefix(_keys.HINTS) not in wanted
                and not self._grace.spares_object(entry)
            )
        ]


def _without_entries(manifest: Manifest, deleted: frozenset[bytes]) -> Manifest | None:
    entries = manifest.delete_list()
    kept = [entry for entry in entries if entry[0] not in deleted and entry[0] not in live_blocks(manifest)]
    return with_delete_list(manifest, kept) if len(kept) < len(entries) else None
