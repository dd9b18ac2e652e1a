"""Finds damage, and mends what can be mended without dropping any content."""

import hashlib
import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import apsw

import bcv
from bcv.blobs import _content, _schema
from bcv.blobs._artifacts import DETAIL_TABLES
from bcv.blobs._catalogue import Catalogue
from bcv.blobs._chunks import Chunk, Chunks
from bcv.blobs._content import Collected, Layout, column
from bcv.blobs._records import Progress, RepairReport, VerifyReport
from bcv.blobs._tasks import at_once, in_order
from bcv.blobs._upload import new_upload_id

_UNHELD = "blob WHERE NOT saved AND sha256 NOT IN (SELECT sha256 FROM artifact)"
_UNUSED = "chunk WHERE id NOT IN (SELECT chunk FROM piece)"
_LEFTOVERS = {
    "pieces of no blob": "piece WHERE blob NOT IN (SELECT id FROM blob)",
    "chunks in use that are listed as garbage": "garbage WHERE (sha256, upload) IN (SELECT sha256, upload FROM chunk)",
    **{
        f"{name} rows of no artifact": f"{name} WHERE artifact NOT IN (SELECT id FROM artifact)"
        for name in DETAIL_TABLES
    },
}
_LOST = "SELECT DISTINCT sha256 FROM artifact WHERE sha256 NOT IN (SELECT sha256 FROM blob)"


@dataclass
class _Findings:
    problems: dict[str, list[str]] = field(default_factory=dict)
    """By the blob's hash."""
    bad_chunks: set[Chunk] = field(default_factory=set)


def verify(catalogue: Catalogue, chunks: Chunks, hash_or_id: str | None, progress: Progress | None) -> VerifyReport:
    def survey(db: apsw.Connection) -> tuple[list[Layout], list[str]]:
        if hash_or_id is not None:
            return [_content.layout(db, hash_or_id)], []
        return _layouts(db), list(_catalogue_faults(db))

    layouts, problems = catalogue.read(survey)
    found = _examine(catalogue, chunks, layouts, progress)
    problems += [f"blob {sha256}: {line}" for sha256, lines in found.problems.items() for line in lines]
    if problems:
        others = f" (and {len(problems) - 1} more)" if problems[1:] else ""
        error = bcv.DamagedError(f"the {catalogue.title} is damaged: {problems[0]}{others}; run repair")
        error.problems = tuple(problems)
        raise error
    distinct = _distinct(layouts)
    return VerifyReport(blobs=len(layouts), chunks=len(distinct), bytes=sum(chunk.size for chunk in distinct))


def repair(catalogue: Catalogue, chunks: Chunks, progress: Progress | None) -> RepairReport:
    records_fixed = catalogue.write(_fix_records)
    began, layouts, lost = catalogue.read(lambda db: (_schema.stamp(db), _layouts(db), column(db, _LOST)))
    found = _examine(catalogue, chunks, layouts, progress)
    healed = _heal(catalogue, chunks, found.bad_chunks, began) if found.bad_chunks else 0
    if healed:
        found = _examine(catalogue, chunks, [layout for layout in layouts if layout.sha256 in found.problems], None)
    return RepairReport(
        chunks=len(_distinct(layouts)),
        healed=healed,
        records_fixed=records_fixed,
        damaged=tuple(sorted([*found.problems, *lost])),
    )


def _layouts(db: apsw.Connection) -> list[Layout]:
    return [_content.layout(db, sha256) for sha256 in _content.hashes(db)]


def _distinct(layouts: list[Layout]) -> set[Chunk]:
    return {chunk for layout in layouts for chunk in layout.chunks}


def _catalogue_faults(db: apsw.Connection) -> Iterator[str]:
    yield from (f"catalogue: {line}" for line in column(db, "PRAGMA integrity_check") if line != "ok")
    yield from (f"blob {sha256}: an artifact holds it, but the catalogue has lost it" for sha256 in column(db, _LOST))
    for what, rows in {"blobs that nothing holds": _UNHELD, "chunks of no blob": _UNUSED, **_LEFTOVERS}.items():
        if count := db.execute(f"SELECT count(*) FROM {rows}").get:
            yield f"catalogue: {what}: {count}"


def _fix_records(db: apsw.Connection) -> int:
    # Nothing says that such content is unwanted, so it is kept as if saved by hash.
    db.execute(f"UPDATE blob SET saved = 1 WHERE id IN (SELECT id FROM {_UNHELD})")
    fixed = db.changes()
    for rows in _LEFTOVERS.values():
        db.execute(f"DELETE FROM {rows}")
        fixed += db.changes()
    unused = [Chunk(*row) for row in db.execute(f"SELECT sha256, upload, size FROM {_UNUSED}")]
    # They may be the very chunks that a damaged entry has lost track of.
    if unused and not column(db, _LOST) and all(layout.is_complete for layout in _layouts(db)):
        _content.release(db, unused)
        fixed += len(unused)
    return fixed


def _examine(catalogue: Catalogue, chunks: Chunks, layouts: list[Layout], progress: Progress | None) -> _Findings:
    """What fails is looked up again: meanwhile it may have been deleted, or its chunks replaced."""
    findings = _Findings()
    while layouts:
        failed = list(_read_all(chunks, layouts, progress))
        layouts, progress = [], None
        for number, (layout, faults) in enumerate(failed):
            newer = _newer_layout(catalogue, layout.sha256, poll=number == 0)
            if newer == layout:
                findings.problems[layout.sha256] = list(faults.values())
                findings.bad_chunks |= {chunk for chunk in faults if chunk}
            elif newer:
                layouts.append(newer)
    return findings


def _newer_layout(catalogue: Catalogue, sha256: str, *, poll: bool) -> Layout | None:
    def look_up(db: apsw.Connection) -> Layout | None:
        with suppress(bcv.NotFoundError):
            return _content.layout(db, sha256)
        return None

    return catalogue.read(look_up, poll=poll)


def _read_all(
    chunks: Chunks, layouts: list[Layout], progress: Progress | None
) -> Iterator[tuple[Layout, dict[Chunk | None, str]]]:
    """Each blob that fails, with its faults by chunk."""

    def read(chunk: Chunk) -> bytes | str:
        try:
            return chunks.read(chunk)
        except bcv.DamagedError as error:
            return str(error)

    window = at_once(chunks.requests, max(layout.chunk_size for layout in layouts))
    results = in_order(read, itertools.chain.from_iterable(layout.chunks for layout in layouts), window)
    done, total = 0, sum(chunk.size for layout in layouts for chunk in layout.chunks)
    for layout in layouts:
        whole = hashlib.sha256()
        faults: dict[Chunk | None, str] = {}
        for chunk in layout.chunks:
            if isinstance(result := next(results), str):
                faults[chunk] = result
            else:
                whole.update(result)
            done += chunk.size
            if progress:
                progress(done, total)
        if not faults and not (layout.is_complete and whole.hexdigest() == layout.sha256):
            faults[None] = "the chunks that the catalogue lists do not make up its content"
        if faults:
            yield layout, faults


def _heal(catalogue: Catalogue, chunks: Chunks, bad: set[Chunk], began: _schema.Stamp) -> int:
    """Copy each bad chunk from a spare to a new key. The spare itself may already be condemned."""
    upload, copies = new_upload_id(), []
    spares: dict[str, list[Chunk]] = {}
    for chunk in chunks.stored():
        spares.setdefault(chunk.sha256, []).append(chunk)
    for sha256 in sorted({chunk.sha256 for chunk in bad}):
        if data := next(filter(None, map(chunks.read_if_sound, spares.get(sha256, ()))), None):
            copies.append(Chunk(sha256, upload, len(data)))
            chunks.write(copies[-1], data)

    def enter(db: apsw.Connection) -> int:
        if _schema.stamp(db).store_id != began.store_id:
            raise catalogue.missing()
        _content.check_not_condemned(db, upload, began.revision)
        wanted = [copy for copy in copies if _content.find_chunk(db, copy.sha256)]
        _content.admit(db, upload, wanted)
        return len(wanted)

    try:
        return catalogue.write(enter)
    except Collected:
        raise bcv.ExpiredError("gc removed the copies that repair had made; run repair again") from None
