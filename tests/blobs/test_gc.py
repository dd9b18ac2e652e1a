"""Gc and rival writers, each placed at the worst moment."""

import os
import threading
from pathlib import Path

import pytest

import bcv
from bcv.blobs import BlobStore, _gc, _sessions
from tests.blobs.support import Pipe, chunk_keys, content, is_chunk, sha256
from tests.support.faults import Tap, in_the_past, refuse, writes_manifest


@pytest.fixture
def tap(folder_box):
    BlobStore.create(folder_box)
    return Tap(folder_box)


@pytest.fixture
def impatient(monkeypatch):
    """Gc takes every upload for dead, as it would one whose machine had been suspended."""
    monkeypatch.setattr(_sessions, "_SILENCE_SECONDS", 0)


def test_gc_keeps_to_its_grace_period_and_its_limit(either_box, client):
    store, data = client(either_box), content(6)
    kept = store.save(data[:1000]).sha256
    store.delete(store.save(data).sha256)
    assert (store.stats().garbage_chunks, store.gc(True).chunks) == (5, 0)
    report = store.gc(older_than=0, limit=2)
    assert (report.chunks, report.bytes, report.remaining) == (2, 2000, 3)
    assert store.gc(True, older_than=0, limit=2).chunks == 3
    either_box.cleanup(older_than=0)
    assert len(chunk_keys(either_box)) == 1
    assert client(either_box).load(kept) == data[:1000]


def test_two_writers_of_one_chunk_both_keep_it(either_box, client):
    stores, common = [client(either_box), client(either_box)], content(2)
    files = [store.writer() for store in stores]
    both_sent = threading.Barrier(2, timeout=60)
    for file, tail in zip(files, (b"a", b"b"), strict=True):
        file.write(common + tail)
    while len(chunk_keys(either_box)) < 4:
        pass
    threads = [threading.Thread(target=lambda file=file: (both_sent.wait(), file.close())) for file in files]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    stores[0].delete(files[0].result.sha256)
    assert stores[0].gc(True, older_than=0).chunks == 3
    assert stores[1].load(files[1].result.sha256) == common + b"b"


def test_gc_spares_what_a_slow_upload_wrote_or_shares(either_box, client):
    other, data = client(either_box), content(8)
    old = other.save(data[:2000]).sha256
    with client(either_box, requests=1).writer() as file:
        file.write(data[:6000])
        other.delete(old)
        assert other.gc(True, older_than=0).chunks == 0
        file.write(data[6000:])
    assert other.gc(True, older_than=0).chunks == 0
    assert other.load(sha256(data)) == data
    assert len(chunk_keys(either_box)) == 8


def test_the_heartbeat_keeps_an_idle_upload_alive(tap, folder_box, client, monkeypatch):
    monkeypatch.setattr(_sessions, "_BEAT_SECONDS", 0.01)
    beats = threading.Semaphore(0)
    with client(tap.box, requests=1).writer() as file:
        file.write(content(3))
        while len(chunk_keys(folder_box)) < 3:
            pass
        for path in Path(str(folder_box)).glob("_bcv/blobs/default/*/*"):
            os.utime(path, (0, 0))
        tap.after = lambda call: "/sessions/" in call.key and beats.release()
        assert beats.acquire(timeout=60) and beats.acquire(timeout=60)
        assert client(folder_box).gc(True).chunks == 0
    assert client(folder_box).load(file.result.sha256) == content(3)


@pytest.mark.parametrize("shares", [False, True])
@pytest.mark.parametrize("source", [bytes, Pipe])
def test_an_upload_that_gc_overtakes_resends_or_fails(tap, folder_box, client, impatient, source, shares):
    other, data = client(folder_box), content(3)
    old = other.save(data).sha256 if shares else other.save(b"").sha256

    def collect():
        other.delete(old)
        assert other.gc(True, older_than=0).chunks == 3

    tap.once("before", writes_manifest, collect)
    if source is bytes:
        assert other.load(client(tap.box).put(data).id) == data
    else:
        with pytest.raises(bcv.ExpiredError, match="nothing was stored"):
            client(tap.box).put(Pipe(data))
        assert other.list() == []


def test_a_short_stream_is_sent_again(tap, folder_box, client):
    other, reports = client(folder_box), []
    tap.once("after", is_chunk("put"), lambda: reports.append(other.gc(True, older_than=0)))
    assert other.load(client(tap.box).save(Pipe(b"short", 2)).sha256) == b"short"
    assert reports[0].chunks == 1


def test_an_upload_that_commits_just_before_the_verdict_is_spared(tap, folder_box, client, impatient):
    file = client(folder_box, requests=1).writer()
    file.write(content(4))
    tap.once("before", writes_manifest, file.close)
    assert client(tap.box).gc(True, older_than=0).chunks == 0
    assert client(folder_box).load(file.result.sha256) == content(4)


def test_a_late_delete_cannot_remove_a_newer_copy(tap, folder_box, client):
    other, data = client(folder_box), content(1)
    other.delete(other.save(data).sha256)
    tap.once("before", is_chunk("delete"), lambda: other.save(data))
    assert client(tap.box).gc(older_than=0).chunks == 1
    assert other.load(sha256(data)) == data


def test_what_a_failed_upload_left_goes_once_it_is_old(tap, folder_box, client):
    tap.once("before", writes_manifest, refuse)
    with in_the_past(folder_box, 600), pytest.raises(bcv.StoreError):
        client(tap.box).save(content(3))
    store = client(folder_box)
    assert (store.gc(older_than=0).chunks, store.gc(True).remaining) == (0, 3)
    assert store.gc(True, older_than=300).chunks == 3


def test_an_upload_does_not_outlive_its_store(folder_box, client):
    file = client(folder_box, requests=1).writer()
    file.write(content(3))
    client(folder_box).destroy()
    BlobStore.create(folder_box)
    with pytest.raises(bcv.NotFoundError, match="destroyed"):
        file.close()
    assert client(folder_box).list() == []


def test_a_write_survives_a_cleanup_of_the_version_that_it_began_on(tap, folder_box, client):
    other = client(folder_box)
    tap.once("before", lambda call: call.key.endswith(".bcv") and len(call.key) > 30, lambda: rival())

    def rival():
        other.save(b"theirs")
        folder_box.cleanup(older_than=0)

    client(tap.box).save(b"ours")
    assert other.list() == sorted(map(sha256, (b"ours", b"theirs")))


def test_background_gc_goes_on_after_a_failure(tap, folder_box, client, monkeypatch, caplog):
    monkeypatch.setattr(_gc, "GRACE_SECONDS", 0)
    other, deleted = client(folder_box), threading.Event()
    other.delete(other.save(b"x").sha256)
    tap.once("before", writes_manifest, refuse)
    tap.once("after", is_chunk("delete"), deleted.set)
    client(tap.box, gc_interval=0.01)
    assert deleted.wait(60)
    assert not chunk_keys(folder_box)
    assert "background gc" in caplog.text
