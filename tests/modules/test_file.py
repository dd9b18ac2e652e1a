import os
import subprocess
import sys

import pytest

import bcv

COUNT = """
import sys, bcv
store = bcv.Container(sys.argv[1]).store
print("ready", flush=True)
sys.stdin.read()
done = 0
while done < 40:
    reply = store.get("counter")
    try:
        store.put("counter", b"%04d" % (int(reply.data) + 1), expect=reply.version)
        done += 1
    except bcv.ConflictError:
        pass
"""


@pytest.fixture
def store(tmp_path):
    store = bcv.Container(str(tmp_path / "box")).store
    store.create()
    return store


def test_compare_and_swap_is_atomic_across_processes(store, tmp_path):
    store.put("counter", b"0000")
    command = [sys.executable, "-c", COUNT, tmp_path / "box"]
    writers = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) for _ in range(4)]
    for writer in writers:
        with writer.stdout:
            writer.stdout.readline()
    for writer in writers:
        writer.stdin.close()
    assert [writer.wait() for writer in writers] == [0] * 4
    assert int(store.get("counter").data) == 160
    assert os.listdir(tmp_path / "box") == ["counter"]


def test_a_write_is_synced_before_it_is_named_and_its_name_after(store, tmp_path, monkeypatch):
    synced, fsync = [], os.fsync

    def record(descriptor):
        synced.append((os.fstat(descriptor).st_ino, (tmp_path / "box/key").exists()))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", record)
    store.put("key", b"x")
    assert synced == [((tmp_path / "box/key").stat().st_ino, False), ((tmp_path / "box").stat().st_ino, True)]


def test_a_version_never_comes_back(store):
    assert len({store.put("key", b"same") for _ in range(100)}) == 100


def test_destroy_leaves_what_is_not_ours(store, tmp_path):
    for key in ("manifest.bcv", "AB" * 16 + ".bcv", "_bcv/hints/one", "notes.txt"):
        store.put(key, b"x")
    store.destroy()
    assert os.listdir(tmp_path / "box") == ["notes.txt"]


def test_a_partial_file_is_never_listed_and_goes_once_it_is_old(store, tmp_path):
    for name in ("new", "old"):
        (tmp_path / f"box/.bcv-partial-{name}").write_bytes(b"x")
    os.utime(tmp_path / "box/.bcv-partial-old", (0, 0))
    assert list(store.list()) == []
    assert os.listdir(tmp_path / "box") == [".bcv-partial-new"]


@pytest.mark.parametrize("key", ["../outside", "/outside", "a/../../outside", "", "a\0b"])
def test_no_key_leaves_the_folder(store, tmp_path, key):
    with pytest.raises(bcv.InputError):
        store.put(key, b"x")
    assert [path.name for path in tmp_path.rglob("*")] == ["box"]
