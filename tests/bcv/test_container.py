import os
import pickle
import subprocess
import sys

import pytest

import bcv
from bcv._kv import KeyValues
from tests.support.databases import (
    change,
    contents,
    make_container,
    make_database,
    query_file,
    query_stored,
    stored_blocks,
    used_blocks,
)
from tests.support.faults import Tap, writes_manifest


@pytest.fixture
def box(tmp_path):
    return make_container(tmp_path, 500)


@pytest.fixture
def source(box, tmp_path):
    return tmp_path / "source.db"


def test_a_database_lives_its_whole_life_on_s3(s3_url, tmp_path):
    box, source = bcv.Container(s3_url), make_database(tmp_path / "app.db", 300)
    box.create(32768, 24)
    first = query_file(source)
    box.upload(source)
    box.copy("app.db", "copy.db")
    second = change(source)
    box.upload(source, replace=True)
    assert contents(pickle.loads(pickle.dumps(box))) == {"app.db": second, "copy.db": first}
    box.delete("app.db")
    box.restore("app.db", 2)
    box.delete("copy.db")
    assert box.cleanup().blocks == 0 < box.cleanup(0).blocks
    assert contents(box) == {"app.db": second}
    assert stored_blocks(box) == used_blocks(box)


def test_a_download_equals_the_upload_byte_for_byte(tmp_path):
    box, source = make_container(tmp_path, 600), tmp_path / "source.db"
    assert source.stat().st_size % 32768
    assert box.download("app.db", tmp_path / "back.db").read_bytes() == source.read_bytes()
    assert box.databases() == [bcv.DatabaseInfo(name="app.db", id=1, version=1, blocks=len(stored_blocks(box)))]
    assert {entry.size for entry in box.store.list() if len(entry.key) == 36} == {32768}


def test_our_additions_never_end_in_bcv(box):
    side = [key for key in box.files() if key.startswith("_bcv/")]
    assert side and not any(key.endswith(".bcv") for key in side)
    assert len(box.files()) == len(side) + len(stored_blocks(box)) + 2


def test_an_upload_reads_one_object_and_writes_its_blocks_before_the_manifest(box, source):
    tap = Tap(box)
    info = tap.box.upload(source, "new.db")
    main = [call for call in tap.calls if not call.key.startswith("_bcv/")]
    assert [call.verb for call in main] == ["get"] + ["put"] * (info.blocks + 1)
    assert writes_manifest(main[-1])
    assert [call.verb for call in tap.calls if call not in main] == ["put", "put"]


def test_names_default_to_the_files_and_the_databases(box, source, tmp_path, monkeypatch):
    assert box.upload(source).name == "source.db"
    monkeypatch.chdir(tmp_path)
    assert query_file(box.download("app.db")) == query_file(tmp_path / "app.db") == query_file(source)


def test_a_taken_name_is_refused_before_anything_is_sent(box, source):
    tap = Tap(box)
    with pytest.raises(bcv.ExistsError, match="replace"):
        tap.box.upload(source, "app.db")
    assert tap.keys("put") == []


def test_progress_rises_from_nothing_to_the_whole(box, source, tmp_path):
    size = box.databases()[0].blocks * 32768
    for run in (
        lambda progress: box.verify(progress=progress),
        lambda progress: box.upload(source, "app.db", True, progress=progress),
        lambda progress: box.download("app.db", tmp_path, progress=progress),
        lambda progress: box.cleanup(0, progress=progress),
    ):
        reports = []
        run(lambda *report, reports=reports: reports.append(report))
        assert reports == [(done, size) for done in range(0, size + 1, 32768)]


@pytest.mark.parametrize(("name_bytes", "shares"), [(16, False), (23, False), (24, True), (32, True)])
def test_equal_blocks_are_shared_when_ids_carry_an_md5(tmp_path, name_bytes, shares):
    box = make_container(tmp_path, 500, name_bytes=name_bytes, names=("a", "b"))
    assert len(stored_blocks(box)) == box.databases()[0].blocks * (1 if shares else 2)
    box.delete("a")
    box.cleanup(0)
    assert contents(box) == {"b": query_file(tmp_path / "source.db")}


def test_equal_blocks_of_one_database_are_sent_once(tmp_path):
    tap = Tap(make_container(tmp_path, 1, name_bytes=24, names=()))
    change(tmp_path / "source.db", "PRAGMA secure_delete=ON; CREATE TABLE z AS SELECT zeroblob(500000); DROP TABLE z")
    info = tap.box.upload(tmp_path / "source.db", "app.db")
    assert len(tap.blocks("put")) == len(used_blocks(tap.box)) <= 3 < info.blocks
    assert query_stored(tap.box) == query_file(tmp_path / "source.db")


def test_replace_sends_only_the_blocks_that_differ(tmp_path):
    tap = Tap(make_container(tmp_path, name_bytes=24))
    expected = change(tmp_path / "source.db", "UPDATE t SET body = lower(body) WHERE id = 1000")
    info = tap.box.upload(tmp_path / "source.db", "app.db", replace=True)
    # The row's block, and the first for its change counter.
    assert len(tap.blocks("put")) == len(tap.box.manifest().delete_list()) == 2 < info.blocks
    assert (info.id, info.version, query_stored(tap.box)) == (2, 2, expected)


def test_a_block_that_left_use_does_not_return_under_its_id(tmp_path):
    box = make_container(tmp_path, 500, name_bytes=24)
    retired = used_blocks(box)
    box.delete("app.db")
    box.upload(tmp_path / "source.db", "app.db")
    assert not retired & used_blocks(box)


def test_a_copy_moves_no_block_and_goes_its_own_way(box, source):
    tap, first = Tap(box), query_file(source)
    tap.box.copy("app.db", "copy.db")
    assert tap.blocks("put") == tap.blocks("get") == []
    second = change(source)
    box.upload(source, "app.db", replace=True)
    box.cleanup(0)
    assert contents(box) == {"app.db": second, "copy.db": first}


def test_a_copy_replaces_its_target_under_a_new_id(box, source):
    box.copy("app.db", "copy.db")
    assert box.copy("copy.db", "app.db").id == 3
    assert contents(box) == dict.fromkeys(["app.db", "copy.db"], query_file(source))
    with pytest.raises(bcv.InputError, match="onto itself"):
        box.copy("app.db", "app.db")


def test_delete_only_lists_the_blocks(box):
    blocks = used_blocks(box)
    box.delete("app.db")
    assert box.databases() == []
    assert stored_blocks(box) == {block_id for block_id, _ in box.manifest().delete_list()} == blocks


def test_a_missing_database_is_named(box, tmp_path):
    for call in (box.delete, box.history, lambda name: box.copy(name, "x"), lambda name: box.download(name, tmp_path)):
        with pytest.raises(bcv.NotFoundError, match="'typo'"):
            call("typo")


def test_a_folder_that_is_no_container_is_named_and_not_made(source, tmp_path):
    box = bcv.Container(tmp_path / "typo")
    with pytest.raises(bcv.NotFoundError, match="typo is not a container"):
        box.upload(source)
    assert not box.exists() and not (tmp_path / "typo").exists()


def test_create_empties_a_container_unless_told_to_keep_it(box):
    snapshot = KeyValues.read(box.store)
    snapshot.set("k", 1)
    snapshot.write()
    box.create(if_not_exists=True)
    assert len(box.databases()) == KeyValues.read(box.store).get("k") == 1
    box.create(1024, 20)
    assert (box.databases(), box.manifest().block_size, box.manifest().name_bytes) == ([], 1024, 20)
    assert KeyValues.read(box.store).get("k") is None


def test_create_replaces_a_damaged_manifest_without_reusing_an_id(box, source):
    box.store.put("manifest.bcv", b"<html>not a manifest</html>")
    with pytest.raises(bcv.DamagedError, match=r"manifest\.bcv: this is not a manifest"):
        box.databases()
    box.create(32768)
    assert box.upload(source).id > 2


@pytest.mark.parametrize("arguments", [(0,), (256,), (3000,), (1 << 31,), ("4M",), (4096, 15), (4096, 33)])
def test_create_refuses_bad_sizes_and_changes_nothing(box, arguments):
    with pytest.raises(bcv.InputError):
        box.create(*arguments)
    assert len(box.databases()) == 1


def test_every_name_that_fits_works(tmp_path):
    names = ["x" * 127, "é" * 63 + "x", "a b", " ", "..a", "a..", "100%", "%2F", "App", "app", "a\\b", "manifest.bcv"]
    box, expected = make_container(tmp_path, 1, names=()), {}
    for name in names:
        expected[name] = change(tmp_path / "source.db")
        box.upload(tmp_path / "source.db", name)
    assert contents(box) == expected
    assert all(len(box.history(name)) == 1 for name in names)
    assert sorted(os.listdir(tmp_path)) == ["source.db", "store"]


@pytest.mark.parametrize("name", ["x" * 128, "x" * 126 + "é", "", ".", "..", "../up", "a/b", "a\0b", "\ud800", 7])
def test_every_other_name_is_refused(box, source, name):
    before = box.files()
    for call in (
        lambda: box.upload(source, name),
        lambda: box.copy("app.db", name),
        lambda: box.restore("app.db", 1, target=name),
    ):
        with pytest.raises(bcv.InputError, match="name"):
            call()
    assert box.files() == before


def test_a_name_in_a_foreign_manifest_cannot_leave_the_download_folder(box, tmp_path):
    box.store.put("manifest.bcv", box.store.get("manifest.bcv").data.replace(b"app.db", b"../out"))
    (tmp_path / "folder").mkdir()
    with pytest.raises(bcv.InputError):
        box.download("../out", tmp_path / "folder")
    assert not (tmp_path / "out").exists()


def test_a_container_in_use_pickles_into_another_process(box):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).databases()[0].name)"
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(box), capture_output=True, check=True)
    assert done.stdout == b"app.db\n"


def test_pickling_keeps_the_settings():
    options = {"user": "id", "auth": "dummy-secret", "requests": 3, "timeout": 9}
    box = bcv.Container("s3://bucket/100%25?endpoint=http://127.0.0.1:1", **options)
    twin = pickle.loads(pickle.dumps(box))
    session = twin.store.session
    assert (twin.store.location, twin._requests, session.timeout, session.auth) == (
        box.store.location,
        3,
        9,
        "dummy-secret",
    )


def test_a_child_is_a_container_of_its_own(box, source):
    child = box.child("tenant")
    child.create(32768)
    child.upload(source, "theirs.db")
    assert box.cleanup(0).blocks == 0
    assert contents(child) == {"theirs.db": query_file(source)}
