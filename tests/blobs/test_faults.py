"""Each store call fails in turn; processes are killed, interrupted and run side by side."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import bcv
from bcv.blobs import BlobStore
from tests.blobs.support import CHUNK, chunk_keys, content, sha256
from tests.support.faults import Tap, drop_connection, refuse, skip_backoff, writes_manifest

OLD, NEW = content(1, 1), content(1, 1) + content(0.5, 2)
OPERATIONS = {
    "put": lambda store: store.put(NEW, tags=["new"]),
    "gc": lambda store: store.gc(True, older_than=0),
}


@pytest.mark.parametrize(
    ("when", "fault", "times"), [("before", refuse, 1), ("after", drop_connection, 1), ("after", drop_connection, 999)]
)
@pytest.mark.parametrize("operation", OPERATIONS)
def test_each_store_call_fails_in_turn(folder_box, tmp_path, monkeypatch, operation, when, fault, times):
    skip_backoff(monkeypatch)
    monkeypatch.setattr("bcv.blobs._sessions._SILENCE_SECONDS", 0)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    with BlobStore(folder_box, chunk_size=CHUNK) as store:
        store.save(OLD)
        store.delete(store.save(b"garbage").sha256)
    for first in itertools.count():
        box = bcv.Container(shutil.copytree(str(folder_box), tmp_path / str(first)))
        tap, calls = Tap(box), itertools.count()
        failing = range(first, first + times)
        setattr(tap, when, lambda _, calls=calls, failing=failing: next(calls) in failing and fault())
        with BlobStore(tap.box, chunk_size=CHUNK) as store:
            try:
                OPERATIONS[operation](store)
                possible = [int(operation == "put")]
            except bcv.StoreError:
                possible = [0, 1] if times > 1 and operation == "put" else [0]
            setattr(tap, when, None)
            if next(calls) <= first:
                break
            assert len(store.artifacts(tag="new")) in possible
            store.gc(True, older_than=0)
            report = store.verify()
            assert (report.blobs, store.load(sha256(OLD))) == (1 + len(store.artifacts()), OLD)
            assert len(chunk_keys(box)) == report.chunks
    assert first > 5


def test_a_write_whose_reply_is_lost_is_applied_once_even_if_others_build_on_it(folder_box, client, monkeypatch):
    skip_backoff(monkeypatch)
    other, tap, left = client(folder_box), Tap(folder_box), []
    other.save(b"first")

    def outage():
        other.put(b"theirs")
        left.extend([drop_connection] * 8)
        drop_connection()

    tap.once("after", writes_manifest, outage)
    tap.before = lambda _: left and left.pop()()
    assert not client(tap.box).save(b"ours").already_exists
    assert len(other.list()) == 3


def test_threads_share_a_store(folder_box, client):
    store, start = client(folder_box), threading.Barrier(4, timeout=60)

    def work(seed):
        start.wait()
        return store.load(store.put(OLD + content(2, seed), tags=["all"]).id)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(4))) == [OLD + content(2, seed) for seed in range(4)]
    assert len(store.artifacts(tag="all")) == 4


ALLOW_FORK_BESIDE_THREADS = "-Wignore:This process:DeprecationWarning"
PRELUDE = """
import os, sys, threading, bcv
from bcv.blobs import BlobStore
from tests.blobs.support import *
store = BlobStore(sys.argv[1], chunk_size=CHUNK, cache_dir=sys.argv[2])
"""


@pytest.fixture(params=["file", "s3"])
def address(request, tmp_path):
    address = str(tmp_path / "box") if request.param == "file" else request.getfixturevalue("s3_url")
    bcv.Container(address).create(block_size=1 << 17)
    return address


@contextmanager
def process(code, address, tmp_path):
    command = [sys.executable, ALLOW_FORK_BESIDE_THREADS, "-c", PRELUDE + code, str(address), str(tmp_path / "cache")]
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=root) as child:
        try:
            yield child
        finally:
            child.kill()


def test_several_processes_write_and_collect_at_once(address, tmp_path, client):
    code = """
for turn in range(3):
    kept = store.put(content(2) + b"%d %d" % (os.getpid(), turn))
    store.delete_artifact(store.put(content(1, 7)).id)
    store.gc(True, older_than=0)
    print(kept.id)
"""
    with process(code, address, tmp_path) as a, process(code, address, tmp_path) as b:
        with process(code, address, tmp_path) as c:
            results = [child.communicate() for child in (a, b, c)]
        assert [errors for _, errors in results] == [""] * 3
    store = client(address)
    assert sorted(artifact.id for artifact in store.artifacts()) == sorted("".join(out for out, _ in results).split())
    assert store.verify().blobs == 9
    assert not os.listdir(tmp_path / "cache")


def test_a_killed_saver_leaves_only_garbage(address, tmp_path, client):
    code = """
store.save(content(2))
file = store.writer()
file.write(content(50, 1))
print("sent", flush=True)
threading.Event().wait()
"""
    with process(code, address, tmp_path) as child:
        assert child.stdout.readline() == "sent\n"
    store = client(address)
    assert store.list() == [sha256(content(2))]
    assert store.gc(True, older_than=0).chunks >= 18
    assert store.verify().chunks == 2
    assert not any("/sessions/" in key for key in store.container.files())


def test_ctrl_c_ends_a_stalled_upload(folder_box, tmp_path, client):
    code = """
from tests.support.faults import Tap
tap = Tap(store.container)
tap.before = lambda call: is_chunk("put")(call) and (os.write(1, b"stalled\\n"), threading.Event().wait())
BlobStore(tap.box, chunk_size=CHUNK, cache_dir=sys.argv[2]).save(content(99))
"""
    with process(code, folder_box, tmp_path) as child:
        assert child.stdout.readline() == "stalled\n"
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=60)[1].endswith("KeyboardInterrupt\n")
    assert (client(folder_box).list(), os.listdir(tmp_path / "cache")) == ([], [])


def test_a_forked_child_and_its_parent_both_go_on(folder_box, tmp_path, client):
    code = """
store.save(b"before")
if not os.fork():
    store.save(b"child")
    sys.exit()
os.wait()
store.save(b"after")
"""
    with process(code, folder_box, tmp_path) as child:
        assert child.communicate() == ("", "")
    assert client(folder_box).list() == sorted(map(sha256, (b"before", b"child", b"after")))


def test_a_forked_child_can_use_an_open_reader_but_not_an_open_writer(folder_box, tmp_path, client):
    code = """
import signal
from tests.support.faults import Tap
tap, parent, forked, data = Tap(store.container), os.getpid(), threading.Event(), content(9)
slow = BlobStore(tap.box, chunk_size=CHUNK, cache_dir=sys.argv[2])
reader, writer = slow.open(store.save(data).sha256), slow.writer()
tap.before = lambda call: "/chunks/" in call.key and sha256(data[:1000]) not in call.key and (
    sha256(data[1000:2000]) in call.key or os.getpid() != parent or forked.wait()
)
start = reader.read(1000) + reader.read(1000)
writer.write(content(2, 1))
if not os.fork():
    signal.alarm(60)
    print(start + reader.read() == data)
    try:
        writer.close()
    except bcv.InputError as error:
        print(error)
    sys.exit()
os.wait()
forked.set()
writer.close()
"""
    with process(code, folder_box, tmp_path) as child:
        assert child.communicate() == ("True\na forked child cannot use its parent's blob writer\n", "")
    assert client(folder_box).load(sha256(content(2, 1))) == content(2, 1)


def test_the_cache_of_a_killed_process_goes_when_another_is_made(folder_box, tmp_path, client):
    code = "store.save(b'x'); print(flush=True); threading.Event().wait()"
    with process(code, folder_box, tmp_path) as child:
        child.stdout.readline()
        client(folder_box, cache_dir=tmp_path / "cache").list()
        assert len(os.listdir(tmp_path / "cache")) == 2
    with BlobStore(folder_box, cache_dir=tmp_path / "cache") as store:
        store.list()
    assert len(os.listdir(tmp_path / "cache")) == 1
