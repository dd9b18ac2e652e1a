"""Looks a container over without changing it: `verify` and `stats`."""

import tempfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import apsw

from bcv import _keys
from bcv._cleanup import Cleanup
from bcv._download import download
from bcv._errors import DamagedError, ExpiredError
from bcv._kv import KeyValues
from bcv._manifest import Layout, find_layout, live_blocks, require_layout
from bcv._objects import read_block, read_head, read_hints
from bcv._parallel import run_all, transfers_at_once
from bcv._publish import Progress, Tally
from bcv._remote import Remote

_PROBLEMS_IN_MESSAGE = 5
_MOST_RESTARTS = 5


@dataclass(frozen=True, kw_only=True)
class VerifyReport:
    """What was found to be in order."""

    databases: int
    blocks: int
    without_checksum: int
    """Blocks of which only the presence and the size could be checked."""


@dataclass(frozen=True, kw_only=True)
class ContainerStats:
    block_size: int
    name_bytes: int
    databases: int
    database_bytes: int
    """The databases' sizes added up, in whole blocks."""
    live_bytes: int
    """The blocks that they use, each counted once."""
    shared_bytes: int
    """What sharing saves: `database_bytes` less `live_bytes`."""
    unused_bytes: int
    reclaimable_bytes: int
    """The part of `unused_bytes` that is past the grace period."""
    side_bytes: int
    """The manifest, bcv_kv, hints, history and blobs."""


def verify(remote: Remote, *, integrity_check: bool, requests: int, progress: Progress | None) -> VerifyReport:
    remote = remote.labelled("verify")
    manifest = read_head(remote).manifest
    tally = Tally(progress, len(live_blocks(manifest)) * manifest.block_size)
    verdicts: dict[bytes, bool | DamagedError] = {}

    def check(layout: Layout, restarts: int = 0) -> list[str]:
        block_ids = list(dict.fromkeys(layout.block_ids()))
        shared = [block_id for block_id in block_ids if isinstance(verdicts.get(block_id), DamagedError)]
        unseen = [block_id for block_id in block_ids if block_id not in verdicts]
        try:
            verdicts.update(_check_blocks(remote, layout, unseen, requests, tally))
            faults = [str(verdicts[block_id]) for block_id in unseen if isinstance(verdicts[block_id], DamagedError)]
            faults += [f"{layout.name!r} shares the damaged block {_keys.block_key(block_id)}" for block_id in shared]
            return faults or (_check_integrity(remote, layout, requests) if integrity_check else [])
        except ExpiredError:
            # A writer and a cleanup have overtaken us, which is no damage.
            if restarts == _MOST_RESTARTS:
                raise
            newer = find_layout(read_head(remote).manifest, layout.name)
            return check(newer, restarts + 1) if newer else []

    problems = [fault for database in manifest.databases() for fault in check(require_layout(manifest, database.name))]
    try:
        KeyValues.read(remote)
    except DamagedError as error:
        problems.append(str(error))
    if problems:
        more = len(problems) - _PROBLEMS_IN_MESSAGE
        damage = DamagedError("; ".join(problems[:_PROBLEMS_IN_MESSAGE]) + (f"; and {more} more" if more > 0 else ""))
        damage.problems = tuple(problems)
        raise damage
    unchecked = sum(verdict is False for verdict in verdicts.values())
    return VerifyReport(databases=len(manifest.databases()), blocks=len(verdicts), without_checksum=unchecked)


def _check_blocks(
    remote: Remote, layout: Layout, block_ids: list[bytes], requests: int, tally: Tally
) -> dict[bytes, bool | DamagedError]:
    if not block_ids:
        return {}
    hints = read_hints(remote, layout.name)

    def check(block_id: bytes) -> bool | DamagedError:
        try:
            return read_block(
                remote, layout.name, block_id, layout.block_size, lambda: hints, every_checksum=True
            ).checked
        except DamagedError as error:
            return DamagedError(str(error))
        finally:
            tally.add(layout.block_size)

    return dict(zip(block_ids, run_all(check, block_ids, transfers_at_once(requests, layout.block_size)), strict=True))


def _check_integrity(remote: Remote, layout: Layout, requests: int) -> list[str]:
    with tempfile.TemporaryDirectory(prefix="bcv-verify-") as folder:
        path = Path(folder, "database")
        try:
            download(remote, layout, path, requests=requests)
            with closing(apsw.Connection(str(path))) as db:
                lines = [" ".join(str(line).split()) for (line,) in db.execute("PRAGMA integrity_check")]
        except (apsw.CorruptError, apsw.NotADBError, apsw.SQLError) as error:
            lines = [str(error)]
    return [] if lines == ["ok"] else [f"{layout.name!r} fails integrity_check: {line}" for line in lines]


def stats(remote: Remote, older_than: float) -> ContainerStats:
    survey = Cleanup(remote, older_than, requests=1)
    manifest = survey.head.manifest
    live, doomed = live_blocks(manifest), survey.plan(manifest).doomed
    database_bytes = sum(database.blocks for database in manifest.databases()) * manifest.block_size
    ours = sum(entry.size for entry in survey.entries if _keys.is_ours(entry.key))
    return ContainerStats(
        block_size=manifest.block_size,
        name_bytes=manifest.name_bytes,
        databases=len(manifest.databases()),
        database_bytes=database_bytes,
        live_bytes=len(live) * manifest.block_size,
        shared_bytes=database_bytes - len(live) * manifest.block_size,
        unused_bytes=sum(entry.size for block_id, entry in survey.stored.items() if block_id not in live),
        reclaimable_bytes=sum(entry.size for block_id, entry in survey.stored.items() if block_id in doomed),
        side_bytes=ours - sum(entry.size for entry in survey.stored.values()),
    )
