import errno
import os
import resource
import shutil
from contextlib import closing, contextmanager
from unittest import mock

import apsw
import pytest

import bcv
from tests.durability.workload import BLOCK_SIZE, build_on_store, checked, client, connect, scramble, stored

CHANGE_LAST_PAGE = "UPDATE t SET body = lower(body) WHERE id = 300"


@contextmanager
def no_room_past(size):
    """The kernel refuses every write of this process that would reach past `size` in its file."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def assert_survives_restart_and_uploads(root, expected):
    with client(root) as (vfs, db):
        assert checked(db) == expected
        vfs.upload("box")
    assert stored(root) == expected


def test_a_commit_that_finds_the_disk_full_is_rolled_back(root, chance):
    with client(root) as (_, db):
        scramble(db, chance)
        before = checked(db)
        (wal,) = (root / "cache" / "changes").glob("*-wal")
        with no_room_past(wal.stat().st_size + 10_000), pytest.raises((apsw.FullError, apsw.IOError)):
            db.execute("UPDATE t SET body = lower(body)")
        assert checked(db) == before
        db.execute(CHANGE_LAST_PAGE)
        expected = checked(db)
    assert_survives_restart_and_uploads(root, expected)


@pytest.mark.parametrize("how", ["pragma", "upload"])
def test_a_checkpoint_that_finds_the_disk_full_loses_no_commit(root, how):
    with client(root) as (vfs, db):
        db.execute(f"UPDATE t SET body = lower(body) WHERE id = 1; {CHANGE_LAST_PAGE}")
        expected = checked(db)
        with no_room_past(40_000), pytest.raises(bcv.DiskFullError, match="disk is full"):
            vfs.upload("box") if how == "upload" else db.execute("PRAGMA wal_checkpoint").fetchall()
        with closing(connect(vfs)) as another:
            assert checked(db) == checked(another) == expected
    assert_survives_restart_and_uploads(root, expected)


def test_a_commit_whose_automatic_checkpoint_finds_the_disk_full_stands(root):
    with client(root) as (_, db):
        before = checked(db)
        db.pragma("wal_autocheckpoint", 1)
        with no_room_past(40_000), pytest.raises(bcv.DiskFullError, match="every commit is safe"):
            db.execute(CHANGE_LAST_PAGE)
        expected = checked(db)
        assert expected != before
    assert_survives_restart_and_uploads(root, expected)


def test_a_fetch_that_finds_the_disk_full_says_so_and_caches_nothing_torn(root):
    with client(root) as (_, db):
        with no_room_past(BLOCK_SIZE // 2), pytest.raises(bcv.DiskFullError, match="disk is full"):
            checked(db)
        assert checked(db) == stored(root)


@pytest.mark.parametrize("step", ["poll", "revert"])
def test_a_change_of_version_that_cannot_be_recorded_does_not_happen(root, chance, step):
    with client(root) as (vfs, db):
        scramble(db, chance) if step == "revert" else build_on_store(root, chance)
        before = checked(db)
        with no_room_past(0), pytest.raises(bcv.DiskError):
            getattr(vfs, step)("box")
        assert checked(db) == before
        getattr(vfs, step)("box")
        assert checked(db) == stored(root) != before


def test_records_that_a_failed_sync_dropped_are_written_again(root, chance):
    def drop_and_fail(descriptor, fsync=os.fsync):
        if not os.readlink(f"/proc/self/fd/{descriptor}").endswith(".log"):
            return fsync(descriptor)
        os.pwrite(descriptor, bytes(os.fstat(descriptor).st_size), 0)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with client(root) as (_, db):
        scramble(db, chance)
        expected = checked(db)
        with mock.patch("os.fsync", drop_and_fail), pytest.raises(bcv.DiskFullError):
            db.wal_checkpoint()
        db.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_TRUNCATE)
    assert_survives_restart_and_uploads(root, expected)


def test_cached_blocks_may_be_deleted_at_any_time(root, chance):
    with client(root) as (vfs, db):
        for step in (lambda: scramble(db, chance), db.wal_checkpoint, lambda: vfs.upload("box")) * 3:
            shutil.rmtree(root / "cache" / "blocks", ignore_errors=True)
            step()
            shutil.rmtree(root / "cache" / "blocks", ignore_errors=True)
            with closing(connect(vfs)) as another:
                assert checked(another) == checked(db)
        assert checked(db) == stored(root)


@pytest.mark.parametrize("doomed", ["*", "changes", "changes/*-wal", "changes/" + "?" * 32])
@pytest.mark.parametrize("checkpointed", [False, True])
def test_changes_whose_files_are_deleted_in_use_can_still_be_uploaded(root, chance, doomed, checkpointed):
    with client(root) as (vfs, db):
        scramble(db, chance)
        if checkpointed:
            db.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_TRUNCATE)
        for path in list((root / "cache").glob(doomed)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        with pytest.raises(bcv.DiskError, match="deleted while in use"):
            connect(vfs)
        scramble(db, chance)
        expected = checked(db)
        vfs.upload("box")
        assert stored(root) == expected
    assert_survives_restart_and_uploads(root, expected)


@pytest.mark.parametrize("doomed", ["*.pages", "*.log"])
def test_changes_that_have_lost_a_file_are_neither_read_nor_uploaded(root, chance, doomed):
    before = stored(root)
    with client(root) as (_, db):
        scramble(db, chance)
        db.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_TRUNCATE)
        scramble(db, chance)
    next((root / "cache" / "changes").glob(doomed)).unlink()
    with bcv.VFS(root / "cache", name="lost") as vfs:
        for action in (lambda: checked(connect(vfs)), lambda: vfs.upload("box")):
            with pytest.raises(bcv.DamagedError, match="was deleted from the cache directory"):
                action()
        vfs.revert("box")
        with closing(connect(vfs)) as db:
            assert checked(db) == stored(root) == before
