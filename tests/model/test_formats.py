"""What release 1.0 wrote must open in every later one, and what a later one writes must be left alone."""

import json
import shutil
from contextlib import closing
from dataclasses import replace

import apsw
import pytest

import bcv
from bcv._objects import read_hints
from bcv.modules.file import FileStore
from bcv.vfs._directory import FORMAT_VERSION
from tests.support.databases import TESTDATA, block_path, query_stored

FIXTURE = TESTDATA / "format1"
ROWS = "SELECT count(*), sum(k), sum(length(body)), max(body) FROM t"


def register_fixture_module(folder):
    """The cache directory knows its container as fixture://box, which holds no machine's path."""

    class FixtureStore(FileStore):
        def __init__(self, config):
            super().__init__(replace(config, container=str(folder)))

    bcv.register_module("fixture", FixtureStore)
    return bcv.Container("fixture://box")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "format1")


@pytest.fixture
def box(folder):
    return register_fixture_module(folder / "container")


@pytest.fixture
def expected():
    return json.loads((FIXTURE / "expected.json").read_text())


def query(vfs, name, sql=ROWS):
    with closing(apsw.Connection(f"/box/{name}", apsw.SQLITE_OPEN_READWRITE, vfs=vfs.name)) as db:
        assert db.execute("PRAGMA integrity_check").get == "ok"
        return list(db.execute(sql).get)


def stored_rows(box):
    box.verify()
    return {database.name: list(query_stored(box, database.name, ROWS)) for database in box.databases()}


def test_the_container_gives_its_databases_history_and_keys(box, expected, tmp_path):
    assert stored_rows(box) == expected["stored"]
    versions = [list(query_stored(box, "wal.db", ROWS, at=revision.version)) for revision in box.history("wal.db")]
    assert versions == expected["history of wal.db"]
    with bcv.VFS(tmp_path / "empty", "formats") as vfs:
        vfs.attach(box, "box")
        assert {name: query(vfs, name) for name in expected["stored"]} == expected["stored"]
        assert query(vfs, "wal.db", "SELECT * FROM bcv_kv") == ["greeting", "hello"]


def test_the_hints_of_the_container_are_understood(box, folder):
    first = box.manifest().blocks("wal.db")[0]
    assert read_hints(box.store, "wal.db").page(first, 0) == block_path(folder / "container", first).read_bytes()[:1024]


@pytest.mark.parametrize("cached", [True, False])
def test_the_unsent_changes_are_read_and_uploaded(box, folder, expected, cached):
    if not cached:
        shutil.rmtree(folder / "cache/blocks")
    with bcv.VFS(folder / "cache", "formats") as vfs:
        assert {name: query(vfs, name) for name in expected["local"]} == expected["local"]
        with pytest.raises(bcv.NotFoundError):
            query(vfs, "deleted.db")
        assert stored_rows(box) == expected["stored"]
        vfs.upload("box")
        # Refused if anything still counts as unsent.
        vfs.detach("box")
    assert stored_rows(box) == expected["local"]


def test_the_unsent_changes_are_uploaded_without_being_opened(box, folder, expected):
    with bcv.VFS(folder / "cache", "formats") as vfs:
        vfs.upload("box")
    assert stored_rows(box) == expected["local"]


@pytest.mark.parametrize(
    ("marker", "error", "cause"),
    [
        (f"blockcachevfs cache directory, format {FORMAT_VERSION + 1}\n", bcv.InputError, r"has format \d.*upgrade"),
        ("blockcachevfs cache directory, format 31\nfeatures: all\n", bcv.InputError, "has format 31.*upgrade"),
        ("something else\n", bcv.DamagedError, "FORMAT file is not ours"),
    ],
)
def test_a_cache_directory_of_another_format_is_refused_by_name_and_untouched(folder, marker, error, cause):
    cache = folder / "cache"
    (cache / "FORMAT").write_text(marker)

    def everything():
        return {p: (p.stat().st_mtime_ns, p.is_file() and p.read_bytes()) for p in (cache, *cache.rglob("*"))}

    before = everything()
    with pytest.raises(error, match=cause) as refusal:
        bcv.VFS(cache, "formats")
    assert str(cache) in str(refusal.value) and everything() == before
