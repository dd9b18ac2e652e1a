"""The content of the read-only tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from bcv._errors import InputError
from bcv._manifest import Layout, find_layout, live_blocks
from bcv._requests import RequestLog
from bcv.vfs._backend import Row
from bcv.vfs._cache import Cache
from bcv.vfs._mount import LocalMount
from bcv.vfs._state import Kind

Activity = Mapping[str, Sequence[int]]


@dataclass(frozen=True)
class _Survey:
    name: str
    layout: Layout | None
    count: int
    dirty: frozenset[int] = frozenset()
    wal: bool = False
    state: str = ""


def rows(
    table: str,
    mounts: Sequence[LocalMount],
    cache: Cache,
    log: RequestLog,
    activity: Callable[[LocalMount], Activity],
    reads: tuple[int, int],
) -> list[Row]:
    match table:
        case "bcv_container":
            return [_container(mount) for mount in mounts]
        case "bcv_database":
            cached = cache.names()
            return [row for mount in mounts for row in _databases(mount, cached, activity(mount))]
        case "bcv_block":
            cached = cache.names()
            return [row for mount in mounts for survey in _surveys(mount) for row in _blocks(mount, survey, cached)]
        case "bcv_stat":
            sizes = {"cache_size": cache.capacity, "cache_used": cache.used()}
            return list({**sizes, "cache_hits": reads[0], "cache_misses": reads[1], **log.totals()}.items())
        case "bcv_http_log":
            return [
                (r.id, _time(r.started), _time(r.ended), r.method, r.client, r.note, r.url, r.status)
                for r in log.entries()
            ]
    raise InputError(f"there is no table named {table!r}")


def _container(mount: LocalMount) -> Row:
    place, unused = mount.attachment.location, None
    if head := mount.known_head:
        listed = {block_id for block_id, _ in head.manifest.delete_list()}
        unused = len(listed and listed - live_blocks(head.manifest))
    return mount.alias, place.storage, place.user, place.container, unused


def _databases(mount: LocalMount, cached: set[str], activity: Activity) -> Iterator[Row]:
    for s in _surveys(mount):
        in_cache = sum(row[4] for row in _blocks(mount, s, cached))
        usage = activity.get(s.name, (0, 0, 0))
        yield mount.alias, _printable(s.name), s.count, in_cache, len(s.dirty), int(s.wal), s.state, *usage


def _blocks(mount: LocalMount, survey: _Survey, cached: set[str]) -> Iterator[Row]:
    name = _printable(survey.name)
    for index in range(survey.count):
        block_id = survey.layout.block_id(index) if survey.layout else b""
        is_dirty = index in survey.dirty
        in_cache = is_dirty or mount.fetcher.shelf.block(block_id) in cached
        yield mount.alias, name, index, block_id.hex().upper() or None, int(in_cache), int(is_dirty)


def _surveys(mount: LocalMount) -> Iterator[_Survey]:
    manifest = mount.head.manifest
    local_names = dict.fromkeys(local.name for local in mount.catalog.locals())
    for name in {**dict.fromkeys(database.name for database in manifest.databases()), **local_names}:
        if name in local_names:
            yield from _local_survey(mount, name)
        elif layout := find_layout(manifest, name):
            yield _Survey(name, layout, layout.count)


def _local_survey(mount: LocalMount, name: str) -> list[_Survey]:
    with mount.catalog.using(name) as database:
        local, version = database.local, database.version
        if local.kind in (Kind.ABSENT, Kind.DELETED):
            return [_Survey(name, None, 0, state="deleted")] if local.kind is Kind.DELETED else []
        stored = local.origin.count if local.origin else 0
        count = -(-size // local.block_size) if (size := version.local_size()) else stored
        dirty = frozenset(index for index in range(count) if index in version.overlay.sectors or index >= stored)
        state = "copied" if local.kind is Kind.COPIED else ""
        return [_Survey(name, local.origin, count, dirty, database.wal_has_commits(), state)]


def _printable(name: str) -> str:
    # The C tool stores any bytes as a name, and SQLite takes only UTF-8.
    return name.encode(errors="replace").decode()


def _time(moment: float | None) -> str | None:
    return None if moment is None else f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%d %H:%M:%S.%f}"[:-3]
