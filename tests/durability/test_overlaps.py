"""What may happen while an upload runs, or after one whose outcome is not known."""

import threading
from contextlib import closing, contextmanager
from unittest import mock

import apsw
import pytest

import bcv
from bcv._hint_builder import HintBuilder
from bcv._objects import read_hints
from bcv.modules.file import FileStore
from tests.durability.workload import checked, client, connect, scramble, stored
from tests.support.databases import block_path, query_stored


@contextmanager
def after_manifest_is_stored(action):
    def put(store, key, *data, put=FileStore.put, **options):
        version = put(store, key, *data, **options)
        if key == "manifest.bcv":
            action()
        return version

    with mock.patch.object(FileStore, "put", put):
        yield


def upload_unaware(vfs):
    def interrupt():
        raise KeyboardInterrupt

    with after_manifest_is_stored(interrupt), pytest.raises(KeyboardInterrupt):
        vfs.upload("box")


def test_the_first_connection_after_a_restart_can_commit_during_an_upload(root, chance):
    with client(root) as (_, db):
        scramble(db, chance)
        db.wal_checkpoint(mode=apsw.SQLITE_CHECKPOINT_TRUNCATE)
    with client(root, busy_timeout=0) as (vfs, db):
        with after_manifest_is_stored(lambda: scramble(db, chance)):
            vfs.upload("box")
        assert checked(db) != stored(root)
        vfs.upload("box")
        assert checked(db) == stored(root)


def test_an_abandoned_upload_does_not_hint_at_pages_that_came_later(root):
    resume, builders = threading.Event(), []

    def build_late(*arguments, build=HintBuilder.build):
        builders.append(threading.current_thread())
        resume.wait()
        return build(*arguments)

    with client(root) as (vfs, db):
        db.execute("CREATE TABLE u(x)")
        with mock.patch.object(HintBuilder, "build", build_late):
            upload_unaware(vfs)
            db.execute("DROP TABLE u")
            db.wal_checkpoint()
            resume.set()
            builders[0].join()
    box = bcv.Container(root / "store")
    first_block = box.manifest().blocks("app.db")[0]
    hints = read_hints(box.store, "app.db")
    assert first_block in hints.sections
    assert hints.page(first_block, 0) in (None, block_path(box, first_block).read_bytes()[:4096])


def test_a_new_database_that_was_uploaded_unawares_can_be_deleted(root):
    with client(root) as (vfs, _):
        with closing(connect(vfs, "new.db")) as db:
            db.execute("CREATE TABLE u(x)")
        upload_unaware(vfs)
        vfs.delete("box", "new.db")
    with client(root) as (vfs, _):
        vfs.upload("box")
    assert [database.name for database in bcv.Container(root / "store").databases()] == ["app.db"]


def test_a_new_database_that_was_uploaded_unawares_and_deleted_by_another_stays_deleted(root):
    box = bcv.Container(root / "store")
    with client(root) as (vfs, _):
        with closing(connect(vfs, "new.db")) as db:
            db.execute("CREATE TABLE u(x)")
        upload_unaware(vfs)
        box.delete("new.db")
        vfs.upload("box")
    assert [database.name for database in box.databases()] == ["app.db"]


def test_a_blank_database_that_was_uploaded_unawares_keeps_its_page_size(root):
    with client(root) as (vfs, _), closing(connect(vfs, "new.db")) as db:
        upload_unaware(vfs)
        db.execute("PRAGMA page_size=8192; CREATE TABLE u(x); INSERT INTO u VALUES(7)")
        vfs.upload("box")
    assert query_stored(bcv.Container(root / "store"), "new.db", "SELECT x, page_size FROM u, pragma_page_size") == (
        7,
        4096,
    )


def test_a_connection_to_a_deleted_database_cannot_write_to_its_namesake(root):
    with client(root) as (vfs, _), closing(connect(vfs, "new.db")) as old:
        old.execute("CREATE TABLE u(x)")
        vfs.revert("box")
        with closing(connect(vfs, "new.db")) as new:
            new.execute("CREATE TABLE v(y)")
            with pytest.raises(bcv.NotFoundError, match="connect again"):
                old.execute("INSERT INTO u VALUES(1)")
            assert new.execute("SELECT count(*) FROM v").get == 0


def test_writers_get_their_turn_while_an_upload_waits_for_a_reader(root, chance):
    def upload():
        vfs.upload("box", timeout=30)

    with client(root) as (vfs, db), closing(connect(vfs)) as reader:
        scramble(db, chance)
        with reader:
            checked(reader)
            (thread := threading.Thread(target=upload)).start()
            for _ in range(10):
                thread.join(0.05)
                with db:
                    scramble(db, chance)
            assert thread.is_alive()
        thread.join()
        assert checked(db) == stored(root)


def test_a_database_can_be_created_while_another_is_uploading(root, chance):
    def create():
        with closing(connect(vfs, "new.db")) as new:
            new.execute("PRAGMA page_size=8192; CREATE TABLE u(x)")
            sizes.append(new.pragma("page_size"))

    sizes = []
    with client(root) as (vfs, db):
        scramble(db, chance)
        thread = threading.Thread(target=create)
        with after_manifest_is_stored(lambda: (thread.start(), thread.join(60), sizes.append("uploaded"))):
            vfs.upload("box")
    assert sizes == [8192, "uploaded"]
