import hashlib
import os
import random
import select
import socket
import sqlite3
import subprocess
import sys
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import pytest
import sqlalchemy as sa

import bcv
from bcv.modules.sql import SQLStore
from bcv.testing import StoreConformance
from tests.support import sql
from tests.support.sql import postgres_only, sqlite_only

database = sql.database
BLOCK = random.Random(0).randbytes(1 << 20)


class TestDefaultTable(StoreConformance):
    many_keys = 40  # A listing is one query, with no pages.

    @pytest.fixture
    def container(self, database):
        return database.container()


class TestExistingTwoColumnTable(StoreConformance):
    many_keys = 40

    @pytest.fixture
    def container(self, database):
        # Each would break a careless statement: REPLACE hides conflicts, and ICU does not sort by bytes.
        sqlite, postgres = "TEXT PRIMARY KEY ON CONFLICT REPLACE", 'TEXT COLLATE "en-x-icu" PRIMARY KEY'
        database.make_table(sqlite if database.is_sqlite else postgres)
        return database.container("team/box", create_table=0)


def bare_store(database, *, timeout=5.0, **changes):
    """The module without the retries around it."""
    params = {"url": database.url_with(**changes), "table": database.table}
    secret = database.engine.url.password
    return closing(SQLStore(bcv.StoreConfig(container="box", params=params, secret=secret, timeout=timeout)))


@contextmanager
def statements():
    seen = []

    def record(connection, cursor, statement, *_):
        seen.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", record)
    try:
        yield seen
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", record)


class Relay:
    """Carries one connection at a time to PostgreSQL, counts the replies' bytes, and can swallow them."""

    def __init__(self, port):
        self.received, self.silent = 0, False
        self._upstream = port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while True:
                with self._listener.accept()[0] as client, socket.socket() as server:
                    server.connect(("127.0.0.1", self._upstream))
                    self._carry(client, server)

    def _carry(self, client, server):
        with suppress(OSError):
            while data := (source := select.select([client, server], [], [])[0][0]).recv(1 << 16):
                if source is client:
                    server.sendall(data)
                elif not self.silent:
                    self.received += len(data)
                    client.sendall(data)

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


@pytest.mark.parametrize("two_columns", [False, True])
def test_a_database_survives_the_round_trip(database, tmp_path, two_columns):
    if two_columns:
        database.make_table()
    with closing(sqlite3.connect(tmp_path / "app.db", isolation_level=None)) as source:
        source.execute("CREATE TABLE t AS SELECT ? AS x", [BLOCK])
    box = database.container()
    box.create(block_size=256 << 10)
    box.upload(tmp_path / "app.db")
    database.container().download("app.db", tmp_path / "copy.db")
    with closing(sqlite3.connect(tmp_path / "copy.db")) as copy:
        assert copy.execute("SELECT x FROM t").fetchall() == [(BLOCK,)]


def test_containers_share_a_table_without_seeing_each_other(database):
    names = ["a", "A", "a%", "a_", "ab", "team/a"]
    stores = {name: database.store(name) for name in names}
    for name, store in stores.items():
        store.put("manifest.bcv", name.encode())
    database.backend().write("not-one/MANIFEST.BCV", b"")
    assert database.container("").store.containers() == sorted(names)
    for name in ("a%", "a_", "a"):
        assert [entry.key for entry in stores[name].list()] == ["manifest.bcv"]
        stores[name].destroy()
    assert database.keys() == ["A/manifest.bcv", "ab/manifest.bcv", "not-one/MANIFEST.BCV", "team/a/manifest.bcv"]


def test_compare_and_swap_is_one_statement(database):
    store = database.store()
    with statements() as seen:
        store.put("key", b"second", expect=store.put("key", b"first", expect=bcv.Expect.NOTHING))
    assert [statement.split()[0] for statement in seen] == ["INSERT", "UPDATE"]


@pytest.mark.parametrize("old", [b"old", BLOCK], ids=["small", "large"])
def test_a_change_that_leaves_size_time_and_digest_alone_is_noticed(database, old):
    store, new = database.store(), old[::-1]
    stale = store.put("key", old)
    database.sql("UPDATE {t} SET data = :data", data=new)
    with pytest.raises(bcv.ConflictError):
        store.put("key", b"late", expect=stale)
    assert store.get("key", unless=stale).data == new
    assert store.get("key", span=range(2), unless=stale).data == new[:2]
    store.put("key", b"next", expect=store.get("key").version)
    assert store.get("key").data == b"next"


def test_the_store_and_the_backend_work_on_the_same_rows(database):
    store, backend = database.store(), database.backend()
    stale = store.put("key", b"store")
    backend.write("box/key", b"files", overwrite=True)
    with pytest.raises(bcv.ConflictError):
        store.put("key", b"late", expect=stale)
    reply = store.get("key")
    assert (reply.data, reply.md5) == (b"files", hashlib.md5(b"files").digest())
    store.put("key", b"again", expect=reply.version)
    assert backend.read_bytes("box/key") == b"again"


@pytest.mark.parametrize("digest", [None, "sha256:" + "0" * 64, "md5:junk"])
def test_a_row_with_another_digest_has_a_version_and_no_checksum(database, digest):
    store = database.store()
    version = store.put("key", BLOCK)
    database.sql("UPDATE {t} SET digest = :digest", digest=digest)
    reply = store.get("key", span=range(5, 9))
    assert (reply.data, reply.version, reply.md5) == (BLOCK[5:9], version, None)


@sqlite_only
def test_text_and_null_left_by_another_tool_read_as_bytes(database):
    database.make_table()
    database.sql("INSERT INTO {t} VALUES ('box/text', 'héllo'), ('box/null', NULL)")
    store = database.store()
    assert sorted((entry.key, entry.size) for entry in store.list()) == [("null", 0), ("text", 6)]
    for key, data in (("text", "héllo".encode()), ("null", b"")):
        reply = store.get(key, span=range(1, 3))
        assert reply.data == data[1:3]
        store.put(key, b"new", expect=reply.version)


def test_a_collation_that_ignores_case_never_confuses_two_keys(database):
    database.make_caseless_table()
    store = database.store()
    version = store.put("dir/key", b"kept")
    with pytest.raises(bcv.NotFoundError):
        store.get("dir/KEY")
    with pytest.raises(bcv.ConflictError):
        store.put("dir/KEY", b"other", expect=version)
    for expect in bcv.Expect:
        with pytest.raises(bcv.InputError, match="collation"):
            store.put("dir/KEY", b"other", expect=expect)
    store.delete("dir/KEY")
    assert [*store.list("DIR/"), *store.list("dir/K"), *database.store("BOX").list()] == []
    assert store.get("dir/key").data == b"kept"


def test_a_table_without_a_unique_key_is_not_written(database):
    database.make_table("TEXT")
    with pytest.raises(bcv.InputError, match="primary key"):
        database.store().put("key", b"x", expect=bcv.Expect.NOTHING)
    assert database.keys() == []


def test_another_constraint_is_not_taken_for_a_conflict(database):
    database.make_table(more=", owner TEXT NOT NULL")
    with pytest.raises(bcv.StoreError, match="owner"):
        database.store().put("key", b"x", expect=bcv.Expect.NOTHING)


def test_many_clients_may_create_the_table_at_once(database):
    stores = [database.container(f"box{number}").store for number in range(6)]
    start = threading.Barrier(len(stores))

    def create(store):
        start.wait()
        store.create()
        store.put("key", b"x")

    with ThreadPoolExecutor(len(stores)) as pool:
        list(pool.map(create, stores))
    assert len(database.keys()) == len(stores)


def test_a_range_far_past_the_end_is_empty(database):
    store = database.store()
    store.put("key", b"abc")
    assert [store.get("key", span=range(start, 1 << 70)).data for start in (1, 1 << 32)] == [b"bc", b""]


@postgres_only
def test_a_ranged_or_unchanged_get_leaves_the_blob_on_the_server(database):
    version = database.store().put("key", BLOCK)
    with closing(Relay(database.engine.url.port)) as relay, bare_store(database, port=relay.port) as store:
        reply = store.get("key", span=range(4096, 8192))
        assert (reply.data, reply.version, reply.md5) == (BLOCK[4096:8192], version, hashlib.md5(BLOCK).digest())
        assert store.get("key", unless=version) is None
        assert 4096 < relay.received < len(BLOCK) // 20


@postgres_only
def test_times_come_from_the_server(database, monkeypatch):
    store = database.store()
    [(before,)] = database.sql("SELECT clock_timestamp()")
    monkeypatch.setattr(time, "time", lambda: 86400.0)
    store.put("key", b"x")
    reply = store.get("key")
    assert before < reply.modified < reply.date < database.sql("SELECT clock_timestamp()")[0][0]


@sqlite_only
def test_sqlite_syncs_each_put(database):
    with bare_store(database) as store:
        store.create()
        store.put("key", b"x")
        with store._engine.connect() as connection:
            assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == 2
    assert database.sql("PRAGMA journal_mode") == [("wal",)]


@postgres_only
def test_postgres_syncs_each_put_even_if_told_not_to(database):
    database.make_table(more=", level TEXT DEFAULT current_setting('synchronous_commit')")
    database.store(url=database.url_with(query={"options": "-csynchronous_commit=off"})).put("key", b"x")
    assert database.sql("SELECT level FROM {t}") == [("on",)]


@sqlite_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_keeps_its_writes_when_the_parent_closes_the_file(database):
    store = database.store()
    store.put("parent", b"x")
    parent, child = socket.socketpair()
    if not (pid := os.fork()):
        try:
            parent.close()
            store.put("early", b"x")
            child.send(b".")
            child.recv(1)
            store.put("late", b"x")
        finally:
            os._exit(0)
    child.close()
    with parent:
        parent.recv(1)
        store.close()
    os.waitpid(pid, 0)
    assert database.keys() == ["box/early", "box/late", "box/parent"]


@sqlite_only
@pytest.mark.parametrize("url", ["sqlite:///{}/typo.db", "sqlite:///{}/ty/po.db", "sqlite:///file:{}/typo.db?uri=true"])
def test_a_mistyped_path_creates_nothing(database, tmp_path, url):
    store = database.container(url=url.format(tmp_path)).store
    for call in (lambda: store.get("key"), store.list, store.containers, lambda: store.put("key", b"x")):
        with pytest.raises(bcv.NotFoundError, match=r"no file .*po\.db"):
            call()
    store.delete("key")
    assert list(tmp_path.iterdir()) == []
    store.create()
    assert len(list(tmp_path.rglob("*po.db"))) == 1


@sqlite_only
def test_reading_leaves_another_database_as_it_was(database):
    database.sql("CREATE TABLE other (x)")
    file = Path(database.engine.url.database)
    before = file.read_bytes()
    with pytest.raises(bcv.NotFoundError, match="no table"):
        database.container().store.get("key")
    assert file.read_bytes() == before


@sqlite_only
def test_a_file_opened_read_only_is_read_and_not_written(database):
    database.store().put("key", b"x")
    store = database.container(url=f"sqlite:///file:{database.engine.url.database}?mode=ro&uri=true").store
    assert store.get("key").data == b"x"
    with pytest.raises(bcv.ReadOnlyError):
        store.put("key", b"y")


@sqlite_only
def test_a_file_that_is_no_database_is_left_alone(database):
    file = Path(database.engine.url.database)
    file.write_text("notes\n" * 100)
    with pytest.raises(bcv.StoreError, match="not a database"):
        database.store()
    assert file.read_text() == "notes\n" * 100


def test_create_table_0_makes_no_table(database):
    database.sql("SELECT 1")
    with pytest.raises(bcv.NotFoundError, match="create_table=0"):
        database.store(create_table=0)
    assert not sa.inspect(database.engine).has_table(database.table)


def test_max_blob_size_refuses_only_what_is_larger(database):
    store = database.store(max_blob_size=4)
    store.put("key", b"four")
    with pytest.raises(bcv.InputError, match="max_blob_size"):
        store.put("key", b"fiver")
    assert store.get("key").data == b"four"


@sqlite_only
@pytest.mark.parametrize(
    ("params", "cause"),
    [
        ({"url": ""}, "needs a database"),
        ({"url": "objects.db"}, "must look like"),
        ({"url": "sqlite://"}, "in a file"),
        ({"url": "sqlite:///:memory:"}, "in a file"),
        ({"url": "oracle://127.0.0.1/x"}, "not in oracle"),
        ({"url": "postgresql+nothing://127.0.0.1/x"}, "unknown driver"),
        ({"url": "postgresql+asyncpg://127.0.0.1/x"}, "asynchronous"),
        ({"table": ""}, "table's name"),
        ({"create_table": "maybe"}, "create_table"),
        ({"max_blob_size": "0"}, "max_blob_size"),
        ({"max_blob_size": "big"}, "max_blob_size"),
    ],
)
def test_a_bad_parameter_is_named(database, params, cause):
    with pytest.raises(bcv.InputError, match=cause):
        database.store(**params)


def test_a_locked_table_is_a_fault_that_passes(database):
    database.store()
    with bare_store(database, timeout=0.05) as impatient, database.engine.connect() as rival:
        for statement in ["BEGIN IMMEDIATE"] if database.is_sqlite else ["BEGIN", f"LOCK {database.table}"]:
            rival.exec_driver_sql(statement)
        with pytest.raises(bcv.UnavailableError):
            impatient.put("key", b"x")
        rival.exec_driver_sql("ROLLBACK")


@postgres_only
def test_a_silent_server_is_a_stall_and_the_next_attempt_reconnects(database):
    database.store().put("key", b"x")
    with closing(Relay(database.engine.url.port)) as relay, bare_store(database, port=relay.port, timeout=1) as store:
        store.get("key")
        relay.silent = True
        with pytest.raises(bcv.StalledError):
            store.get("key")
        relay.silent = False
        assert store.get("key").data == b"x"


@postgres_only
def test_a_dropped_connection_is_retried(database):
    store = database.store(url=database.url_with(query={"application_name": database.table}))
    store.put("key", b"x")
    ended = database.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = '{t}'")
    assert ended == [(True,)]
    assert store.get("key").data == b"x"


@postgres_only
def test_a_refused_connection_is_unavailable_and_a_missing_database_not_found(database):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with bare_store(database, port=unused.getsockname()[1]) as store, pytest.raises(bcv.UnavailableError):
            store.get("key")
    with pytest.raises(bcv.NotFoundError, match="typo"):
        database.store(url=database.url_with(database="typo"))


@postgres_only
def test_a_wrong_password_is_refused_unquoted_and_asked_for_again(database):
    wrong, right = "wrong-" + database.table, database.engine.url.password
    with pytest.raises(bcv.AuthError) as refusal:
        database.store(url=database.url_with(password=wrong))
    assert wrong not in "".join(traceback.format_exception(refusal.value))
    answers = iter([wrong, right])
    anonymous = database.engine.url._replace(username=None, password=None)
    store = database.store(url=anonymous, user=database.engine.url.username, auth=lambda *_: next(answers))
    assert right not in repr(store) + store.url("key")


@postgres_only
def test_the_documented_permissions_are_enough(database):
    database.store().put("key", b"x")
    database.sql("CREATE ROLE {t} LOGIN PASSWORD 'p@ss/w%rd&'")
    database.sql("GRANT SELECT ON {t} TO {t}")
    store = database.store(url=database.url_with(username=database.table, password="p@ss/w%rd&"))
    version = store.get("key").version
    assert [entry.key for entry in store.list()] == ["key"]
    with pytest.raises(bcv.AuthError, match="permission denied"):
        store.put("key", b"y")
    database.sql("GRANT INSERT, UPDATE ON {t} TO {t}")
    store.put("key", b"y", expect=version)
    store.put("key", b"z")
    database.sql("GRANT DELETE ON {t} TO {t}")
    store.destroy()
    assert database.keys() == []


@pytest.mark.parametrize(
    ("package", "hint"), [("sqlalchemy", "'blockcachevfs[sql]'"), ("psycopg", "'psycopg[binary]'")]
)
def test_a_missing_package_gives_one_line_that_says_what_to_install(package, hint):
    script = f"""
import sys, bcv
sys.modules[{package!r}] = None
try:
    from bcv.modules.sql import SQLStore
    SQLStore(bcv.StoreConfig(container="box", params=dict(url="postgresql+psycopg://127.0.0.1/x")))
except bcv.InputError as error:
    print(error)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert output == f"{package} is not installed: pip install {hint}\n"
