"""Small databases and containers for tests, and the check that a stored one is healthy."""

import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import apsw

import bcv
from bcv._keys import block_key, parse_block_key
from bcv._manifest import require_layout
from bcv._objects import read_head, read_hints
from bcv._pages import page_size
from bcv._publish import Draft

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


def change(path, sql="UPDATE t SET k = k + 1 WHERE id = 1"):
    """Commit `sql` to a local database, and return its new summary."""
    with closing(apsw.Connection(str(path))) as db:
        db.execute(sql).fetchall()
        return db.execute(SUMMARY).get


def stored_blocks(box):
    """The ids of the block objects in the store, used or not."""
    return {block_id for key in box.files() if (block_id := parse_block_key(key))}


def used_blocks(box):
    manifest = box.manifest()
    return {block_id for database in manifest.databases() for block_id in manifest.blocks(database.name)}


def block_path(box, block_id):
    return Path(str(box), block_key(block_id))


def contents(box):
    """Each database's summary, once the container has passed verify."""
    box.verify()
    return {database.name: query_stored(box, database.name) for database in box.databases()}


class Bytes:
    """A database's bytes, as the content of a `Draft`."""

    def __init__(self, data):
        self.data, self.page_size = data, page_size(data)

    def read(self, offset, length):
        return self.data[offset : offset + length].ljust(length, b"\0")


def draft_change(box, path, name="app.db"):
    """As a VFS would: send the blocks in which the file differs from the stored version. Return (draft, base)."""
    head = read_head(box.store)
    base, content, size = require_layout(head.manifest, name), Bytes(path.read_bytes()), head.manifest.block_size
    count, old = -(-len(content.data) // size), [box.store.read(block_key(b)).data for b in base.block_ids()]
    hints = read_hints(box.store, name)
    draft = Draft(box.store, head, name, content, count=count, requests=1, origin=base, hints=hints)
    draft.send([index for index in range(count) if [content.read(index * size, size)] != old[index : index + 1]])
    return draft, base


def upload_change(box, path, name="app.db"):
    draft, base = draft_change(box, path, name)
    return draft.publish(base=base)[1]
