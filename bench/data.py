"""The databases that are measured. They are made once, from fixed seeds, and kept under build/."""

import functools
import importlib.util
import random
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import apsw

from bench.harness import BUCKET, WORK, at_full_speed, boto, container, control

ROWS = 1_000_000
_TABLE = "CREATE TABLE t(id INTEGER PRIMARY KEY, k INTEGER, body TEXT)"
_INDEX = "CREATE INDEX t_k ON t(k)"


def _rows(ids: "range | list[int]") -> Iterator[tuple[int, int, str]]:
    chance = random.Random(1)
    return ((number, chance.randrange(len(ids)), chance.randbytes(115).hex()) for number in ids)


def database(name: str) -> Path:
    """`plain`, `fragmented` (filled in random order beside its index), `large` (ten times the rows) or `proj`."""
    if name == "proj":
        package = importlib.util.find_spec("pyproj")
        assert package and package.origin
        return next(Path(package.origin).parent.rglob("proj.db"))
    path, partial = WORK / f"{name}.db", WORK / f"{name}.partial"
    if not path.exists():
        partial.unlink(missing_ok=True)
        ids = range(1, (10 if name == "large" else 1) * ROWS + 1)
        with closing(apsw.Connection(str(partial))) as db:
            db.execute("PRAGMA journal_mode=OFF; PRAGMA cache_size=-500000").fetchall()
            with db:
                db.execute(f"{_TABLE}; {_INDEX}" if name == "fragmented" else _TABLE)
                order = random.Random(2).sample(ids, len(ids)) if name == "fragmented" else ids
                db.executemany("INSERT INTO t VALUES(?, ?, ?)", _rows(order))
                db.execute(_INDEX.replace("INDEX", "INDEX IF NOT EXISTS"))
            db.pragma("journal_mode", "wal")
        partial.rename(path)
    return path


def a_key(name: str) -> int:
    """A value of k that just one row has, well inside the table."""
    with closing(apsw.Connection(str(database(name)))) as db:
        query = "SELECT k FROM t WHERE id > 612345 AND (SELECT count(*) FROM t AS u WHERE u.k = t.k) = 1 LIMIT 1"
        return int(db.execute(query).get)


@functools.cache
def uploaded(name: str, *, hints: bool = True) -> str:
    """The prefix of a container that holds the database as `app.db`."""
    prefix = name if hints else f"{name}-without-hints"
    with at_full_speed(), container(prefix) as box:
        box.create()
        box.upload(database(name), "app.db")
    if not hints:
        control(f"drop={prefix}/_bcv/")
    return prefix


@functools.cache
def uploaded_whole(name: str) -> str:
    with at_full_speed():
        boto().upload_file(str(database(name)), BUCKET, f"whole/{name}")
    return f"whole/{name}"


@functools.cache
def uploaded_for_s3vfs(name: str) -> str:
    """As sqlite-s3vfs stores it, in objects of 64 KiB. It has no WAL mode."""
    import sqlite_s3vfs

    def chunks() -> Iterator[bytes]:
        with database(name).open("rb") as file:
            header = file.read(100)
            yield header[:18] + b"\1\1" + header[20:]
            yield from iter(lambda: file.read(1 << 16), b"")

    with at_full_speed():
        vfs = sqlite_s3vfs.S3VFS(boto("resource").Bucket(BUCKET), block_size=1 << 16)
        vfs.deserialize_iter(f"s3vfs/{name}", chunks())
    return f"s3vfs/{name}"
