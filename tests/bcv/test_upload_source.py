"""Upload takes one consistent snapshot of a database, whoever is writing to it."""

import os
import shutil
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from types import SimpleNamespace

import apsw
import pytest

import bcv
from bcv._hint_builder import HintBuilder
from bcv._snapshot import open_snapshot
from tests.support.databases import SUMMARY, change, contents, make_container, make_database, query_file, query_stored
from tests.support.faults import Tap, is_block, writes_manifest

# Each commit changes rows all over the file, keeps sum(k), and counts itself in user_version.
WRITER = """
import apsw, itertools, sys, time
db = apsw.Connection(sys.argv[1])
db.set_busy_timeout(60_000)
db.execute("PRAGMA synchronous=OFF")
for n in itertools.count(1):
    db.execute(f'''BEGIN IMMEDIATE; UPDATE t SET k = k + iif(id % 100, 1, -1) WHERE id % 50 = 0;
                   PRAGMA user_version={n}; COMMIT''')
    print(n, flush=True)
    if n % 3 == 0:
        db.execute(f"PRAGMA wal_checkpoint({'TRUNCATE' if n % 2 else 'PASSIVE'})").fetchall()
    time.sleep(0.002)
"""


@pytest.fixture
def box(tmp_path):
    return make_container(tmp_path, 500, names=())


@contextmanager
def writing(path):
    with subprocess.Popen([sys.executable, "-c", WRITER, path], stdout=subprocess.PIPE) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("page_size", [512, 1024, 4096, 32768, 65536])
def test_commits_that_are_still_in_the_wal_are_uploaded_and_the_source_is_unharmed(box, tmp_path, page_size):
    live = make_database(tmp_path / "live.db", 200, page_size=page_size, pragmas="PRAGMA journal_mode=WAL")
    with closing(apsw.Connection(str(live))) as db:
        db.execute("INSERT INTO t(k, body) SELECT k, body FROM t")
        expected = db.execute(SUMMARY).get
        # What a crash leaves.
        files = [shutil.copy(f"{live}{suffix}", tmp_path / f"left.db{suffix}") for suffix in ("", "-wal")]
        before = [file.read_bytes() for file in files]
        box.upload(live)
        box.upload(files[0])
        assert db.execute("PRAGMA integrity_check").get == "ok"
    assert contents(box) == {"live.db": expected, "left.db": expected}
    assert query_stored(box, "live.db", "PRAGMA page_size") == page_size
    assert [file.read_bytes() for file in files] == before


@pytest.mark.parametrize(("mode", "page_size"), [("WAL", 512), ("WAL", 4096), ("WAL", 65536), ("DELETE", 4096)])
def test_the_snapshot_is_consistent_while_another_process_writes_and_checkpoints(box, tmp_path, mode, page_size):
    live = make_database(tmp_path / "live.db", 1000, page_size=page_size, pragmas=f"PRAGMA journal_mode={mode}")
    expected, commits = query_file(live), 0
    with writing(live) as writer:
        tap = Tap(box, requests=1)
        # The writer makes progress during every transfer.
        tap.before = lambda call: is_block(call.key) and writer.stdout.readline()
        for _ in range(3):
            acknowledged = int(writer.stdout.readline())
            tap.box.upload(live, replace=True)
            assert query_stored(box, "live.db") == expected
            commits, earlier = query_stored(box, "live.db", "PRAGMA user_version"), commits
            assert commits >= max(acknowledged, earlier)
        assert writer.poll() is None
    assert (query_file(live, "PRAGMA integrity_check"), query_file(live)) == ("ok", expected)


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
@pytest.mark.parametrize("writable", [True, False])
def test_a_commit_between_two_blocks_does_not_tear_the_snapshot(box, tmp_path, monkeypatch, mode, writable):
    live = make_database(tmp_path / "live.db", 500, pragmas=f"PRAGMA journal_mode={mode}")
    os.utime(live, (0, 0))
    monkeypatch.setattr(os, "access", lambda *_: writable)
    tap = Tap(box, requests=1)
    tap.once("after", lambda call: is_block(call.key), lambda: change(live, "UPDATE t SET k = k + 1"))
    tap.box.upload(live)
    assert contents(box) == {"live.db": query_file(live)}


def test_a_commit_after_the_last_block_does_not_make_the_upload_run_twice(box, tmp_path, monkeypatch):
    source, build, stored = tmp_path / "source.db", HintBuilder.build, threading.Event()
    expected = query_file(source)

    def build_after_a_commit(*arguments):
        assert stored.wait(60)
        change(source)
        return build(*arguments)

    monkeypatch.setattr(HintBuilder, "build", build_after_a_commit)
    tap = Tap(box)
    tap.once("after", writes_manifest, stored.set)
    assert tap.box.upload(source, "app.db").version == 1
    assert query_stored(box) == expected != query_file(source)
    assert box.verify().without_checksum == 0


def test_an_open_transaction_is_left_out(box, tmp_path):
    source = tmp_path / "source.db"
    expected = query_file(source)
    with closing(apsw.Connection(str(source))) as db:
        db.execute("BEGIN; DELETE FROM t WHERE id < 10")
        box.upload(source, "app.db")
        db.execute("COMMIT")
    assert query_stored(box) == expected


def test_an_idle_wal_database_is_left_with_no_new_files(box, tmp_path):
    live = make_database(tmp_path / "live.db", 10, pragmas="PRAGMA journal_mode=WAL")
    before = live.read_bytes()
    box.upload(live)
    assert (list(tmp_path.glob("live.db*")), live.read_bytes()) == ([live], before)


def test_a_page_count_that_an_old_sqlite_left_stale_is_made_valid(box, tmp_path):
    source = tmp_path / "source.db"
    data = source.read_bytes()
    source.write_bytes(data[:28] + b"\0\0\0\2" + data[32:92] + b"\xff" * 4 + data[96:])
    box.upload(source, "app.db")
    assert box.download("app.db", tmp_path).read_bytes() == data


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"just some text\n" * 99, "not a SQLite database"),
        (lambda data: b"", "empty"),
        (lambda data: data[:50], "truncated"),
        (lambda data: data[:8192], "truncated"),
        (lambda data: data[:-1], "truncated"),
        (lambda data: data[:16] + b"\0\3" + data[18:], "damaged"),
    ],
)
def test_what_is_not_a_whole_database_is_refused_and_nothing_changes(box, tmp_path, spoil, cause):
    source, tap = tmp_path / "source.db", Tap(box)
    source.write_bytes(spoiled := spoil(source.read_bytes()))
    with pytest.raises(bcv.InputError, match=rf"source\.db is .*{cause}"):
        tap.box.upload(source)
    assert (tap.keys("put"), source.read_bytes()) == ([], spoiled)


def test_a_path_that_is_no_file_is_refused(box, tmp_path):
    for path, cause in [("", "is empty"), (tmp_path, "not a file"), (tmp_path / "typo", "does not exist")]:
        with pytest.raises(bcv.Error, match=cause):
            box.upload(path, "app.db")
    assert box.databases() == [] and not (tmp_path / "typo").exists()


def test_no_writer_can_spill_pages_into_a_block_as_it_is_read(tmp_path):
    live = make_database(tmp_path / "live.db", 500, pragmas="PRAGMA journal_mode=DELETE")
    with open_snapshot(live, copy=False) as snapshot, closing(apsw.Connection(str(live))) as writer:
        file = snapshot._file

        def read_beside_a_writer(amount, offset):
            with pytest.raises(apsw.BusyError):
                writer.execute("BEGIN EXCLUSIVE")
            return file.xRead(amount, offset)

        snapshot._file = SimpleNamespace(xRead=read_beside_a_writer)
        assert snapshot.read(0, 4096).startswith(b"SQLite")
        writer.execute("BEGIN EXCLUSIVE; COMMIT")
