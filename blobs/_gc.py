"""Removes unused chunks, safely beside uploads.

The verdict is stored in the catalogue before any object is deleted: a garbage row is removed, and an upload that
has not committed is condemned. An upload's commit is a write of the same catalogue, so it comes either before the
verdict, and its chunks are seen to be in use, or after it, and is refused.
"""

import logging
import threading
import time
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

import apsw

import bcv
from bcv.blobs import _content, _schema
from bcv.blobs._catalogue import Catalogue
from bcv.blobs._chunks import Chunk, Chunks
from bcv.blobs._records import GcReport, Progress
from bcv.blobs._sessions import is_younger, read_sessions
from bcv.blobs._tasks import in_order

GRACE_SECONDS = 3600
BATCH = 1000
_FULL_EVERY = 10
_logger = logging.getLogger("bcv")


def collect(
    catalogue: Catalogue, chunks: Chunks, *, full: bool, older_than: float, limit: int, progress: Progress | None
) -> GcReport:
    if not catalogue.exists():
        return catalogue.read(lambda _: GcReport(chunks=0, bytes=0, remaining=0))
    began = catalogue.read(_schema.stamp, poll=False)
    # Chunks before sessions: an upload starts its session first, so a listed chunk's session is listed too.
    stored = chunks.stored() if full else {}
    sessions = read_sessions(chunks)
    now = chunks.now()
    live = [session for session in sessions if session.is_live(now, older_than)]
    active = {session.upload for session in live} | _recent_uploads(stored, now, older_than)
    revision = min([began.revision, *(session.revision for session in live)])

    def survey(db: apsw.Connection) -> tuple[list[Chunk], list[Chunk], dict[Chunk, Chunk]]:
        rows = db.execute(
            "SELECT sha256, upload, size FROM garbage WHERE revision <= ? AND (?2 = 0 OR since <= ?3 - ?2) "
            "ORDER BY revision LIMIT ?4",
            (revision, older_than, time.time(), -1 if full else limit),
        )
        garbage = [Chunk(*row) for row in rows]
        strays = [chunk for chunk in _unlisted(db, stored) if chunk.upload not in active]
        twins = {chunk: twin for chunk in garbage + strays if (twin := _content.find_chunk(db, chunk.sha256))}
        return garbage, strays, twins

    garbage, strays, twins = catalogue.read(survey)
    # A spare copy is all that repair could heal a damaged chunk from.
    is_sound = in_order(lambda twin: chunks.read_if_sound(twin) is not None, twins.values(), chunks.requests)
    needed = {spare for spare, sound in zip(twins, is_sound, strict=True) if not sound}
    if strays and older_than:
        # After a mistaken `create`, `delete` or `restore` of the catalogue, these are what would undo it.
        needed |= catalogue.chunks_in_use_at(now - timedelta(seconds=min(older_than, now.timestamp())))

    def condemn(db: apsw.Connection) -> tuple[list[Chunk], int]:
        if _schema.stamp(db).store_id != began.store_id:
            return [], 0
        doomed = _unlisted(db, (chunk for chunk in strays if chunk not in needed))
        _content.condemn(db, {chunk.upload for chunk in doomed})
        left = len(_unlisted(db, stored)) - len(doomed)
        doomed += [c for c in garbage if c not in needed and _content.remove_garbage(db, c) and not _is_used(db, c)]
        return doomed, left + db.execute("SELECT count(*) FROM garbage").get

    doomed, remaining = catalogue.write(condemn)
    done, total = 0, sum(chunk.size for chunk in doomed)
    for chunk, _ in zip(doomed, in_order(chunks.delete, doomed, chunks.requests), strict=True):
        done += chunk.size
        if progress:
            progress(done, total)
    for session in sessions:
        if session not in live:
            chunks.objects.delete(session.key)
    return GcReport(chunks=len(doomed), bytes=total, remaining=remaining)


def collect_regularly(catalogue: Catalogue, chunks: Chunks, seconds: float, stop: threading.Event) -> None:
    rounds = 0
    while not stop.wait(seconds):
        try:
            full = rounds % _FULL_EVERY == 0
            collect(catalogue, chunks, full=full, older_than=GRACE_SECONDS, limit=BATCH, progress=None)
            rounds += 1
        except (bcv.Error, apsw.Error) as error:
            if not stop.is_set():
                _logger.warning("background gc of the %s failed: %s", catalogue.title, error)


def destroy(catalogue: Catalogue, chunks: Chunks) -> None:
    """The catalogue goes first, so that none is left with holes."""
    keys = chunks.all_keys()
    if catalogue.exists():
        catalogue.delete()
        # Saves may have slipped in. But if the store has been made again, the newer keys may be its own.
        newer = chunks.all_keys()
        keys = keys if catalogue.exists() else newer
    elif not keys:
        raise catalogue.missing()
    for _ in in_order(chunks.objects.delete, keys, chunks.requests):
        pass


def _recent_uploads(stored: Mapping[Chunk, datetime | None], now: datetime, seconds: float) -> set[str]:
    return {chunk.upload for chunk, written in stored.items() if is_younger(written, now, seconds)}


def _is_used(db: apsw.Connection, chunk: Chunk) -> bool:
    # Not by size too: a listing gives that of the object, which may have been cut short.
    return bool(db.execute("SELECT 1 FROM chunk WHERE sha256 = ? AND upload = ?", chunk[:2]).get)


def _unlisted(db: apsw.Connection, stored: Iterable[Chunk]) -> list[Chunk]:
    return [
        chunk
        for chunk in stored
        if not _is_used(db, chunk)
        and not db.execute("SELECT 1 FROM garbage WHERE sha256 = ? AND upload = ?", chunk[:2]).get
    ]
