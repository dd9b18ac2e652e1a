"""Download and verify: damage is named, and a file appears whole or not at all."""

import errno
import os
import shutil
from contextlib import closing

import apsw
import pytest

import bcv
from bcv._hints import hints_key
from tests.support.databases import SUMMARY, block_path, change, make_container, make_database, query_file
from tests.support.faults import Tap, is_block, refuse

DAMAGE = {
    "checksum": lambda path: path.write_bytes(bytes([(data := path.read_bytes())[0] ^ 1]) + data[1:]),
    "32767 bytes": lambda path: os.truncate(path, 32767),
    "32769 bytes": lambda path: os.truncate(path, 32769),
    "missing": os.unlink,
}


@pytest.fixture
def box(tmp_path):
    return make_container(tmp_path, 500)


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out/app.db"


@pytest.mark.parametrize("cause", DAMAGE)
@pytest.mark.parametrize("checksum_in", ["hints", "id"])
def test_download_and_verify_name_a_damaged_block(tmp_path, out, cause, checksum_in):
    box = make_container(tmp_path, 500, name_bytes=24 if checksum_in == "id" else 16)
    if checksum_in == "id":
        box.store.delete(hints_key("app.db"))
    DAMAGE[cause](path := block_path(box, box.manifest().blocks("app.db")[2]))
    for call in (box.verify, lambda: box.download("app.db", out)):
        with pytest.raises(bcv.DamagedError, match=f"{path.name} of 'app.db'.*{cause}"):
            call()
    assert os.listdir(out.parent) == []


def test_verify_lists_every_problem_and_every_database_that_it_touches(box):
    box.copy("app.db", "copy.db")
    for block_id in box.manifest().blocks("app.db")[:3]:
        block_path(box, block_id).unlink()
    box.store.put("bcv_kv.bcv", b"not a database")
    with pytest.raises(bcv.DamagedError, match="and 2 more") as damage:
        box.verify()
    about = ["'app.db'"] * 3 + ["'copy.db'"] * 3 + ["bcv_kv.bcv"]
    assert all(name in problem for name, problem in zip(about, damage.value.problems, strict=True))


def test_only_integrity_check_finds_damage_from_before_the_upload(box, tmp_path):
    data = (tmp_path / "source.db").read_bytes()
    (tmp_path / "bad.db").write_bytes(data[:20480] + bytes(4096) + data[24576:])
    blocks = box.upload(tmp_path / "bad.db").blocks
    assert box.verify() == bcv.VerifyReport(databases=2, blocks=2 * blocks, without_checksum=0)
    with pytest.raises(bcv.DamagedError, match=r"'bad\.db' fails integrity_check") as damage:
        box.verify(integrity_check=True)
    assert "app.db" not in str(damage.value)


def test_being_overtaken_by_a_writer_and_a_cleanup_is_not_damage(box, tmp_path, out):
    tap = Tap(box, requests=1)

    def overtake():
        box.upload(tmp_path / "source.db", "app.db", replace=True)
        box.cleanup(0)

    tap.once("after", lambda call: is_block(call.key), overtake)
    assert tap.box.verify(integrity_check=True).blocks == box.databases()[0].blocks
    tap.once("after", lambda call: is_block(call.key), overtake)
    with pytest.raises(bcv.ExpiredError, match="expired"):
        tap.box.download("app.db", out)


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(("fault", "error"), [(refuse, bcv.StoreError), (interrupt, KeyboardInterrupt)])
def test_a_download_that_fails_leaves_the_old_file_alone(box, out, fault, error):
    before, tap = make_database(out, 5).read_bytes(), Tap(box)
    last = block_path(box, box.manifest().blocks("app.db")[-1]).name
    tap.once("before", lambda call: call.key == last, fault)
    with pytest.raises(error):
        tap.box.download("app.db", out)
    assert (os.listdir(out.parent), out.read_bytes()) == (["app.db"], before)


def test_a_full_disk_is_named_and_leaves_nothing(box, out, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(bcv.DiskFullError, match=r"app\.db"):
        box.download("app.db", out)
    assert os.listdir(out.parent) == []


def test_the_file_does_not_appear_before_it_is_whole(box, out):
    seen = []
    box.download("app.db", out, progress=lambda *_: seen.append(out.exists()))
    assert set(seen) == {False} and out.exists()


@pytest.mark.parametrize("old_file", ["kept", "gone", "garbage"])
@pytest.mark.parametrize(("mode", "suffix"), [("WAL", "-wal"), ("DELETE", "-journal")])
def test_the_new_file_is_never_paired_with_an_old_wal_or_journal(box, tmp_path, out, mode, suffix, old_file):
    old = make_database(tmp_path / "old.db", 300, pragmas=f"PRAGMA journal_mode={mode}")
    with closing(apsw.Connection(str(old))) as db:
        db.execute("PRAGMA cache_size=1; BEGIN; UPDATE t SET k = 0, body = body || 'x'")
        if mode == "WAL":
            db.execute("COMMIT")
        shutil.copy(f"{old}{suffix}", f"{out}{suffix}")
        if old_file != "gone":
            out.write_bytes(old.read_bytes() if old_file == "kept" else b"garbage" * 999)
    box.download("app.db", out)
    assert os.listdir(out.parent) == ["app.db"]
    assert query_file(out) == query_file(tmp_path / "source.db")


def test_a_wal_database_that_is_open_is_not_replaced(box, out):
    make_database(out, 5, pragmas="PRAGMA journal_mode=WAL")
    with closing(apsw.Connection(str(out))) as db:
        db.execute("DELETE FROM t WHERE id = 1")
        expected = db.execute(SUMMARY).get
        with pytest.raises(bcv.BusyError, match="open in another connection"):
            box.download("app.db", out)
    assert (query_file(out), os.listdir(out.parent)) == (expected, ["app.db"])


def test_a_replaced_file_keeps_its_permissions_and_its_links(box, tmp_path, out):
    make_database(out, 5).chmod(0o600)
    (tmp_path / "link").symlink_to(out)
    box.download("app.db", tmp_path / "link")
    assert (query_file(out), out.stat().st_mode & 0o777) == (query_file(tmp_path / "source.db"), 0o600)


def test_a_target_that_cannot_be_written_is_named(box, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(bcv.InputError, match="not a regular file"):
        box.download("app.db", tmp_path / "pipe")
    with pytest.raises(bcv.DiskError, match="typo"):
        box.download("app.db", tmp_path / "typo/app.db")


def test_zeros_at_the_end_of_a_database_are_not_taken_for_padding(box, tmp_path, out):
    source = tmp_path / "source.db"
    change(source, "CREATE TABLE z AS SELECT zeroblob(50000)")
    box.upload(source, "app.db", replace=True)
    assert source.read_bytes().endswith(bytes(4096))
    assert box.download("app.db", out).read_bytes() == source.read_bytes()
