"""The catalogue's record of artifacts. SQL only."""

import importlib
import mimetypes
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from pathlib import PurePath
from typing import Any, Literal, TypeAlias

import apsw

import bcv
from bcv.blobs import _content
from bcv.blobs._checks import check_labels, check_metadata, check_text, is_hash, pack_vector
from bcv.blobs._content import Layout, column
from bcv.blobs._records import Artifact, LimitError, Match

Label: TypeAlias = Literal["tag", "link"]
DETAIL_TABLES = ("tag", "link", "metadata", "embedding")
_LABEL_COLUMNS = {"tag": "tag", "link": "entity"}
_FILTERS = {
    "id": "id = ?",
    "filename": "filename = ?",
    # No text in UTF-8 holds the byte FF, so this is the range of all that start with the prefix.
    "prefix": "filename >= ? AND filename < ? || x'ff'",
    "content_type": "content_type = ?",
    "created_by": "created_by = ?",
    "sha256": "sha256 = ?",
    "tag": "id IN (SELECT artifact FROM tag WHERE tag = ?)",
    "link": "id IN (SELECT artifact FROM link WHERE entity = ?)",
}


class NewArtifact:
    """What `put` was told, checked before any content is sent."""

    def __init__(
        self,
        *,
        filename: str,
        content_type: str | None,
        created_by: str,
        metadata: Mapping[str, str] | None,
        tags: Iterable[str],
        links: Iterable[str],
        embedding: Iterable[float] | None,
        embedding_model: str,
    ) -> None:
        self._id = str(uuid.uuid4())
        self._fields = (
            check_text(filename, "filename"),
            _guess_type(filename) if content_type is None else check_text(content_type, "content_type"),
            check_text(created_by, "created_by"),
        )
        self._metadata = check_metadata(metadata)
        self._tags, self._links = check_labels(tags, "tag"), check_labels(links, "link")
        self._vector = None if embedding is None else pack_vector(embedding)
        self._model = check_text(embedding_model, "embedding_model")

    def enter(self, db: apsw.Connection, upload: str, layout: Layout, *, max_artifacts: int | None) -> Artifact:
        check_room(db, max_artifacts)
        _content.record(db, upload, layout, saved=False)
        now = time.time()
        db.execute(
            "INSERT INTO artifact VALUES(?, ?, ?, ?, ?, ?, ?, ?, NULL)",
            (self._id, layout.sha256, layout.size, *self._fields, now, now),
        )
        set_metadata(db, self._id, self._metadata)
        add_labels(db, self._id, "tag", self._tags)
        add_labels(db, self._id, "link", self._links)
        set_embedding(db, self._id, self._vector, self._model)
        return get(db, self._id)


def _guess_type(filename: str) -> str:
    kind, compression = mimetypes.guess_type("file" + "".join(PurePath(filename).suffixes[-2:]))
    return kind if kind and not compression else "application/octet-stream"


def check_room(db: apsw.Connection, max_artifacts: int | None) -> None:
    if max_artifacts is not None and db.execute("SELECT count(*) FROM artifact").get >= max_artifacts:
        raise LimitError(f"the store has reached its limit of {max_artifacts} artifacts")


def get(db: apsw.Connection, artifact_id: str) -> Artifact:
    for artifact in find(db, {"id": artifact_id}, {}):
        return artifact
    if is_hash(artifact_id):
        raise bcv.InputError(f"{artifact_id} is a hash, but this takes an artifact's id; `info` of the hash names them")
    raise bcv.NotFoundError(f"there is no artifact with the id {artifact_id!r:.80}")


def find(db: apsw.Connection, filters: Mapping[str, str], metadata: Mapping[str, str | None]) -> list[Artifact]:
    conditions = [_FILTERS[name] for name in filters]
    conditions += ["id IN (SELECT artifact FROM metadata WHERE key = ? AND value = ?)"] * len(metadata)
    values: list[str | None] = [value for name, value in filters.items() for _ in range(_FILTERS[name].count("?"))]
    values += [text for pair in metadata.items() for text in pair]
    rows = db.execute(
        "SELECT id, sha256, size, filename, content_type, created_by, created, modified, model, length(vector) / 4 "
        "FROM artifact LEFT JOIN embedding ON embedding.artifact = id "
        f"WHERE {' AND '.join(conditions) or 'true'} ORDER BY number",
        values,
    )
    return [
        Artifact(
            id=key,
            sha256=sha256,
            size=size,
            filename=filename,
            content_type=content_type,
            created_by=created_by,
            created=datetime.fromtimestamp(created, UTC),
            modified=datetime.fromtimestamp(modified, UTC),
            metadata=dict(db.execute("SELECT key, value FROM metadata WHERE artifact = ? ORDER BY key", (key,))),
            tags=tuple(column(db, "SELECT tag FROM tag WHERE artifact = ? ORDER BY tag", key)),
            links=tuple(column(db, "SELECT entity FROM link WHERE artifact = ? ORDER BY entity", key)),
            embedding_model=model or "",
            dimensions=dimensions or 0,
        )
        for key, sha256, size, filename, content_type, created_by, created, modified, model, dimensions in rows
    ]


def delete(db: apsw.Connection, artifact_id: str) -> None:
    sha256 = get(db, artifact_id).sha256
    for table in DETAIL_TABLES:
        db.execute(f"DELETE FROM {table} WHERE artifact = ?", (artifact_id,))
    db.execute("DELETE FROM artifact WHERE id = ?", (artifact_id,))
    _content.drop_if_unheld(db, sha256)


def edited(db: apsw.Connection, artifact_id: str, edit: Callable[[apsw.Connection, str], None]) -> Artifact:
    before = db.total_changes()
    edit(db, artifact_id)
    if db.total_changes() != before:
        db.execute("UPDATE artifact SET modified = ? WHERE id = ?", (time.time(), artifact_id))
    # Raises if there is no such artifact, which undoes the edit.
    return get(db, artifact_id)


def set_fields(db: apsw.Connection, artifact_id: str, fields: Mapping[str, str]) -> None:
    for name, value in fields.items():
        db.execute(f"UPDATE artifact SET {name} = ?1 WHERE id = ?2 AND {name} != ?1", (value, artifact_id))


def set_metadata(db: apsw.Connection, artifact_id: str, metadata: Mapping[str, str | None]) -> None:
    for key, value in metadata.items():
        if value is None:
            db.execute("DELETE FROM metadata WHERE artifact = ? AND key = ?", (artifact_id, key))
        else:
            db.execute(
                "INSERT INTO metadata VALUES(?, ?, ?) ON CONFLICT DO UPDATE SET value = ?3 WHERE value != ?3",
                (artifact_id, key, value),
            )


def add_labels(db: apsw.Connection, artifact_id: str, kind: Label, labels: Iterable[str]) -> None:
    for label in labels:
        db.execute(f"INSERT OR IGNORE INTO {kind} VALUES(?, ?)", (artifact_id, label))


def remove_labels(db: apsw.Connection, artifact_id: str, kind: Label, labels: Iterable[str]) -> None:
    for label in labels:
        db.execute(f"DELETE FROM {kind} WHERE artifact = ? AND {_LABEL_COLUMNS[kind]} = ?", (artifact_id, label))


def set_embedding(db: apsw.Connection, artifact_id: str, vector: bytes | None, model: str) -> None:
    db.execute("DELETE FROM embedding WHERE artifact = ?", (artifact_id,))
    if vector:
        db.execute("INSERT INTO embedding VALUES(?, ?, ?)", (artifact_id, model, vector))


def embedding(db: apsw.Connection, artifact_id: str) -> bytes | None:
    get(db, artifact_id)
    vector: bytes | None = db.execute("SELECT vector FROM embedding WHERE artifact = ?", (artifact_id,)).get
    return vector


def similar(db: apsw.Connection, target: str | bytes, k: int, model: str | None) -> list[Match]:
    """The nearest to an artifact's id or to a packed vector."""
    _load_sqlite_vec(db)
    if isinstance(target, str):
        if not (vector := embedding(db, target)):
            raise bcv.InputError(f"artifact {target} has no embedding")
        model = get(db, target).embedding_model if model is None else model
    else:
        vector = target
    rows: list[Any] = db.execute(
        "SELECT artifact, vec_distance_cosine(vector, ?1) AS distance FROM embedding "
        "WHERE length(vector) = length(?1) AND model = ifnull(?2, model) AND artifact IS NOT ?3 "
        "ORDER BY distance, rowid LIMIT ?4",
        (vector, model, target, k),
    ).fetchall()
    if not rows and isinstance(target, bytes):
        other = db.execute("SELECT length(vector) FROM embedding WHERE model = ifnull(?, model) LIMIT 1", (model,)).get
        if other:
            raise bcv.InputError(f"the vector has {len(vector) // 4} dimensions, but the embeddings have {other // 4}")
    return [Match(get(db, key), max(-1.0, min(1.0, 1 - distance))) for key, distance in rows]


def _load_sqlite_vec(db: apsw.Connection) -> None:
    try:
        path = importlib.import_module("sqlite_vec").loadable_path()
    except ImportError:
        raise bcv.InputError("sqlite-vec is not installed: pip install 'blockcachevfs[blobs]'") from None
    # This opens the C interface only: SQL's load_extension() stays refused.
    db.config(apsw.SQLITE_DBCONFIG_ENABLE_LOAD_EXTENSION, 1)
    db.load_extension(path)
