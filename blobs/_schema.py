"""The catalogue's tables. They need no extension, so any client can query them."""

import secrets
from typing import NamedTuple

import apsw

import bcv

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"bcvB")
_RECEIPTS_KEPT = 1000

_TABLES = """
CREATE TABLE store(id TEXT NOT NULL, revision INTEGER NOT NULL, forgotten INTEGER NOT NULL);
CREATE TABLE receipt(revision INTEGER PRIMARY KEY, token BLOB NOT NULL);

CREATE TABLE blob(
    id INTEGER PRIMARY KEY, sha256 TEXT NOT NULL UNIQUE, size INTEGER NOT NULL, chunk_size INTEGER NOT NULL,
    created REAL NOT NULL, saved INTEGER NOT NULL
);
CREATE TABLE chunk(id INTEGER PRIMARY KEY, sha256 TEXT NOT NULL UNIQUE, upload TEXT NOT NULL, size INTEGER NOT NULL);
CREATE TABLE piece(blob INTEGER, position INTEGER, chunk INTEGER NOT NULL, PRIMARY KEY(blob, position)) WITHOUT ROWID;
CREATE INDEX piece_by_chunk ON piece(chunk);

CREATE TABLE garbage(
    sha256 TEXT, upload TEXT, size INTEGER NOT NULL, since REAL NOT NULL, revision INTEGER NOT NULL,
    PRIMARY KEY(sha256, upload)
) WITHOUT ROWID;
CREATE TABLE condemned(upload TEXT PRIMARY KEY, since REAL NOT NULL, revision INTEGER NOT NULL) WITHOUT ROWID;

CREATE TABLE artifact(
    id TEXT NOT NULL UNIQUE, sha256 TEXT NOT NULL, size INTEGER NOT NULL, filename TEXT NOT NULL,
    content_type TEXT NOT NULL, created_by TEXT NOT NULL, created REAL NOT NULL, modified REAL NOT NULL,
    number INTEGER PRIMARY KEY
);
CREATE INDEX artifact_by_sha256 ON artifact(sha256);
CREATE INDEX artifact_by_filename ON artifact(filename);
CREATE INDEX artifact_by_content_type ON artifact(content_type);
CREATE INDEX artifact_by_creator ON artifact(created_by);

CREATE TABLE tag(artifact TEXT, tag TEXT, PRIMARY KEY(artifact, tag)) WITHOUT ROWID;
CREATE INDEX tag_by_tag ON tag(tag);
CREATE TABLE link(artifact TEXT, entity TEXT, PRIMARY KEY(artifact, entity)) WITHOUT ROWID;
CREATE INDEX link_by_entity ON link(entity);
CREATE TABLE metadata(artifact TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY(artifact, key)) WITHOUT ROWID;
CREATE INDEX metadata_by_value ON metadata(key, value);
CREATE TABLE embedding(artifact TEXT NOT NULL PRIMARY KEY, model TEXT NOT NULL, vector BLOB NOT NULL);
"""


class Stamp(NamedTuple):
    store_id: str
    """Differs for a store that was destroyed and made again."""
    revision: int
    """Counts the catalogue's writes."""


class Receipt(NamedTuple):
    """Tells a write whose reply was lost from a rival's, when cleanup has taken the history that would."""

    stamp: Stamp
    token: bytes


def install(db: apsw.Connection) -> None:
    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}; PRAGMA user_version = {FORMAT}; {_TABLES}").fetchall()
    db.execute("INSERT INTO store VALUES(?, 0, 0)", (secrets.token_hex(16),))


def check_format(db: apsw.Connection, where: str) -> None:
    if db.pragma("application_id") != _APPLICATION_ID:
        raise bcv.InputError(f"{where} is a database, but not a blob store's catalogue; use another store name")
    if (found := db.pragma("user_version")) != FORMAT:
        raise bcv.InputError(f"{where} has blob store format {found}, not {FORMAT}; upgrade blockcachevfs")


def stamp(db: apsw.Connection) -> Stamp:
    return Stamp(*db.execute("SELECT id, revision FROM store").get)


def next_revision(db: apsw.Connection) -> Receipt:
    db.execute("UPDATE store SET revision = revision + 1")
    receipt = Receipt(stamp(db), secrets.token_bytes(12))
    db.execute("INSERT INTO receipt VALUES(?, ?)", (receipt.stamp.revision, receipt.token))
    db.execute("DELETE FROM receipt WHERE revision <= ?", (receipt.stamp.revision - _RECEIPTS_KEPT,))
    return receipt


def has_landed(db: apsw.Connection, receipt: Receipt) -> bool:
    now, then = stamp(db), receipt.stamp
    if now.store_id != then.store_id or now.revision < then.revision:
        return False
    token: bytes | None = db.execute("SELECT token FROM receipt WHERE revision = ?", (then.revision,)).get
    if token is None:
        raise bcv.UnavailableError("a change to the blob store was held up for too long to tell whether it was stored")
    return token == receipt.token
