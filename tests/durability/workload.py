"""A writer that says before each step what must survive it, and the check of that after a crash."""

import hashlib
import os
import random
import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path
from unittest import mock

import apsw

import bcv
from bcv.modules.file import FileStore
from tests.support.databases import make_container, query_stored

SOAK = os.environ.get("SOAK") == "1"
BLOCK_SIZE = 16384
ROWS = "SELECT id, k, body FROM t ORDER BY id"
STEPS = ("commit", "checkpoint", "upload", "poll", "revert", "evict")


def python(*arguments, **options):
    """Start a Python that can import the tests."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, **options}
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=Path(__file__).parents[2], **options)


def finish(process):
    """Its exit status, output and error output. One that hangs is ended, and fails the test."""
    try:
        output, errors = process.communicate(timeout=3000 if SOAK else 200)
    finally:
        process.kill()
    return process.returncode, output, errors


def digest(rows):
    return hashlib.sha256(repr(list(rows)).encode()).hexdigest()[:16]


def prepare(root):
    root.mkdir(exist_ok=True)
    make_container(root, 300, block_size=BLOCK_SIZE)
    (root / "source.db").unlink()


@contextmanager
def client(root, cache="cache", **options):
    """A VFS on the folder root/cache with root/store attached as `box`, and a connection to app.db."""
    with bcv.VFS(root / cache, name=f"durability-{cache}", **options) as vfs:
        vfs.attach(root / "store", "box", if_not_attached=True)
        with closing(connect(vfs)) as db:
            yield vfs, db


def connect(vfs, name="app.db"):
    return apsw.Connection(f"/box/{name}", vfs=vfs.name)


def checked(db):
    assert db.execute("PRAGMA integrity_check").get == "ok"
    return digest(db.execute(ROWS))


def stored(root):
    return digest(query_stored(bcv.Container(root / "store"), sql=ROWS))


def scramble(db, chance):
    """Change rows all over the table, which grows and shrinks about a steady size."""
    db.execute("UPDATE t SET k = ? WHERE id % 37 = ?", (chance.getrandbits(30), chance.randrange(37)))
    if db.execute("SELECT count(*) FROM t").get > 350:
        db.execute("DELETE FROM t WHERE id IN (SELECT id FROM t ORDER BY body LIMIT 120)")
    for _ in range(chance.randint(1, 30)):
        db.execute("INSERT INTO t(k, body) VALUES(?, ?)", (chance.getrandbits(30), chance.randbytes(150).hex()))


def build_on_store(root, chance, before_upload=lambda content: None):
    """As another client: upload a change to the stored version, and return its digest."""
    with client(root, "other") as (vfs, db):
        vfs.revert("box")
        vfs.poll("box")
        with db:
            scramble(db, chance)
        before_upload(content := digest(db.execute(ROWS)))
        vfs.upload("box")
    return content


class Writer:
    """Calls `promise(step, local, stored)` with the digests that a crash from then on may leave in each place."""

    def __init__(self, root, vfs, db, seed, promise):
        self.root, self.vfs, self.db, self.promise = root, vfs, db, promise
        self.chance = random.Random(seed)
        self.local, self.stored = digest(db.execute(ROWS)), stored(root)
        self.uploading = []
        db.execute("PRAGMA synchronous=FULL; PRAGMA wal_autocheckpoint=40").fetchall()

    @contextmanager
    def step(self, name, local=None):
        self.promise(name, [self.local, local or self.local], [self.stored, *self.uploading])
        yield
        self.local = local or self.local
        self.promise("rest", [self.local], [self.stored, *self.uploading])

    def commit(self):
        self.db.execute("BEGIN IMMEDIATE")
        scramble(self.db, self.chance)
        with self.step("commit", digest(self.db.execute(ROWS))):
            self.db.execute("COMMIT")

    def vacuum(self):
        self.commit()
        with self.step("commit"):
            self.db.execute("VACUUM")

    def checkpoint(self):
        self.commit()
        with self.step("checkpoint"):
            self.db.execute(f"PRAGMA wal_checkpoint({self.chance.choice(['PASSIVE', 'TRUNCATE'])})").fetchall()

    def upload(self):
        self.commit()
        self._upload()

    def upload_beside_commit(self):
        put = FileStore.put

        def commit_and_put(store, key, *data, **options):
            if key == "manifest.bcv":
                self.commit()
            return put(store, key, *data, **options)

        with mock.patch.object(FileStore, "put", commit_and_put):
            self.upload()

    def _upload(self):
        self.uploading = [self.local]
        with self.step("upload"):
            self.vfs.upload("box")
            self.stored = self.uploading.pop()

    def poll(self):
        self._upload()

        def promise(content):
            self.promise("other client", [self.local], [self.stored, content])

        self.stored = build_on_store(self.root, self.chance, promise)
        with self.step("poll", self.stored):
            self.vfs.poll("box")

    def revert(self):
        self.checkpoint()
        self.commit()
        with self.step("revert", self.stored):
            self.vfs.revert("box")

    def evict(self):
        """The cache holds less than the database, so a scan fetches and evicts all the way."""
        self._upload()
        self.db.execute("PRAGMA shrink_memory")
        with self.step("evict"):
            assert digest(self.db.execute(ROWS)) == self.local


def check_recovery(root, step, local, in_store, chance):
    """What was promised is there, and work goes on with no conflict."""
    remote = stored(root)
    assert remote in in_store, "the store lost an upload"
    with client(root) as (vfs, db):
        found = checked(db)
        assert found in local, "a commit was lost"
        if built_on := found == remote and chance.random() < 0.5:
            remote = build_on_store(root, chance)
        expected = remote if built_on or step in ("other client", "poll") else found
        vfs.upload("box")
        vfs.poll("box")
        assert checked(db) == expected
    assert stored(root) == expected
