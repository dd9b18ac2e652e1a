"""Databases that others wrote, and every kind of store, through the VFS."""

import importlib.util
import json
from pathlib import Path

import apsw
import pytest

import bcv
from tests.support.databases import SUMMARY, TESTDATA, make_database, query_file, query_stored, reference_container
from tests.support.static import static_host
from tests.vfs.clients import ADD_ROW, COUNT, ROWS, connect, create, publish, run, stats


@pytest.mark.parametrize("name", ["ids16", "ids24"])
def test_the_containers_of_the_c_tool_give_their_answers_and_take_changes(attached, tmp_path, name):
    expected = json.loads((TESTDATA / name / "expected.json").read_text(encoding="utf-8"))
    box = reference_container(name, tmp_path)
    vfs = attached(container=box)
    assert dict(connect(vfs, "").execute("SELECT * FROM bcv_kv")) == expected["bcv_kv"]
    listed = dict(connect(vfs, "").execute("SELECT database, nblock FROM bcv_database"))
    assert listed == {database: facts["blocks"] for database, facts in expected["databases"].items()}
    for database, facts in expected["databases"].items():
        db = connect(vfs, database)
        assert list(db.execute(expected["query"]).get) == facts["answer"]
        assert (db.pragma("page_count"), db.pragma("integrity_check")) == (facts["page_count"], "ok")
        db.execute("UPDATE item SET qty = qty + 1; PRAGMA bcv_upload").fetchall()
    for database, facts in expected["databases"].items():
        count, *same, quantity = facts["answer"]
        assert query_stored(box, database, expected["query"]) == (count, *same, quantity + count)


@pytest.mark.parametrize("module", ["file", "s3"])
def test_proj_db_reads_the_same_through_a_small_cache_and_survives_a_change(attached, request, tmp_path, module):
    (path,) = Path(importlib.util.find_spec("pyproj").origin).parent.rglob("proj.db")
    box = bcv.Container(request.getfixturevalue("s3_url") if module == "s3" else tmp_path / "store")
    box.create(256 << 10)
    box.upload(path)
    cache_size = path.stat().st_size // 4
    vfs = attached(container=box, cache_size=cache_size)
    original, db = apsw.Connection(str(path), apsw.SQLITE_OPEN_READONLY), connect(vfs, "proj.db")
    tables = original.execute("SELECT name FROM sqlite_schema WHERE type = 'table'").get
    assert len(tables) > 20
    for table in ["sqlite_schema", *tables]:
        assert list(db.execute(f"SELECT * FROM {table}")) == list(original.execute(f"SELECT * FROM {table}")), table
    assert 0 < stats(vfs)["cache_used"] <= cache_size
    db.execute("CREATE TABLE mine AS SELECT * FROM geodetic_crs; DELETE FROM alias_name")
    db.pragma("bcv_upload")
    counts = "SELECT (SELECT count(*) FROM mine), (SELECT count(*) FROM alias_name)"
    assert query_stored(box, "proj.db", counts) == (original.execute("SELECT count(*) FROM geodetic_crs").get, 0)


def test_two_clients_share_a_container_on_every_module(attached, any_container, tmp_path):
    any_container.create(128 << 10)
    any_container.upload(make_database(tmp_path / "app.db"))
    first, second = attached("first", any_container), attached("second", any_container)
    reader = connect(second)
    assert reader.execute(SUMMARY).get == query_file(tmp_path / "app.db")
    with first.lease("box", "app.db"):
        run(first, ADD_ROW)
    create(first, "new.db").execute("CREATE TABLE n AS SELECT 7; INSERT INTO bcv_kv VALUES('k', x'00ff')")
    first.upload("box")
    assert reader.execute(COUNT).get == ROWS
    assert reader.execute(f"PRAGMA bcv_poll; {COUNT}").get == ["", ROWS + 1]
    assert run(second, "SELECT * FROM n, bcv_kv", "new.db") == (7, "k", b"\0\xff")
    assert None not in reader.execute("SELECT value FROM bcv_kv_meta").get
    publish(second)
    with pytest.raises(bcv.ConflictError):
        publish(first)
    assert query_stored(any_container, sql=COUNT) == ROWS + 2


@pytest.mark.parametrize("ranges", [True, False])
def test_a_web_server_gives_read_only_access(attached, tmp_path, ranges):
    box = bcv.Container(tmp_path / "site")
    box.create(256 << 10)
    box.upload(make_database(tmp_path / "app.db", 5000))
    with static_host(tmp_path, ranges=ranges) as server:
        vfs = attached(container=bcv.Container(f"http://{server.address}/site"))
        db = connect(vfs)
        for sql in ("SELECT body FROM t WHERE id = 4000", SUMMARY):
            assert db.execute(sql).get == query_file(tmp_path / "app.db", sql)
        publish(attached("writer", box))
        assert db.execute(f"PRAGMA bcv_poll; {COUNT}").get == ["", 5001]
        for sql in (f"{ADD_ROW}; PRAGMA bcv_upload", "INSERT INTO bcv_kv VALUES('k', 1)"):
            with pytest.raises(bcv.ReadOnlyError):
                db.execute(sql).fetchall()
        assert db.execute(COUNT).get == 5002
