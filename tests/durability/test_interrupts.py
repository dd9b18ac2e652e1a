"""Ctrl-C, exit without close, and fork, each in a process of its own."""

import signal

import pytest

from tests.durability.workload import SOAK, checked, client, finish, python, stored

PRELUDE = """
import os, pathlib, random, signal, sys, threading, time
import apsw, bcv
from bcv.modules.file import FileStore
from tests.durability.workload import *

signal.signal(signal.SIGINT, signal.default_int_handler)
root, chance = pathlib.Path(sys.argv[1]), random.Random(1)
vfs = bcv.VFS(root / "cache")
vfs.attach(root / "store", "box")
db = connect(vfs)

def stall(verb):
    '''Until the event is set, requests for blocks hang, and the first says so.'''
    original, resume, first = getattr(FileStore, verb), threading.Event(), threading.Lock()
    def request(store, key, *arguments, **options):
        if len(key) == 36 and not resume.is_set():
            if first.acquire(blocking=False):
                os.write(1, b"stalled\\n")
            resume.wait()
        return original(store, key, *arguments, **options)
    setattr(FileStore, verb, request)
    return resume
"""


def start(root, script):
    return python("-c", PRELUDE + script, root)


def assert_ends_cleanly_and_kept(root, process):
    """The script's last line of output is the digest of what it committed."""
    status, output, errors = finish(process)
    assert (status, errors) == (0, "")
    with client(root) as (vfs, db):
        assert checked(db) == output.split()[-1]
        vfs.upload("box")
    assert stored(root) == output.split()[-1]


@pytest.mark.parametrize(
    ("verb", "setup", "action"),
    [
        ("get", "pass", "checked(db)"),
        ("put", "scramble(db, chance)", "vfs.upload('box')"),
        ("put", "scramble(db, chance)", "db.execute('PRAGMA bcv_upload')"),
    ],
)
def test_ctrl_c_ends_a_stalled_transfer_and_work_goes_on(root, verb, setup, action):
    script = f"""
{setup}
resume = stall({verb!r})
try:
    {action}
    sys.exit("not interrupted")
except KeyboardInterrupt:
    resume.set()
scramble(db, chance)
vfs.upload("box")
print(checked(db))
"""
    process = start(root, script)
    assert process.stdout.readline() == "stalled\n"
    process.send_signal(signal.SIGINT)
    assert_ends_cleanly_and_kept(root, process)


def test_ctrl_c_ends_a_query_that_reads_from_the_cache(root):
    script = """
scramble(db, chance)
db.pragma("cache_size", 1)
db.create_scalar_function("announce", lambda: print("reading", flush=True), deterministic=True)
try:
    db.execute(
        "SELECT sum(length(a.body || b.body || c.body || d.body || e.body)) FROM t a, t b, t c, t d, t e "
        "WHERE announce() IS NULL"
    ).get
except KeyboardInterrupt:
    print(checked(db))
"""
    process = start(root, script)
    assert process.stdout.readline() == "reading\n"
    process.send_signal(signal.SIGINT)
    assert_ends_cleanly_and_kept(root, process)


@pytest.mark.timeout(3600 if SOAK else 300)
def test_ctrl_c_at_any_moment_leaves_a_working_vfs(root):
    process = python("-m", "tests.durability.interrupted_writer", root, 3000 if SOAK else 60)
    assert_ends_cleanly_and_kept(root, process)


@pytest.mark.parametrize(
    "unfinished",
    [
        "",
        "db.execute('BEGIN; DELETE FROM t'); rows = connect(vfs).execute(ROWS); next(rows)",
        "stall('put'); threading.Thread(target=vfs.upload, args=['box'], daemon=True).start(); time.sleep(0.2)",
        "os.system(f'rm -r {root}/cache/blocks'); stall('get'); vfs.prefetch('box', 'app.db'); time.sleep(0.2)",
        "del vfs; import gc; gc.collect(); checked(db)",
    ],
    ids=["idle", "in transactions", "in an upload", "in a prefetch", "with the VFS dropped"],
)
def test_exit_without_close_is_quiet_and_keeps_every_commit(root, unfinished):
    script = f"scramble(db, chance)\nprint(checked(db), file=open(root / 'digest', 'w'), flush=True)\n{unfinished}"
    status, _, errors = finish(start(root, script))
    assert (status, errors) == (0, "")
    with client(root) as (_, db):
        assert checked(db) == (root / "digest").read_text().strip()


@pytest.mark.parametrize("ending", ["sys.exit()", "db.close(); vfs.close(); sys.exit()", "os._exit(0)"])
def test_a_forked_child_gets_clear_errors_and_leaves_its_parent_unharmed(root, ending):
    script = f"""
import warnings
warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)

def files():
    return {{path: path.read_bytes() for path in (root / "cache").glob("[cs]*/*") if path.is_file()}} | {{
        "state": (root / "cache" / "state.db-wal").read_bytes()
    }}

scramble(db, chance)
db.wal_checkpoint()
scramble(db, chance)
db.execute("BEGIN; UPDATE t SET k = 0")
before = files()
if os.fork() == 0:
    for action in (
        lambda: db.execute("COMMIT"),
        lambda: db.execute("DELETE FROM t"),
        lambda: db.wal_checkpoint(),
        lambda: db.execute("PRAGMA bcv_upload"),
        lambda: vfs.upload("box"),
        lambda: vfs.revert("box"),
        lambda: connect(vfs),
    ):
        try:
            action()
            os._exit(3)
        except bcv.InputError as error:
            assert "forked" in str(error)
    with client(root, "other") as (_, own):
        assert checked(own) == stored(root)
    {ending}
assert os.wait()[1] == 0
assert files() == before
db.execute("COMMIT")
print(checked(db))
"""
    assert_ends_cleanly_and_kept(root, start(root, script))
