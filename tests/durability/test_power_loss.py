import os
import random
import re
import subprocess
from pathlib import Path

import pytest

from tests.durability.workload import SOAK, checked, client, finish, prepare, python, scramble, stored


@pytest.fixture(scope="module")
def cut_power(tmp_path_factory):
    library = tmp_path_factory.mktemp("hook") / "sync_hook.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("sync_hook.c")], check=True)

    def run(*arguments):
        process = python("-m", "tests.durability.power_loss", *arguments, env={**os.environ, "LD_PRELOAD": library})
        status, output, errors = finish(process)
        assert status == 0, errors
        return output, errors

    return run


@pytest.mark.parametrize("seed", range(20 if SOAK else 1))
def test_power_loss_before_any_sync_loses_nothing_that_was_acknowledged(tmp_path, cut_power, seed):
    output, errors = cut_power(tmp_path / "disk", seed)
    survived = re.fullmatch(r"survived (\d+) crashes\n", output)
    assert survived, output + errors
    assert int(survived[1]) > 100


@pytest.mark.parametrize(
    "path",
    [r"\.pages$", r"\.log$", r"changes/\w+-wal$", r"/changes$", r"/state\.db", r"/store/\.bcv-partial", r"/store$"],
)
def test_the_power_loss_check_fails_without_the_syncs_of(tmp_path, cut_power, path):
    assert cut_power(tmp_path / "disk", 0, path)[0].startswith("broken by crash")


def test_a_checkpoint_that_was_cut_short_in_page_one_is_finished_from_the_wal(tmp_path):
    prepare(tmp_path)
    with client(tmp_path) as (_, db):
        db.execute("CREATE TABLE u(x)")
        scramble(db, random.Random(1))
        expected = checked(db)
        db.wal_checkpoint()
    (pages,) = (tmp_path / "cache" / "changes").glob("*.pages")
    pages.write_bytes(b"")
    with client(tmp_path) as (vfs, db):
        assert checked(db) == expected
        vfs.upload("box")
    assert stored(tmp_path) == expected


@pytest.mark.parametrize(
    "tear", [lambda data: b"", lambda data: data[:-512], lambda data: data[:1024] + bytes(512) + data[1536:]]
)
def test_a_torn_cache_file_is_fetched_again(tmp_path, tear):
    prepare(tmp_path)
    with client(tmp_path) as (_, db):
        expected = checked(db)
    files = list((tmp_path / "cache" / "blocks").iterdir())
    assert files
    for path in files:
        path.write_bytes(tear(path.read_bytes()))
    with client(tmp_path) as (_, db):
        assert checked(db) == expected
