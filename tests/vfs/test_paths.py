"""Opening a VFS, attaching containers, and the names that reach them."""

import logging
import shutil
import subprocess
import sys

import apsw
import pytest

import bcv
from tests.support.databases import SUMMARY, query_file, query_stored
from tests.support.faults import drop_connection, skip_backoff
from tests.vfs.clients import ADD_ROW, COUNT, ROWS, SCAN, connect, create, publish, run, status


def aliases(vfs):
    return [name for (name,) in apsw.Connection("/", vfs=vfs.name).execute("SELECT name FROM bcv_container")]


def test_a_second_vfs_on_a_directory_is_busy_until_the_first_closes(open_vfs, tmp_path):
    first, directory = open_vfs(), tmp_path / "cache-bcv"
    with pytest.raises(apsw.BusyError, match="cache-bcv is in use"):
        bcv.VFS(directory, "second")
    script = "import bcv, sys; bcv.VFS(sys.argv[1])"
    assert "BusyError" in subprocess.run([sys.executable, "-c", script, directory], capture_output=True).stderr.decode()
    first.close()
    with bcv.VFS(directory, "second") as second:
        assert not second.is_daemon


def test_a_name_in_use_is_refused_and_leaves_the_directory_free(open_vfs, tmp_path):
    open_vfs()
    for name in ("bcv", "unix"):
        with pytest.raises(bcv.ExistsError, match=name):
            bcv.VFS(tmp_path / "cache-other", name)
    assert open_vfs("other").name == "other"


@pytest.mark.parametrize(
    "options",
    [
        {"cache_size": 0},
        {"cache_size": "1G"},
        {"requests": 0},
        {"busy_timeout": -1},
        {"auth": b"bytes"},
        {"http_log_entries": 1.5},
        {"http_log_timeout": None},
    ],
    ids=str,
)
def test_a_bad_option_is_named_and_leaves_the_directory_free(open_vfs, options):
    with pytest.raises(bcv.InputError, match=next(iter(options)).replace("_", ".")):
        open_vfs(**options)
    open_vfs()


def test_a_missing_database_is_named_in_the_error_or_created_on_request(attached, box):
    vfs = attached()
    with pytest.raises(apsw.CantOpenError, match=r"no database named 'new\.db'"):
        connect(vfs, "new.db")
    create(vfs, "new.db").execute("CREATE TABLE t AS SELECT 1")
    assert run(vfs, COUNT, "new.db") == 1
    assert len(box.databases()) == 2
    create(vfs, "empty.db").close()
    vfs.upload("box")
    assert query_stored(box, "new.db", COUNT) == 1
    assert query_stored(box, "empty.db", "SELECT count(*) FROM sqlite_schema") == 0


def test_an_unknown_alias_never_becomes_a_local_file(attached, tmp_path):
    vfs = attached()
    for path in ("/no-such-alias/app.db", str(tmp_path / "typo.db"), str(tmp_path / "source.db")):
        with pytest.raises(bcv.NotFoundError, match="no container is attached as"):
            apsw.Connection(path, vfs="bcv")
    with pytest.raises(bcv.NotFoundError, match="'no-such-alias'"):
        run(vfs, "ATTACH '/no-such-alias/app.db' AS x")
    for call in (vfs.poll, vfs.upload, vfs.revert, vfs.detach):
        with pytest.raises(bcv.NotFoundError, match="'no-such-alias'"):
            call("no-such-alias")
    assert not (tmp_path / "typo.db").exists()
    assert query_file(tmp_path / "source.db", COUNT) == ROWS


@pytest.mark.parametrize("path", ["/", "/box", "/box/"])
def test_the_root_and_an_alias_are_empty_read_only_databases_with_the_tables(attached, path):
    attached()
    db = apsw.Connection(path, vfs="bcv")
    assert db.execute("SELECT count(*) FROM sqlite_schema").get == 0
    assert db.execute("SELECT database FROM bcv_database").get == ["app.db", "other.db"]
    with pytest.raises(bcv.ReadOnlyError, match="open /ALIAS/NAME"):
        db.execute("CREATE TABLE t(x)")
    assert db.execute(f"ATTACH '/box/app.db' AS app; {ADD_ROW}; {COUNT}").get == ROWS + 1


@pytest.mark.parametrize("parameter", ["immutable", "nolock"])
def test_a_uri_parameter_that_would_miss_commits_is_refused(attached, parameter):
    attached()
    with pytest.raises(bcv.InputError, match=parameter):
        apsw.Connection(f"file:/box/app.db?{parameter}=1", apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI, "bcv")


def test_names_that_fit_work_and_stay_apart(attached, box, tmp_path):
    names = ["n" * 127, "é" * 63 + "x", "a b", "100%", "%2e%2e", "..x", "q?x=1#y", "it's", "Case", "case", "case-wal"]
    with attached() as vfs:
        for name in names:
            create(vfs, name).execute("CREATE TABLE t AS SELECT ?", (name,))
    attached().upload("box")
    cold = attached("cold")
    assert [run(cold, "SELECT * FROM t", name) for name in names] == names
    assert {path.name for path in tmp_path.iterdir()} == {"cache-bcv", "cache-cold", "source.db", "store"}


@pytest.mark.parametrize("name", ["n" * 128, "é" * 64, "x" + "€" * 42 + "é", "..", ".", "../up", "a/b", "a\nb"])
def test_a_name_that_does_not_fit_is_refused(attached, tmp_path, name):
    vfs = attached()
    for call in (lambda: create(vfs, name), lambda: vfs.copy("box", "app.db", name), lambda: vfs.attach("x", name)):
        with pytest.raises(bcv.InputError, match="name"):
            call()
    assert run(vfs, "SELECT count(*) FROM bcv_database") == 2
    assert {path.name for path in tmp_path.iterdir()} == {"cache-bcv", "source.db", "store"}


def test_attach_takes_a_default_alias_and_refuses_one_that_is_taken(open_vfs, box, tmp_path):
    vfs = open_vfs()
    assert vfs.attach(tmp_path / "store") == "store"
    assert vfs.attach(box, if_not_attached=True) == "store"
    assert vfs.attach(box, "twin") == "twin"
    with pytest.raises(bcv.ExistsError, match="'store' is already attached"):
        vfs.attach(box)
    with pytest.raises(bcv.ExistsError, match="'store' is already attached"):
        vfs.attach(shutil.copytree(tmp_path / "store", tmp_path / "another"), "store", if_not_attached=True)
    with pytest.raises(bcv.NotFoundError, match="not a container"):
        vfs.attach(tmp_path / "nothing")
    with pytest.raises(bcv.InputError, match="only a daemon"):
        vfs.attach(box, "secret", secure=True)
    assert aliases(vfs) == ["store", "twin"]


def test_detach_is_refused_while_in_use_or_dirty_and_is_remembered(attached, open_vfs):
    vfs = attached()
    db = connect(vfs)
    db.execute(f"PRAGMA bcv_client=report; {ADD_ROW}").fetchall()
    with pytest.raises(bcv.BusyError, match=r"in use by 1 connection .*'report'"):
        vfs.detach("box")
    db.close()
    vfs.close()
    vfs = open_vfs()
    with pytest.raises(bcv.BusyError, match=r"'app\.db' has local changes"):
        vfs.detach("box")
    vfs.upload("box")
    vfs.detach("box")
    with pytest.raises(bcv.NotFoundError):
        connect(vfs)
    vfs.close()
    assert aliases(open_vfs()) == []


def test_a_restart_finds_its_containers_and_its_unsent_changes(attached, open_vfs, box):
    with attached() as vfs:
        run(vfs, ADD_ROW)
        vfs.copy("box", "app.db", "copy.db")
        vfs.delete("box", "other.db")
    vfs = open_vfs()
    assert [status(vfs, "state", name) for name in ("copy.db", "other.db")] == ["copied", "deleted"]
    assert run(vfs, COUNT) == ROWS + 1
    vfs.upload("box")
    assert {d.name: query_stored(box, d.name, COUNT) for d in box.databases()} == dict.fromkeys(
        ("app.db", "copy.db"), ROWS + 1
    )


def test_offline_a_restarted_vfs_answers_from_its_cache_and_takes_commits(attached, open_vfs, tap, box, monkeypatch):
    skip_backoff(monkeypatch)
    with attached(container=tap.box) as vfs:
        vfs.prefetch("box", "app.db").wait()
        expected = run(vfs, SCAN)
    tap.before = drop_connection
    tap.calls.clear()
    vfs = attached(container=tap.box)
    assert run(vfs, SCAN) == expected
    run(vfs, f"{ADD_ROW}; PRAGMA wal_checkpoint(TRUNCATE)")
    create(vfs, "new.db").execute("CREATE TABLE t(x)")
    assert status(vfs, "ndirty") > 0
    assert tap.calls == []
    for call in (lambda: vfs.poll("box"), lambda: vfs.upload("box"), lambda: run(vfs, SUMMARY, "other.db")):
        with pytest.raises(bcv.UnavailableError, match="dropped"):
            call()
    vfs.close()
    tap.before = None
    open_vfs().upload("box")
    assert query_stored(box, sql=COUNT) == ROWS + 1


def test_events_and_requests_go_to_the_bcv_loggers(attached, caplog):
    caplog.set_level(logging.DEBUG, "bcv")
    vfs, other = attached(), attached("other")
    db = connect(vfs)
    publish(other)
    vfs.poll("box")
    db.close()
    run(vfs, ADD_ROW)
    vfs.revert("box")
    vfs.detach("box")
    events = "\n".join(record.message for record in caplog.records if record.name == "bcv")
    for event in ("attached", "uploaded /box/app.db", "/box/app.db is now at version 2", "reverted", "detached 'box'"):
        assert event in events
    assert any(record.name == "bcv.http" and "manifest.bcv" in record.message for record in caplog.records)
