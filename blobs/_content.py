"""The catalogue's record of content: which chunks make each blob, and which are no longer used. SQL only.

Every chunk that a piece names is in `chunk`. One that no piece names moves to `garbage`, from where an upload that
had chosen to share it can take it back. Once gc has removed that row, the object is never named again.
"""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import apsw

import bcv
from bcv.blobs._checks import is_hash
from bcv.blobs._chunks import Chunk
from bcv.blobs._records import BlobInfo, BlobStats, Saved

_CONDEMNED_SECONDS = 30 * 86400


class Collected(Exception):
    """Gc has condemned a chunk that the upload relies on."""


@dataclass(frozen=True)
class Layout:
    sha256: str
    size: int
    chunk_size: int
    chunks: Sequence[Chunk]

    @property
    def is_complete(self) -> bool:
        whole, rest = divmod(self.size, self.chunk_size)
        return [chunk.size for chunk in self.chunks] == [self.chunk_size] * whole + [rest] * bool(rest)


def find_chunk(db: apsw.Connection, sha256: str) -> Chunk | None:
    row = db.execute("SELECT sha256, upload, size FROM chunk WHERE sha256 = ?", (sha256,)).get
    return Chunk(*row) if row else None


def resolve(db: apsw.Connection, hash_or_id: str) -> str:
    """The hash of a blob that the catalogue has."""
    if is_hash(hash_or_id):
        if not _blob_id(db, hash_or_id):
            raise bcv.NotFoundError(f"there is no blob with the hash {hash_or_id}")
        return hash_or_id
    sha256: str | None = db.execute("SELECT sha256 FROM artifact WHERE id = ?", (hash_or_id,)).get
    if not sha256:
        raise bcv.NotFoundError(f"there is no artifact with the id {hash_or_id!r:.80}")
    if not _blob_id(db, sha256):
        raise bcv.DamagedError(f"the catalogue has lost the content of artifact {hash_or_id}; save it again")
    return sha256


def layout(db: apsw.Connection, hash_or_id: str) -> Layout:
    sha256 = resolve(db, hash_or_id)
    blob, size, chunk_size = db.execute("SELECT id, size, chunk_size FROM blob WHERE sha256 = ?", (sha256,)).get
    rows = db.execute(
        "SELECT sha256, upload, size FROM piece JOIN chunk ON id = chunk WHERE blob = ? ORDER BY position", (blob,)
    )
    return Layout(sha256, size, chunk_size, [Chunk(*row) for row in rows])


def info(db: apsw.Connection, hash_or_id: str) -> BlobInfo:
    sha256 = resolve(db, hash_or_id)
    size, chunk_size, created, saved = db.execute(
        "SELECT size, chunk_size, created, saved FROM blob WHERE sha256 = ?", (sha256,)
    ).get
    return BlobInfo(
        sha256=sha256,
        size=size,
        chunks=-(-size // chunk_size),
        created=datetime.fromtimestamp(created, UTC),
        saved=bool(saved),
        artifacts=tuple(column(db, "SELECT id FROM artifact WHERE sha256 = ? ORDER BY number", sha256)),
    )


def hashes(db: apsw.Connection) -> list[str]:
    return column(db, "SELECT sha256 FROM blob ORDER BY sha256")


def stats(db: apsw.Connection) -> BlobStats:
    blobs, saved_bytes = db.execute("SELECT count(*), ifnull(sum(size * saved), 0) FROM blob").get
    (artifacts, held_bytes), (chunks, stored), (garbage_chunks, garbage_bytes) = (
        db.execute(f"SELECT count(*), ifnull(sum(size), 0) FROM {table}").get
        for table in ("artifact", "chunk", "garbage")
    )
    logical = saved_bytes + held_bytes
    return BlobStats(
        blobs=blobs,
        artifacts=artifacts,
        chunks=chunks,
        logical_bytes=logical,
        stored_bytes=stored,
        dedup_ratio=1 - stored / logical if logical else 0.0,
        garbage_chunks=garbage_chunks,
        garbage_bytes=garbage_bytes,
    )


def condemn(db: apsw.Connection, uploads: Iterable[str]) -> None:
    """Old verdicts are forgotten, and instead every upload that began before them is refused."""
    now = time.time()
    for upload in uploads:
        db.execute("INSERT OR IGNORE INTO condemned SELECT ?, ?, revision + 1 FROM store", (upload, now))
    if old := db.execute("SELECT max(revision) FROM condemned WHERE since < ?", (now - _CONDEMNED_SECONDS,)).get:
        db.execute("UPDATE store SET forgotten = ?", (old,))
        db.execute("DELETE FROM condemned WHERE revision <= ?", (old,))


def check_not_condemned(db: apsw.Connection, upload: str, began_at_revision: int) -> None:
    query = "SELECT forgotten > ? OR ? IN (SELECT upload FROM condemned) FROM store"
    if db.execute(query, (began_at_revision, upload)).get:
        raise Collected


def admit(db: apsw.Connection, upload: str, chunks: Iterable[Chunk]) -> None:
    """Put to use the chunks that `upload` wrote or chose to share."""
    for chunk in chunks:
        current = find_chunk(db, chunk.sha256)
        if current and chunk.upload == upload:
            # The copy in use is either damaged or a rival's. Ours is known to be sound.
            _to_garbage(db, current)
            db.execute("UPDATE chunk SET upload = ?2, size = ?3 WHERE sha256 = ?1", chunk)
        elif not current:
            if chunk.upload != upload and not remove_garbage(db, chunk):
                raise Collected
            db.execute("INSERT INTO chunk(sha256, upload, size) VALUES(?, ?, ?)", chunk)


def record(db: apsw.Connection, upload: str, new: Layout, *, saved: bool) -> bool:
    """Enter an upload's content. True if the catalogue already had it."""
    admit(db, upload, dict.fromkeys(new.chunks))
    old_id = _blob_id(db, new.sha256)
    db.execute(
        "INSERT INTO blob(sha256, size, chunk_size, created, saved) VALUES(?, ?, ?, ?, ?) ON CONFLICT DO UPDATE "
        "SET size = ?2, chunk_size = ?3, saved = saved OR ?5 WHERE size != ?2 OR chunk_size != ?3 OR saved < ?5",
        (new.sha256, new.size, new.chunk_size, time.time(), saved),
    )
    blob = _blob_id(db, new.sha256)
    old_chunks = layout(db, new.sha256).chunks
    if [chunk.sha256 for chunk in old_chunks] != [chunk.sha256 for chunk in new.chunks]:
        db.execute("DELETE FROM piece WHERE blob = ?", (blob,))
        db.executemany(
            "INSERT INTO piece SELECT ?, ?, id FROM chunk WHERE sha256 = ?",
            ((blob, position, chunk.sha256) for position, chunk in enumerate(new.chunks)),
        )
        release(db, old_chunks)
    return old_id is not None


def save(db: apsw.Connection, upload: str, new: Layout) -> Saved:
    return Saved(new.sha256, new.size, record(db, upload, new, saved=True))


def unsave(db: apsw.Connection, sha256: str) -> None:
    found = info(db, sha256)
    if found.artifacts and not found.saved:
        raise bcv.BusyError(f"blob {sha256} belongs to artifact {found.artifacts[0]}; delete the artifact by its id")
    db.execute("UPDATE blob SET saved = 0 WHERE sha256 = ?", (sha256,))
    drop_if_unheld(db, sha256)


def drop_if_unheld(db: apsw.Connection, sha256: str) -> None:
    blob = db.execute(
        "SELECT id FROM blob WHERE sha256 = ?1 AND NOT saved AND NOT EXISTS(SELECT 1 FROM artifact WHERE sha256 = ?1)",
        (sha256,),
    ).get
    if blob:
        chunks = layout(db, sha256).chunks
        db.execute("DELETE FROM piece WHERE blob = ?", (blob,))
        db.execute("DELETE FROM blob WHERE id = ?", (blob,))
        release(db, chunks)


def release(db: apsw.Connection, chunks: Iterable[Chunk]) -> None:
    """Move to the garbage those of `chunks` that no blob uses."""
    for chunk in chunks:
        db.execute(
            "DELETE FROM chunk WHERE sha256 = ? AND NOT EXISTS(SELECT 1 FROM piece WHERE piece.chunk = chunk.id)",
            (chunk.sha256,),
        )
        if db.changes():
            _to_garbage(db, chunk)


def remove_garbage(db: apsw.Connection, chunk: Chunk) -> bool:
    db.execute("DELETE FROM garbage WHERE sha256 = ? AND upload = ?", (chunk.sha256, chunk.upload))
    return db.changes() > 0


def column(db: apsw.Connection, query: str, *values: str) -> list[str]:
    return [text for (text,) in db.execute(query, values)]


def _to_garbage(db: apsw.Connection, chunk: Chunk) -> None:
    db.execute("INSERT OR REPLACE INTO garbage SELECT ?, ?, ?, ?, revision + 1 FROM store", (*chunk, time.time()))


def _blob_id(db: apsw.Connection, sha256: str) -> int | None:
    found: int | None = db.execute("SELECT id FROM blob WHERE sha256 = ?", (sha256,)).get
    return found
