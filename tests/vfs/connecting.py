"""What the tests of `bcv.connect` share."""

import subprocess
import sys
import textwrap
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

import bcv
from tests.support.databases import query_stored

COUNT = "SELECT count(*) FROM t"
INSERT = "INSERT INTO t(k) VALUES(-1)"


@pytest.fixture
def connect(box, tmp_path):
    """Connects to app.db of `box`, with the cache tmp_path/cache. What is left open is closed with no upload."""
    with ExitStack() as stack:

        def connect(address=box, **options):
            defaults = {"name": "app.db"} if isinstance(address, bcv.Container) else {}
            db = bcv.connect(address, **defaults | {"cache_dir": tmp_path / "cache"} | options)
            stack.callback(db._own().finish, upload=False)
            stack.callback(super(bcv.Connection, db).close, True)
            return db

        yield connect


def stored_count(box, name="app.db"):
    return query_stored(box, name, COUNT)


def upload_from_elsewhere(box, sql=INSERT):
    with closing(bcv.connect(box, name="app.db", cache_dir=Path(str(box)).with_name("elsewhere"))) as db:
        db.execute(sql).fetchall()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextmanager
def program(folder, source, *args):
    """A Python process in `folder`, where `connect(**options)` opens store/app.db with the cache in `cache`."""
    prelude = f"""
        import functools, os, sys, bcv
        COUNT, INSERT = {COUNT!r}, {INSERT!r}
        def connect(**options):
            return bcv.connect("store/app.db", cache_dir="cache", **options)
    """
    command = [sys.executable, "-u", "-c", textwrap.dedent(prelude) + textwrap.dedent(source), *map(str, args)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def run(folder, source, *args, status=0):
    """The program's output and its errors."""
    with program(folder, source, *args) as process:
        output, errors = process.communicate(timeout=120)
    assert process.returncode == status, errors
    return output, errors
