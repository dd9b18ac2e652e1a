"""Shorthand for the tests that use a VFS with a container attached as "box"."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import apsw

BLOCK = 32768
ROWS = 2000
COUNT = "SELECT count(*) FROM t"
ADD_ROW = "INSERT INTO t(k, body) VALUES(1, 'new')"
SCAN = "SELECT count(*), sum(length(body)) FROM t NOT INDEXED"
WHOLE_BLOCKS_ON_DEMAND = {"ranges": False, "read_ahead": False, "hints": False}


def connect(vfs, name="app.db", flags=apsw.SQLITE_OPEN_READWRITE):
    return apsw.Connection(f"/box/{name}", flags, vfs=vfs.name)


def create(vfs, name):
    return connect(vfs, name, apsw.SQLITE_OPEN_READWRITE | apsw.SQLITE_OPEN_CREATE)


def run(vfs, sql, name="app.db"):
    """The result of `sql` on a connection of its own."""
    db = connect(vfs, name)
    try:
        return db.execute(sql).get
    finally:
        db.close()


def publish(vfs, sql=ADD_ROW, name="app.db"):
    run(vfs, sql, name)
    vfs.upload("box", name)


def status(vfs, columns, name="app.db"):
    """Columns of a database's row in bcv_database."""
    root = apsw.Connection("/", vfs=vfs.name)
    return root.execute(f"SELECT {columns} FROM bcv_database WHERE database = ?", (name,)).get


def stats(vfs):
    return dict(apsw.Connection("/", vfs=vfs.name).execute("SELECT name, value FROM bcv_stat"))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


class Gate:
    """A `Tap` hook that holds the calls that match until the block ends."""

    def __init__(self, matches):
        self.matches, self.reached, self.opened = matches, threading.Event(), threading.Event()

    def __call__(self, call):
        if self.matches(call):
            self.reached.set()
            assert self.opened.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.opened.set()


@contextmanager
def held_at(tap, matches, action):
    """Run `action` in a thread, and the block while that is held at a call to the store."""
    with ThreadPoolExecutor(1) as pool:
        with Gate(matches) as tap.before:
            future = pool.submit(action)
            assert tap.before.reached.wait(60)
            yield future
        future.result()
