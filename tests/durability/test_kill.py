import json
import random
import signal
from collections import Counter

import pytest

import bcv
from tests.durability.workload import (
    ROWS,
    SOAK,
    STEPS,
    build_on_store,
    check_recovery,
    checked,
    client,
    digest,
    finish,
    prepare,
    python,
    scramble,
    stored,
)

DIES_AFTER_STORING_THE_MANIFEST = """
import os, pathlib, signal, sys
from bcv.modules.file import FileStore
from tests.durability.workload import client

def put_and_die(store, key, *data, put=FileStore.put, **options):
    version = put(store, key, *data, **options)
    if key == "manifest.bcv":
        os.kill(os.getpid(), signal.SIGKILL)
    return version

FileStore.put = put_and_die
with client(pathlib.Path(sys.argv[1])) as (vfs, db):
    vfs.upload("box")
"""


@pytest.mark.timeout(3600 if SOAK else 300)
def test_a_writer_killed_at_any_moment_loses_nothing_it_acknowledged(tmp_path):
    prepare(tmp_path)
    kills = Counter()
    for seed in range(1000 if SOAK else 50):
        target = min(STEPS, key=kills.__getitem__)
        status, output, errors = finish(python("-m", "tests.durability.killed_writer", tmp_path, target, seed))
        assert status == -signal.SIGKILL, errors
        step, local, in_store = json.loads(output.splitlines()[-1])
        kills[step] += 1
        print(f"seed {seed}: killed in {step}")
        check_recovery(tmp_path, step, local, in_store, random.Random(-seed - 1))
    assert all(kills[step] for step in STEPS), kills
    assert not list((tmp_path / "cache" / "changes").iterdir())
    assert not list((tmp_path / "cache" / "blocks").glob("partial-*"))


@pytest.mark.parametrize("first", ["poll", "upload"])
@pytest.mark.parametrize("meanwhile", ["nothing", "others build on it", "we commit", "we checkpoint"])
def test_a_kill_just_after_the_manifest_was_stored_is_no_conflict(tmp_path, meanwhile, first):
    prepare(tmp_path)
    chance = random.Random(1)
    with client(tmp_path) as (vfs, db):
        scramble(db, chance)
        expected = digest(db.execute(ROWS))
    assert finish(python("-c", DIES_AFTER_STORING_THE_MANIFEST, tmp_path))[0] == -signal.SIGKILL
    assert stored(tmp_path) == expected

    if meanwhile == "others build on it":
        build_on_store(tmp_path, chance)
        expected = build_on_store(tmp_path, chance)
    with client(tmp_path) as (vfs, db):
        if meanwhile.startswith("we"):
            scramble(db, chance)
            expected = digest(db.execute(ROWS))
        if meanwhile == "we checkpoint":
            db.wal_checkpoint()
        getattr(vfs, first)("box")
        vfs.upload("box")
        vfs.poll("box")
        assert checked(db) == stored(tmp_path) == expected
    versions = {"nothing": 2, "others build on it": 4}.get(meanwhile, 3)
    assert [database.version for database in bcv.Container(tmp_path / "store").databases()] == [versions]
