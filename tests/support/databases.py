"""Small databases and containers for tests, and the check that a stored one is healthy."""

import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import apsw

import bcv

TESTDATA = Path(__file__).parents[2] / "testdata"
SUMMARY = "SELECT count(*), sum(k), sum(length(body)) FROM t"
FILL = """
    WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?)
    INSERT INTO t(k, body) SELECT i * 7919 % 10007, hex(randomblob(100)) FROM n
"""


def make_database(path, rows=2000, *, page_size=4096, pragmas=""):
    """A table t(id, k, body) of about 230 bytes a row, with an index on k."""
    with closing(apsw.Connection(str(path))) as db:
        db.execute(f"PRAGMA page_size={page_size}; {pragmas}").fetchall()
        db.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, k INTEGER, body TEXT); CREATE INDEX t_k ON t(k)")
        db.execute(FILL, (rows,))
    return path


def make_container(folder, rows=2000, *, block_size=32768, name_bytes=16, names=("app.db",), **options):
    """A `file` container at folder/store, holding folder/source.db under each name."""
    box = bcv.Container(folder / "store")
    box.create(block_size, name_bytes)
    source = make_database(folder / "source.db", rows, **options)
    for name in names:
        box.upload(source, name)
    return box


def reference_container(name, folder):
    return bcv.Container(shutil.copytree(TESTDATA / name / "container", folder / name))


def query_file(path, sql=SUMMARY):
    with closing(apsw.Connection(str(path), apsw.SQLITE_OPEN_READWRITE)) as db:
        return db.execute(sql).get


def query_stored(box, name="app.db", sql=SUMMARY, at=None):
    """What a newcomer gets from the store, after integrity_check has passed."""
    with tempfile.TemporaryDirectory() as folder:
        path = box.download(name, Path(folder, "copy.db"), at)
        assert query_file(path, "PRAGMA integrity_check") == "ok"
        return query_file(path, sql)
