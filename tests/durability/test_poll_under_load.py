"""Every version has the same total in `ledger`, spread over all its pages, so a read of two versions shows."""

import random
import sys
import threading
import time
from contextlib import closing, contextmanager

import pytest

import bcv
from bcv._manifest import require_layout
from bcv._objects import read_head
from tests.durability.workload import SOAK, client, connect

ROUNDS = 10 if SOAK else 1
SUMS = "SELECT sum(amount), count(DISTINCT stamp), min(stamp) FROM ledger"


def rewrite(db, stamp, chance):
    with db:
        db.execute("DELETE FROM ledger")
        for _ in range(chance.randint(2, 40)):
            amount = chance.getrandbits(20)
            for row in (amount, stamp, chance.randbytes(900)), (-amount, stamp, b""):
                db.execute("INSERT INTO ledger VALUES(?, ?, ?)", row)


@contextmanager
def readers(vfs, *, stamps_rise):
    """Yields the stamps that they have seen. One keeps its page cache, one drops it, one reconnects."""
    stop, seen, failures = threading.Event(), set(), []

    def read(db, last):
        with db:
            total, stamps, stamp = first = db.execute(SUMS).get
            assert (total, stamps) == (0, 1)
            assert stamp >= last or not stamps_rise
            time.sleep(0)
            db.release_memory()
            assert db.execute(SUMS).get == first
        seen.add(stamp)
        assert db.execute(SUMS).get[:2] == (0, 1)
        time.sleep(0.0005)
        return stamp

    def run(cache_size, reads_per_connection):
        try:
            stamp = 0
            while not stop.is_set():
                with closing(connect(vfs)) as db:
                    db.pragma("cache_size", cache_size)
                    for _ in range(reads_per_connection):
                        stamp = stamp if stop.is_set() else read(db, stamp)
                    assert db.execute("PRAGMA quick_check").get == "ok"
        except BaseException as error:
            failures.append(error)

    threads = [threading.Thread(target=run, args=habits) for habits in ((1000, 5000), (1, 5000), (1000, 2))]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for thread in threads:
            thread.start()
        yield seen
    finally:
        stop.set()
        for thread in threads:
            thread.join()
        sys.setswitchinterval(interval)
    if failures:
        raise failures[0]


@pytest.fixture
def box(root, chance):
    with client(root, "other") as (vfs, db):
        db.execute("DROP TABLE t; CREATE TABLE ledger(amount, stamp, padding)")
        rewrite(db, 0, chance)
        db.execute("VACUUM")
        vfs.upload("box")
    return bcv.Container(root / "store")


@pytest.mark.timeout(300 * ROUNDS)
def test_readers_see_one_version_through_thousands_of_polls(root, box, chance):
    # Making a version costs more than polling, so a few manifests are made first and then put back in turn.
    manifests = []
    with client(root, "other") as (vfs, db):
        for stamp in range(1, 13):
            rewrite(db, stamp, chance)
            db.execute("VACUUM")
            vfs.upload("box")
            manifests.append((stamp, box.store.read("manifest.bcv").data))
    with client(root, busy_timeout=60) as (vfs, db), readers(vfs, stamps_rise=False) as seen:
        for poll in range(2000 * ROUNDS):
            stamp, manifest = manifests[poll * 5 % len(manifests)]
            box.store.put("manifest.bcv", manifest)
            vfs.poll("box")
            assert db.execute(SUMS).get == (0, 1, stamp)
    assert len(seen) == len(manifests)


@pytest.mark.timeout(300 * ROUNDS)
def test_readers_see_one_version_while_a_writer_vacuums_uploads_polls_and_reverts(root, box, chance):
    with (
        client(root, busy_timeout=60) as (vfs, db),
        client(root, "other") as (other_vfs, other),
        readers(vfs, stamps_rise=False) as seen,
    ):
        for stamp in range(3, 75 * ROUNDS, 3):
            rewrite(db, stamp, chance)
            db.execute("VACUUM")
            vfs.upload("box")
            other_vfs.poll("box")
            rewrite(other, stamp + 1, chance)
            other.execute("VACUUM")
            other_vfs.upload("box")
            vfs.poll("box")
            assert db.execute(SUMS).get == (0, 1, stamp + 1)
            rewrite(db, stamp + 2, chance)
            db.execute(chance.choice(["VACUUM", "PRAGMA wal_checkpoint", "SELECT 1"])).fetchall()
            vfs.revert("box")
            assert db.execute(SUMS).get == (0, 1, stamp + 1)
    assert len(seen) > 10
    box.verify()


@pytest.mark.timeout(300 * ROUNDS)
def test_readers_never_go_back_while_commits_race_with_uploads_and_polls(root, box):
    def write():
        chance = random.Random(2)
        with closing(connect(vfs)) as writer:
            writer.pragma("wal_autocheckpoint", 20)
            while not stop.is_set():
                rewrite(writer, len(stamps), chance)
                stamps.append(len(stamps))
                if len(stamps) % 5 == 0:
                    writer.execute("VACUUM")
                time.sleep(0.002)

    stop, stamps = threading.Event(), [0]
    with client(root, busy_timeout=60) as (vfs, _), client(root, "other") as (other_vfs, other):
        with readers(vfs, stamps_rise=True):
            (thread := threading.Thread(target=write)).start()
            try:
                while require_layout(read_head(box.store).manifest, "app.db").version < 25 * ROUNDS:
                    assert thread.is_alive()
                    committed = stamps[-1]
                    vfs.upload("box")
                    vfs.poll("box")
                    other_vfs.poll("box")
                    total, distinct, stamp = other.execute(SUMS).get
                    assert (total, distinct) == (0, 1)
                    assert stamp >= committed
            finally:
                stop.set()
                thread.join()
        vfs.upload("box")
        other_vfs.poll("box")
        assert other.execute(SUMS).get == (0, 1, stamps[-1])
