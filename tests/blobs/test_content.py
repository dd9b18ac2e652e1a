import array
import gc
import io
import os
import random
import threading
import zipfile

import pytest

import bcv
from bcv.blobs import BlobStore, LimitError
from tests.blobs.support import CHUNK, Pipe, chunk_keys, content, is_chunk, sha256
from tests.support.faults import Tap, refuse, writes_manifest


def test_another_client_loads_what_was_saved(either_box, client):
    writer, reader = client(either_box), client(either_box)
    samples = [content(chunks, seed) for seed, chunks in enumerate([0, 0.001, 1, 3.5])]
    for data in samples:
        assert writer.save(data) == (sha256(data), len(data), False)
        assert reader.load(sha256(data).upper()) == data
    assert reader.list() == sorted(map(sha256, samples))
    assert reader.save(samples[3]).already_exists
    info = reader.info(sha256(samples[3]))
    assert (info.size, info.chunks, info.saved, info.artifacts) == (3500, 4, True, ())
    reader.delete(info.sha256)
    for call in (writer.load, writer.info, writer.delete, writer.open, writer.verify):
        with pytest.raises(bcv.NotFoundError, match=info.sha256):
            call(info.sha256)


def test_stores_are_made_listed_and_destroyed_apart(either_box, client):
    names = ["a", "A", "vidéos ?#%'"]
    for name in names:
        BlobStore.create(either_box, name)
        client(either_box, name).save(b"same")
    with pytest.raises(bcv.ExistsError):
        BlobStore.create(either_box, "a")
    assert BlobStore.stores(either_box) == sorted(names)
    strict = client(either_box, "a", create=False)
    assert strict.list() == [sha256(b"same")]
    client(either_box, "a").destroy()
    assert len(chunk_keys(either_box)) == 2
    assert client(either_box, "A").load(sha256(b"same")) == b"same"
    for call in (strict.list, strict.destroy, strict.gc, lambda: strict.save(b"x")):
        with pytest.raises(bcv.NotFoundError, match="no blob store 'a'"):
            call()
    BlobStore.create(either_box, "a")
    assert strict.list() == []


def test_reading_creates_nothing(folder_box, client, tmp_path):
    before, store = folder_box.files(), client(folder_box)
    assert (store.exists(), store.list(), store.artifacts(), store.stats().blobs) == (False, [], [], 0)
    assert (store.verify().blobs, store.repair().chunks, store.gc(True).chunks) == (0, 0, 0)
    assert folder_box.files() == before
    with pytest.raises(bcv.NotFoundError):
        client(tmp_path / "typo").save(b"x")
    assert not (tmp_path / "typo").exists()


def test_a_chunk_is_sent_once_and_a_save_is_one_catalogue_write(folder_box, client):
    BlobStore.create(folder_box)
    tap = Tap(folder_box)
    store, one = client(tap.box), content(1)
    for data, chunks, writes in ((one * 50, 1, 1), (one * 50, 0, 0), (one + b"tail", 1, 1)):
        tap.calls.clear()
        store.save(data)
        assert (sum(map(is_chunk("put"), tap.calls)), sum(map(writes_manifest, tap.calls))) == (chunks, writes)
    stats = store.stats()
    assert (stats.chunks, stats.logical_bytes, stats.stored_bytes) == (2, 51_004, 1004)
    assert stats.dedup_ratio == pytest.approx(1 - 1004 / 51_004)


def test_every_kind_of_source_gives_the_same_blob(folder_box, client, tmp_path):
    store, data = client(folder_box), content(2.4)
    (tmp_path / "file").write_bytes(data)
    rest = io.BytesIO(b"skip" + data)
    rest.seek(4)
    for source in (tmp_path / "file", bytearray(data), array.array("I", data), rest, Pipe(data, 7)):
        assert store.save(source).sha256 == sha256(data)
    for source in ("text", 5, None, io.StringIO("text"), tmp_path, tmp_path / "absent"):
        with pytest.raises(bcv.InputError):
            store.save(source)


def test_a_reader_acts_like_a_file_in_memory(folder_box, client):
    store, data, chance = client(folder_box), content(9.3), random.Random(1)
    ours, model = store.open(store.save(data).sha256), io.BytesIO(data)
    for _ in range(300):
        method, *arguments = chance.choice(
            [
                ("seek", chance.randrange(10_000)),
                ("seek", chance.randrange(-3000, 3000), chance.choice([1, 2])),
                ("read", chance.choice([0, 1, CHUNK, 2500, -1])),
                ("readline",),
                ("readinto", bytearray(1500)),
            ]
        )
        assert getattr(ours, method)(*arguments) == getattr(model, method)(*arguments)
        assert ours.tell() == model.tell()
    ours.close()
    with pytest.raises(ValueError, match="closed"):
        ours.read()


def test_a_seek_fetches_only_its_chunk(folder_box, client):
    tap, data = Tap(folder_box), content(40)
    with client(tap.box).open(client(folder_box).save(data).sha256) as reader:
        reader.seek(30_100)
        assert reader.read(10) == data[30_100:30_110]
    assert sum(map(is_chunk("get"), tap.calls)) == 1


def test_transfers_run_side_by_side_up_to_the_limit(folder_box, client, tmp_path):
    tap, together, running, most = Tap(folder_box), threading.Barrier(4, timeout=60), set(), []

    def meet(call):
        if "/chunks/" in call.key:
            running.add(call)
            most.append(len(running))
            together.wait()

    tap.before, tap.after = meet, running.discard
    store, data, seen = client(tap.box, requests=4), content(12), []
    store.save(data, progress=lambda *counts: seen.append(counts))
    store.download(sha256(data), tmp_path / "out", progress=lambda *counts: seen.append(counts))
    assert (tmp_path / "out").read_bytes() == data
    assert max(most) == 4
    assert seen == [(done * CHUNK, len(data)) for done in range(1, 13)] * 2


def test_the_standard_library_can_write_and_read_through_a_store_with_no_name(folder_box):
    with BlobStore(folder_box, chunk_size=CHUNK).writer() as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("inner", content(5))
    assert zipfile.ZipFile(BlobStore(folder_box).open(file.result.sha256)).read("inner") == content(5)


def test_a_writer_stores_nothing_unless_it_is_closed_cleanly(folder_box, client):
    store = client(folder_box, max_size=5 * CHUNK)
    with pytest.raises(KeyError), store.writer() as failed:
        failed.write(content(3))
        raise KeyError
    with pytest.raises(bcv.InputError, match="stored nothing"):
        _ = failed.result
    store.writer().write(content(0.5))
    gc.collect()
    too_long = store.writer()
    too_long.write(content(4))
    with pytest.raises(LimitError):
        too_long.write(content(2))
    with pytest.raises(bcv.InputError, match="a write failed"):
        too_long.close()
    assert store.list() == []


def test_the_size_limit_is_exact_and_a_known_size_is_refused_before_sending(folder_box, client):
    store = client(folder_box, max_size=2500)
    with pytest.raises(LimitError, match="2500"):
        store.save(content(2.5) + b"x")
    assert not chunk_keys(folder_box)
    with pytest.raises(LimitError):
        store.save(Pipe(content(2.5) + b"x"))
    assert store.list() == []
    assert store.save(content(2.5)).size == 2500


def test_a_failed_read_can_be_repeated_and_a_failed_download_leaves_the_old_file(folder_box, client, tmp_path):
    tap, data, target = Tap(folder_box), content(5), tmp_path / "out" / "file"
    store = client(tap.box)
    reader = store.open(store.save(data).sha256)
    target.parent.mkdir()
    target.write_bytes(b"old")
    for call in (reader.read, lambda: store.download(sha256(data), target)):
        tap.once("before", lambda request: sha256(data[3000:4000]) in request.key, refuse)
        with pytest.raises(bcv.StoreError):
            call()
    assert reader.read() == data
    assert (os.listdir(target.parent), target.read_bytes()) == (["file"], b"old")


def test_another_chunk_size_changes_neither_the_hash_nor_an_open_reader(folder_box, client):
    first, second, data = client(folder_box), client(folder_box, chunk_size=700), content(6)
    reader = first.open(first.save(data).sha256)
    start = reader.read(10)
    assert second.save(data) == (sha256(data), len(data), True)
    assert second.gc(older_than=0).chunks == 6
    assert start + reader.read() == data


def test_closing_removes_the_cache(folder_box, tmp_path):
    with BlobStore(folder_box, cache_dir=tmp_path / "cache") as store:
        store.save(b"x")
        assert os.listdir(tmp_path / "cache")
    assert not os.listdir(tmp_path / "cache")
    with pytest.raises(bcv.InputError, match="closed"):
        store.list()


@pytest.mark.parametrize(
    "options",
    [{"name": name} for name in ("", "a/b", "..", "x" * 119, "\udc80", 1)]
    + [{"chunk_size": 0}, {"max_size": -1}, {"max_artifacts": 1.5}, {"gc_interval": 0}, {"requests": True}],
)
def test_bad_options_are_refused(tmp_path, options):
    with pytest.raises(bcv.InputError):
        BlobStore(tmp_path, **options)


def test_every_storage_module_holds_a_store(any_container, client):
    any_container.create(block_size=1 << 17)
    store = client(any_container)
    kept = store.put(content(2.5))
    store.delete(store.save(b"gone").sha256)
    assert store.gc(True, older_than=0).chunks == 1
    assert client(any_container).load(kept.id) == content(2.5)
