"""What is done to the container, the store or the process in the middle of a call, or between two."""

import itertools
import os
import threading
from contextlib import closing, nullcontext, suppress
from functools import partial

import pytest

import bcv
from bcv.blobs import _catalogue, _content, _schema, _sessions
from tests.blobs.support import Pipe, chunk_keys, content, sha256
from tests.support.faults import Tap, drop_connection, in_the_past, is_block, refuse, skip_backoff, writes_manifest

DATA = content(3)


def test_a_write_that_gave_up_leaves_no_trace(folder_box, client, monkeypatch):
    other, tap = client(folder_box), Tap(folder_box)
    store = client(tap.box)
    store.save(b"first")
    tap.once("before", writes_manifest, lambda: other.save(b"theirs"))
    with monkeypatch.context() as patch, pytest.raises(bcv.BusyError):
        patch.setattr(_catalogue, "_PATIENCE_SECONDS", 0)
        store.save(DATA)
    assert not store.save(DATA).already_exists
    assert other.load(sha256(DATA)) == DATA


@pytest.mark.parametrize("outage", [0, 8])
@pytest.mark.parametrize("deleted", [False, True])
def test_a_lost_reply_is_not_applied_twice_when_cleanup_has_taken_the_history(
    folder_box, client, monkeypatch, deleted, outage
):
    skip_backoff(monkeypatch)
    other, tap, left = client(folder_box), Tap(folder_box), []
    other.save(b"first")

    def lose_the_reply():
        if deleted:
            other.delete_artifact(other.artifacts()[0].id)
            other.gc(older_than=0)
        other.save(b"theirs")
        other.save(b"more")
        folder_box.cleanup(older_than=0)
        left.extend([drop_connection] * outage)
        drop_connection()

    tap.once("after", writes_manifest, lose_the_reply)
    tap.before = lambda _: left and left.pop()()
    artifact = client(tap.box).put(DATA)
    assert other.artifacts() == ([] if deleted else [artifact])
    assert other.verify().blobs == (3 if deleted else 4)


def test_destroy_takes_a_save_that_slips_in_before_it(folder_box, client):
    other, tap = client(folder_box), Tap(folder_box)
    other.save(b"first")
    tap.once("after", lambda call: call.verb == "list", lambda: other.save(DATA))
    client(tap.box).destroy()
    assert (other.exists(), chunk_keys(folder_box)) == (False, [])


def test_destroy_goes_on_when_a_rival_writes_first(folder_box, client):
    other, tap = client(folder_box), Tap(folder_box)
    other.save(b"first")
    tap.once("before", writes_manifest, lambda: other.save(DATA))
    client(tap.box).destroy()
    assert (other.exists(), chunk_keys(folder_box)) == (False, [])


def test_destroy_spares_a_store_that_is_made_again_at_once(folder_box, client):
    other, tap = client(folder_box), Tap(folder_box)
    other.save(b"first")
    tap.once("after", writes_manifest, lambda: other.save(DATA))
    client(tap.box).destroy()
    assert (other.load(sha256(DATA)), len(chunk_keys(folder_box))) == (DATA, 3)


@pytest.mark.parametrize("block_size", [1 << 17, 1 << 16])
@pytest.mark.parametrize("destroy", [False, True])
def test_an_open_store_follows_a_container_that_is_made_again(folder_box, client, destroy, block_size):
    store = client(folder_box)
    store.save(DATA)
    if destroy:
        folder_box.destroy()
        with pytest.raises(bcv.NotFoundError):
            store.list()
    folder_box.create(block_size=block_size)
    assert store.list() == []
    assert not store.save(DATA).already_exists
    store.gc(True, older_than=0)
    assert (client(folder_box).load(sha256(DATA)), len(chunk_keys(folder_box))) == (DATA, 3)


@pytest.mark.parametrize("mistake", ["create", "delete", "restore"])
def test_gc_leaves_the_grace_period_to_undo_the_loss_of_the_catalogue(folder_box, client, mistake):
    store = client(folder_box)
    with in_the_past(folder_box, 7200):
        store.save(b"first")
        store.save(DATA)
    {
        "create": lambda: folder_box.create(block_size=1 << 17),
        "delete": lambda: folder_box.delete(store.catalogue),
        "restore": lambda: folder_box.restore(store.catalogue, 1),
    }[mistake]()
    store.save(b"after")
    assert store.gc(True).chunks == 0
    folder_box.restore(store.catalogue, "30m")
    assert store.load(sha256(DATA)) == DATA


@pytest.mark.parametrize("moment", range(4))
def test_a_call_that_the_store_is_closed_under_ends_cleanly(folder_box, client, tmp_path, moment):
    """As by a signal handler, or by a finaliser that runs on the thread of the background gc."""
    tap = Tap(folder_box)
    store = client(tap.box, cache_dir=tmp_path / "cache")
    client(folder_box).save(b"first")
    calls, ours = itertools.count(), threading.current_thread()
    tap.once("before", lambda _: threading.current_thread() is ours and next(calls) == moment, store.close)
    with suppress(bcv.Error):
        store.save(b"second")
    assert client(folder_box).verify().blobs in (1, 2)
    assert not os.listdir(tmp_path / "cache")


def rows(box, table):
    with closing(bcv.connect(box, name="blobs-default.db", readonly=True)) as db:
        return db.execute(f"SELECT count(*) FROM {table}").get


def test_a_write_that_outlasts_the_receipts_is_not_repeated(folder_box, client, monkeypatch):
    monkeypatch.setattr(_schema, "_RECEIPTS_KEPT", 2)
    other, tap = client(folder_box), Tap(folder_box)
    other.save(b"first")
    tap.once("before", writes_manifest, lambda: [other.save(bytes([n])) for n in range(3)])
    with pytest.raises(bcv.UnavailableError, match="whether it was stored"):
        client(tap.box).save(DATA)
    assert (len(other.list()), rows(folder_box, "receipt")) == (4, 2)


def test_an_upload_stays_condemned_after_its_verdict_is_forgotten(folder_box, client, monkeypatch):
    monkeypatch.setattr(_sessions, "_SILENCE_SECONDS", 0)
    monkeypatch.setattr(_content, "_CONDEMNED_SECONDS", -1)
    other, tap = client(folder_box), Tap(folder_box)
    other.save(b"first")
    tap.once("before", writes_manifest, lambda: other.gc(True, older_than=0))
    with pytest.raises(bcv.ExpiredError, match="nothing was stored"):
        client(tap.box).save(Pipe(DATA))
    assert rows(folder_box, "condemned") == 0
    assert other.load(other.save(Pipe(DATA)).sha256) == DATA


def test_a_grace_period_longer_than_the_history_spares_what_its_oldest_version_names(folder_box, client):
    store = client(folder_box)
    store.save(DATA)
    folder_box.cleanup(older_than=0)
    for key in chunk_keys(folder_box):
        os.utime(f"{folder_box}/{key}", (0, 0))
    folder_box.delete(store.catalogue)
    store.save(b"after")
    assert (store.gc(True).chunks, store.gc(True, older_than=0).chunks) == (0, 3)


@pytest.mark.parametrize("upheaval", ["cleanup", "refusal"])
def test_each_fetch_of_the_catalogue_fails_in_turn(tmp_path, client, monkeypatch, upheaval):
    """SQLite ends the transaction by itself after some failed reads, which must not hide their cause."""
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(bcv, "VFS", partial(bcv.VFS, hints=False, read_ahead=False))
    box = bcv.Container(tmp_path / "box")
    box.create(block_size=1 << 14)
    other = client(box)
    other.put(b"first")

    def replace_and_clean():
        other.put(os.urandom(8), tags=["a"], links=["b"], metadata={"c": "d"}, embedding=[1])
        box.cleanup(older_than=0)

    for moment in itertools.count():
        tap, fetches = Tap(box), itertools.count()
        tap.once(
            "before",
            lambda call, n=moment, fetches=fetches: call.verb == "get" and is_block(call.key) and next(fetches) == n,
            refuse if upheaval == "refusal" else replace_and_clean,
        )
        with suppress(bcv.StoreError) if upheaval == "refusal" else nullcontext():
            assert other.load(client(tap.box).put(bytes([moment]), tags=["a"]).id) == bytes([moment])
        if next(fetches) <= moment:
            break
    assert moment > 3
    assert other.verify().blobs == len(other.artifacts())
