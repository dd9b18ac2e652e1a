"""Addresses, options and old versions."""

import os
import pickle
import threading
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta, timezone
from urllib.parse import quote

import apsw
import pytest

import bcv
from bcv.vfs.daemon import Daemon, DaemonOptions
from tests.support.databases import SUMMARY, query_file
from tests.support.emulators import cloud_arguments
from tests.support.faults import drop_connection, in_the_past, skip_backoff
from tests.support.static import static_host
from tests.vfs.connecting import COUNT, INSERT, stored_count, upload_from_elsewhere, wait_until
from tests.vfs.connecting import connect as connect


def test_every_form_of_address_opens_the_same_database(connect, box, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    store, expected = tmp_path / "store", query_file(tmp_path / "source.db")
    for address in (store / "app.db", "store/app.db", "./store//app.db", "~/store/app.db", f"file://{store}/app.db"):
        assert connect(address).execute(SUMMARY).get == expected
    for container in (store, f"file://{store}", box, pickle.loads(pickle.dumps(box))):
        db = connect(container, name="app.db")
        assert isinstance(db, apsw.Connection) and db.execute(SUMMARY).get == expected


def test_a_web_address_is_read_only(connect, tmp_path):
    with static_host(tmp_path) as server:
        db = connect(f"http://127.0.0.1:{server.server_address[1]}/store/app.db?sig=abcdefgh")
        assert db.execute(COUNT).get == 2000
        db.execute(INSERT)
        with pytest.raises(bcv.ReadOnlyError):
            db.upload()


@pytest.mark.parametrize("kind", ["s3", "gs", "az", "sql"])
def test_a_url_of_each_store_can_be_created_written_and_read_from_another_cache(connect, kind, request, tmp_path):
    if kind == "sql":
        address, options = f"sql://things/app.db?url=sqlite:///{tmp_path}/objects.db", {}
    elif kind == "s3":
        address, options = request.getfixturevalue("s3_url").replace("?", "/app.db?"), {}
    else:
        module = {"gs": "google", "az": "azure"}[kind]
        bucket, given = cloud_arguments(module, request.getfixturevalue(f"{module}_server"))
        url = f"{kind}://{bucket}/prefix?{given.pop('module').partition('?')[2]}"
        address, options = bcv.Container(url, **given), {"name": "app.db"}
    db = connect(address, create=True, **options)
    db.execute("CREATE TABLE t(k); INSERT INTO t VALUES(7)")
    db.close()
    assert connect(address, cache_dir=tmp_path / "cold", **options).execute("SELECT k FROM t").get == 7


@pytest.mark.parametrize("name", ["a b.db", "100%25", "what?x=1#y", "données", "version=1&vfs=unix"])
def test_a_name_is_plain_text_in_a_path_and_escaped_in_a_url(connect, box, name):
    box.copy("app.db", name)
    for address in (f"{box}/{name}", f"file://{box}/{quote(name)}"):
        with closing(connect(address)) as db:
            db.execute(INSERT)
    assert stored_count(box, name) == 2002


@pytest.mark.parametrize("address", ["", "app.db", "/app.db", "s3://bucket", "s3://bucket/", "store/", "store/..", 7])
def test_an_address_without_a_container_and_a_name_is_refused(connect, address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(bcv.InputError, match=r"address|name"):
        connect(address, create=True)
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    "options",
    [
        *({"upload": value} for value in ("never", "5", 0, -1, True, None, float("nan"), float("inf"))),
        *({"poll": value} for value in ("5", 0, True)),
        *({"cache_size": value} for value in (0, "1G")),
        {"cache_dir": ""},
        {"name": None},
        {"create": True, "readonly": True},
        {"create": True, "at": 1},
    ],
    ids=str,
)
def test_a_bad_option_is_refused_by_name(connect, options, tmp_path):
    with pytest.raises(bcv.InputError, match=next(iter(options)).removesuffix("_dir")):
        connect(**options)
    assert not (tmp_path / "cache").exists()


def test_a_typo_leaves_nothing_behind(connect, tmp_path):
    before = sorted(tmp_path.rglob("*")), apsw.vfs_names()
    for options in ({}, {"readonly": True}, {"at": 1}):
        with pytest.raises(bcv.NotFoundError, match="is not a container"):
            connect(tmp_path / "stroe/app.db", **options)
        with pytest.raises(bcv.NotFoundError, match=r"no database named 'ap\.db'"):
            connect(tmp_path / "store/ap.db", **options)
    assert (sorted(tmp_path.rglob("*")), apsw.vfs_names()) == before


def test_a_missing_database_is_pointed_to_create(connect, tmp_path):
    with pytest.raises(bcv.NotFoundError, match="the create option"):
        connect(tmp_path / "store/new.db")


def test_a_typo_makes_no_bucket(connect, s3_url, s3_server):
    import boto3

    with pytest.raises(bcv.NotFoundError):
        connect(s3_url.replace("?", "/app.db?"))
    buckets = boto3.client("s3", endpoint_url=f"http://{s3_server}").list_buckets()["Buckets"]
    assert s3_url.split("/")[2] not in [bucket["Name"] for bucket in buckets]


def test_an_ordinary_file_is_pointed_to_upload(connect, tmp_path):
    with pytest.raises(bcv.NotFoundError, match=r"ordinary file; Container\.upload"):
        connect(tmp_path / "source.db")


def test_create_keeps_what_exists_and_stores_even_an_empty_database(connect, box):
    assert connect(create=True).execute(COUNT).get == 2000
    connect(name="new.db", create=True).close()
    assert sorted(database.name for database in box.databases()) == ["app.db", "new.db", "other.db"]


def test_a_database_that_was_never_uploaded_is_found_again_without_create(connect):
    with closing(connect(name="new.db", create=True, upload="manual")) as db:
        db.execute("CREATE TABLE t(k); INSERT INTO t VALUES(1)")
    assert connect(name="new.db").execute(COUNT).get == 1


def test_readonly_refuses_writes_and_sends_nothing(connect, tap):
    db = connect(tap.box, readonly=True, upload="commit")
    with pytest.raises(apsw.ReadOnlyError):
        db.execute(INSERT)
    db.close()
    assert not tap.keys("put")


def test_the_default_cache_is_the_users_own(box, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    with closing(bcv.connect(box, name="app.db")) as db:
        db.execute(SUMMARY).fetchall()
    assert os.listdir(tmp_path / "home/blockcachevfs/blocks")
    assert (tmp_path / "home/blockcachevfs").stat().st_mode & 0o077 == 0


def test_connecting_reads_the_manifest_once_and_a_warm_query_reads_nothing(connect, tap):
    for _ in ("cold", "warm"):
        tap.calls.clear()
        with closing(connect(tap.box)) as db:
            assert db.vfs.prefetch(db.alias, "app.db").wait()
            assert db.execute(COUNT).get == 2000
        assert tap.keys("get").count("manifest.bcv") == 1
    assert len(tap.calls) == 1


def test_a_new_connection_sees_the_newest_version_and_an_old_one_after_a_poll(connect, box):
    db = connect()
    upload_from_elsewhere(box)
    assert db.execute(COUNT).get == 2000
    db.poll()
    assert db.execute(COUNT).get == 2001
    db.close()
    upload_from_elsewhere(box)
    assert connect().execute(COUNT).get == 2002


def test_poll_takes_up_uploads_by_itself_and_outlives_a_failure(connect, box, tap, caplog, monkeypatch):
    skip_backoff(monkeypatch)
    db = connect(tap.box, poll=0.01, readonly=True)
    tap.before = drop_connection
    wait_until(lambda: "background poll of 'app.db' failed" in caplog.text)
    tap.before = None
    upload_from_elsewhere(box)
    wait_until(lambda: db.execute(COUNT).get == 2001)


def test_a_warm_cache_opens_with_a_warning_while_the_store_is_away(connect, tap, caplog, monkeypatch):
    skip_backoff(monkeypatch)
    with closing(connect(tap.box)) as db:
        db.vfs.prefetch(db.alias, "app.db").wait()
    tap.before = drop_connection
    assert connect(tap.box).execute(COUNT).get == 2000
    assert "may be out of date" in caplog.text


def test_refused_credentials_do_not_spoil_an_open_connection(connect, azure_server):
    name, options = cloud_arguments("azure", azure_server)
    db = connect(bcv.Container(name, **options), create=True)
    with pytest.raises(bcv.AuthError):
        connect(bcv.Container(name, **options | {"auth": "d3Jvbmcga2V5"}))
    db.execute("CREATE TABLE t(k)")
    db.close()
    assert stored_count(bcv.Container(name, **options)) == 0


def test_closing_gives_back_the_vfs_the_timers_and_the_descriptors(connect):
    def cycle():
        with closing(connect(poll=1000, upload=1000)) as db:
            db.execute(INSERT)
            return db.vfs.name

    cycle()
    descriptors = len(os.listdir("/proc/self/fd"))
    assert not {cycle() for _ in range(5)} & set(apsw.vfs_names())
    wait_until(lambda: not {"bcv-poll", "bcv-upload"} & {thread.name for thread in threading.enumerate()})
    wait_until(lambda: len(os.listdir("/proc/self/fd")) <= descriptors)


@pytest.fixture
def three_versions(box):
    """new.db, with 1 row two hours ago, 2 rows one hour ago, and 3 now."""

    def write():
        with closing(bcv.connect(box, name="new.db", create=True)) as db:
            db.execute("CREATE TABLE IF NOT EXISTS t(k); INSERT INTO t VALUES(1)")

    for hours in (2, 1):
        with in_the_past(box, hours * 3600):
            write()
    write()


@pytest.mark.usefixtures("three_versions")
def test_at_takes_a_version_a_time_or_an_age(connect, monkeypatch):
    then = datetime.now(UTC) - timedelta(minutes=30)
    india = then.astimezone(timezone(timedelta(hours=5, minutes=30)))
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "IST-5:30")
            time.tzset()
            local = india.replace(tzinfo=None)
            times = (then, local, local.isoformat(), india.isoformat(), then.strftime("%Y-%m-%dT%H:%M:%SZ"))
            for at in (2, "2", "v2", "10m", "30 minutes ago", *times):
                assert connect(name="new.db", at=at).execute(COUNT).get == 2, at
    finally:
        time.tzset()
    assert [connect(name="new.db", at=at).execute(COUNT).get for at in (1, "90m", 3, "0s")] == [1, 1, 3, 3]


@pytest.mark.usefixtures("three_versions")
def test_an_old_version_is_read_only_and_stays_put_beside_a_writer(connect, box):
    old, writer = connect(name="new.db", at=1, poll=0.01), connect(name="new.db", upload="commit")
    writer.execute(INSERT)
    old.poll()
    assert (old.execute(COUNT).get, writer.execute(COUNT).get) == (1, 4)
    with pytest.raises(apsw.ReadOnlyError):
        old.execute(INSERT)
    with pytest.raises(bcv.InputError, match="download"):
        old.save("unused.db")


@pytest.mark.usefixtures("three_versions")
def test_at_opens_a_deleted_database(connect, box):
    box.delete("new.db")
    assert connect(name="new.db", at=2).execute(COUNT).get == 2


@pytest.mark.usefixtures("three_versions")
def test_a_version_that_expired_or_never_was_gets_a_clear_error(connect, box):
    box.cleanup(older_than=1800)
    assert connect(name="new.db", at=2).execute(COUNT).get == 2
    for at in (1, "90m"):
        with pytest.raises(bcv.ExpiredError, match="has expired"):
            connect(name="new.db", at=at)
    for at in (0, 4):
        with pytest.raises(bcv.NotFoundError, match="its newest is 3"):
            connect(name="new.db", at=at)
    with pytest.raises(bcv.InputError, match="neither a version nor a time"):
        connect(name="new.db", at="yesterday")


@contextmanager
def daemon_in(directory):
    with Daemon(directory, DaemonOptions(port=0)) as daemon:
        thread = threading.Thread(target=daemon.serve)
        thread.start()
        try:
            yield
        finally:
            daemon.stop()
            thread.join()


def test_a_daemons_directory_gives_a_read_only_client_that_can_poll_and_go_back(connect, box, tmp_path):
    with daemon_in(tmp_path / "cache"), closing(connect()) as db:
        assert db.vfs.is_daemon and db.execute(COUNT).get == 2000
        with pytest.raises(apsw.ReadOnlyError):
            db.execute(INSERT)
        upload_from_elsewhere(box)
        db.poll()
        with closing(connect(at=1)) as old:
            assert (db.execute(COUNT).get, old.execute(COUNT).get) == (2001, 2000)
        with pytest.raises(bcv.ReadOnlyError, match="daemon"):
            connect(name="new.db", create=True)
        with pytest.raises(bcv.NotFoundError, match="no database named"):
            connect(name="ap.db")
    assert not (tmp_path / "cache/slots").exists()


@pytest.mark.parametrize("secure", [False, True])
def test_a_container_that_the_daemon_already_has_is_used_as_it_is(connect, box, tmp_path, open_vfs, secure):
    with daemon_in(tmp_path / "cache-first"), open_vfs("first") as first:
        first.attach(box, "prod", secure=secure)
        with closing(connect(cache_dir=tmp_path / "cache-first")) as db:
            assert db.execute(COUNT).get == 2000
            assert db.execute("SELECT name FROM bcv_container").get == db.alias == "prod"
