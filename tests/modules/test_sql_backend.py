import hashlib
import io
import socket
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest
import sqlalchemy as sa

import bcv
from bcv.modules.sql import (
    AlreadyExists,
    BackendUnavailable,
    CapabilityNotSupported,
    DirectoryNotEmpty,
    InvalidPath,
    NotFound,
    RemoteStoreError,
    SQLBlobBackend,
)
from tests.support import sql
from tests.support.sql import postgres_only, sqlite_only

database = sql.database
TREE = ["a.txt", "data/a.csv", "data/b.txt", "data/sub/c.csv", "data/sub/deep/d.csv", "dataset/e.csv"]


@pytest.fixture
def backend(database):
    return database.backend()


@pytest.fixture
def tree(backend):
    for path in TREE:
        backend.write(path, path.encode())
    return backend


def paths(files):
    return [file.path for file in files]


def test_exactly_one_of_url_and_engine_is_needed(database):
    for options in ({}, {"url": database.url, "engine": database.engine}, {"engine": database.url}):
        with pytest.raises(ValueError, match="exactly one"):
            SQLBlobBackend(**options)


def test_bad_options_are_refused(database):
    for name in ("", None, "a\0b", *([] if database.is_sqlite else ["t" * 64])):
        with pytest.raises(ValueError, match="table's name"):
            database.backend(table_name=name)
    for limit in (0, -1, 1.5, "1", True):
        with pytest.raises(ValueError, match="max_blob_size"):
            database.backend(max_blob_size=limit)


def test_it_declares_its_name_and_ten_capabilities(backend):
    assert backend.name == "sql-blob"
    assert {capability.name for capability in backend.capabilities} == {
        *("READ", "WRITE", "DELETE", "LIST", "MOVE", "COPY", "ATOMIC_WRITE", "METADATA", "GLOB", "SEEKABLE_READ")
    }


def test_the_repr_holds_no_part_of_the_url(database, backend):
    assert repr(backend) == f"SQLBlobBackend(dialect='{database.engine.dialect.name}', table='{database.table}')"


def test_the_default_table_has_the_documented_columns(database):
    SQLBlobBackend(database.url).close()
    inspector = sa.inspect(database.engine)
    columns = [(c["name"], c["type"].python_type, c["nullable"]) for c in inspector.get_columns("remote_store_objects")]
    assert columns[1:4] == [("data", bytes, False), ("size", int, False), ("modified_at", float, False)]
    assert columns[4:] == [("content_type", str, True), ("digest", str, True), ("extra", str, True)]
    assert inspector.get_pk_constraint("remote_store_objects")["constrained_columns"] == ["key"]


def test_a_table_name_is_only_a_name(database):
    name = f'{database.table} "Odd"; :key 100% a.b ?'
    database.backend(table_name=name).write("key", b"x")
    assert name in sa.inspect(database.engine).get_table_names()
    assert database.backend(table_name=name).read_bytes("key") == b"x"


def test_create_table_false_needs_a_table_with_key_and_data(database):
    with pytest.raises(RemoteStoreError, match="no table"):
        database.backend(create_table=False)
    database.sql("CREATE TABLE {t} (key TEXT PRIMARY KEY, value TEXT)")
    with pytest.raises(ValueError, match="'key' and 'data'"):
        database.backend(create_table=False)


def test_a_two_column_table_does_everything_without_metadata(database):
    database.make_table()
    backend = database.backend(create_table=False)
    backend.write("dir/a", b"first")
    backend.write("dir/a", b"abc", overwrite=True)
    backend.copy("dir/a", "dir/b")
    backend.move("dir/b", "dir/c")
    info = backend.get_file_info("dir/c")
    assert (info.size, info.modified_at, info.content_type, info.digest, info.extra) == (
        3,
        datetime.min,
        None,
        None,
        {},
    )
    assert list(backend.glob("*/c")) == list(backend.list_files("dir"))[1:] == [info]
    folder = backend.get_folder_info("dir")
    assert (folder.file_count, folder.total_size, folder.modified_at) == (2, 6, None)


def test_the_optional_columns_that_exist_are_used(database):
    database.make_table(more=", size INTEGER, content_type TEXT DEFAULT 'text/plain'")
    backend = database.backend(create_table=False)
    backend.write("key", b"abc")
    assert database.sql("SELECT size FROM {t}") == [(3,)]
    assert backend.get_file_info("key").content_type == "text/plain"


def test_read_gives_a_seekable_stream(backend):
    backend.write("key", io.BytesIO(b"0123456789"))
    with backend.read("key") as stream:
        assert stream.seek(-3, io.SEEK_END) == 7
        assert stream.read() == b"789"
    backend.write("empty", b"")
    assert backend.read_bytes("empty") == b""


def test_a_missing_file_is_not_found(tree):
    for call in (tree.read, tree.read_bytes, tree.get_file_info, tree.delete):
        for path in ("absent", "data"):
            with pytest.raises(NotFound) as caught:
                call(path)
            assert isinstance(caught.value, bcv.NotFoundError)


@pytest.mark.parametrize("method", ["write", "write_atomic"])
def test_a_write_replaces_only_when_asked_and_keeps_size_time_and_digest(database, backend, method):
    write = getattr(backend, method)
    write("key", b"first")
    with pytest.raises(AlreadyExists):
        write("key", b"second")
    assert backend.read_bytes("key") == b"first"
    before = datetime.now(UTC)
    write("key", b"second", overwrite=True)
    assert before <= backend.get_file_info("key").modified_at <= datetime.now(UTC)
    digest = f"md5:{hashlib.md5(b'second').hexdigest()}"
    assert database.sql("SELECT data, size, digest FROM {t}") == [(b"second", 6, digest)]


def test_of_simultaneous_writers_one_creates_the_file(backend):
    start = threading.Barrier(4)

    def write(number):
        start.wait()
        try:
            backend.write("key", bytes([number]))
        except AlreadyExists:
            return b""
        return bytes([number])

    with ThreadPoolExecutor(4) as pool:
        assert b"".join(pool.map(write, range(4))) == backend.read_bytes("key")


def test_content_that_is_too_large_or_not_bytes_is_refused(database):
    backend = database.backend(max_blob_size=4)
    backend.write("key", b"four")
    with open("/dev/zero", "rb") as endless:
        for content in (b"fiver", endless, "text", io.StringIO("text"), 3):
            with pytest.raises(ValueError, match="content"):
                backend.write("key", content, overwrite=True)
    with pytest.raises(ValueError, match="max_blob_size"), backend.open_atomic("key", overwrite=True) as file:
        file.write(b"fiver")
    assert backend.read_bytes("key") == b"four"


def test_open_atomic_stores_all_or_nothing(backend):
    with backend.open_atomic("key") as file, io.TextIOWrapper(file) as text:
        text.write("whole")
        text.flush()
        assert not backend.exists("key")
    with pytest.raises(KeyError), backend.open_atomic("key", overwrite=True) as file:
        file.write(b"half")
        raise KeyError
    with pytest.raises(AlreadyExists), backend.open_atomic("key"):
        pytest.fail("the refusal comes before the work")
    assert backend.read_bytes("key") == b"whole"


def test_delete_removes_one_file(database, tree):
    tree.delete("a.txt")
    tree.delete("a.txt", missing_ok=True)
    assert database.keys() == TREE[1:]


def test_delete_folder_removes_only_that_folder_and_only_when_recursive(database, tree):
    with pytest.raises(DirectoryNotEmpty):
        tree.delete_folder("data", missing_ok=True)
    assert database.keys() == TREE
    tree.delete_folder("data", recursive=True)
    assert database.keys() == ["a.txt", "dataset/e.csv"]
    for recursive in (False, True):
        tree.delete_folder("data", recursive=recursive, missing_ok=True)
        with pytest.raises(NotFound):
            tree.delete_folder("a.txt", recursive=recursive)


def test_files_and_folders_are_told_apart(tree):
    expected = {"": (False, True), "a.txt": (True, False), "data/sub": (False, True), "dat": (False, False)}
    for path, (is_file, is_folder) in expected.items():
        assert (tree.is_file(path), tree.is_folder(path), tree.exists(path)) == (
            is_file,
            is_folder,
            is_file or is_folder,
        )


def test_listings_go_as_deep_as_asked(tree):
    assert paths(tree.list_files("")) == ["a.txt"]
    assert paths(tree.list_files("data/")) == paths(tree.list_files("data", recursive=True, max_depth=0)) == TREE[1:3]
    assert paths(tree.list_files("data", max_depth=1)) == TREE[1:4]
    assert paths(tree.list_files("data", recursive=True)) == TREE[1:5]
    assert paths(tree.list_files("absent")) == []
    assert [list(tree.list_folders(path)) for path in ("", "data", "dataset")] == [["data", "dataset"], ["sub"], []]
    with pytest.raises(ValueError, match="max_depth"):
        tree.list_files("", max_depth=-1)


def test_file_info_maps_the_columns_and_copy_and_move_keep_them(database, backend):
    backend.write("dir/a", b"abc")
    database.sql(
        "UPDATE {t} SET modified_at = 1700000000.25, content_type = 'text/csv', digest = 'sha1:ab', extra = :extra",
        extra='{"by": "me"}',
    )
    backend.copy("dir/a", "dir/copy")
    backend.move("dir/a", "dir/moved")
    copy, moved = backend.list_files("dir")
    assert (moved.name, moved.modified_at) == ("moved", datetime.fromtimestamp(1700000000.25, UTC))
    assert copy.modified_at > moved.modified_at
    for info in (copy, moved):
        assert (info.size, info.content_type, info.digest, info.extra) == (3, "text/csv", "sha1:ab", {"by": "me"})
    database.sql("UPDATE {t} SET extra = 'not json'")
    assert backend.get_file_info("dir/copy").extra == {}


def test_folder_info_totals_every_depth(tree):
    info = tree.get_folder_info("data")
    assert (info.path, info.file_count, info.total_size) == ("data", 4, len("".join(TREE[1:5])))
    assert info.modified_at == tree.get_file_info(TREE[4]).modified_at
    tree.delete_folder("", recursive=True)
    with pytest.raises(NotFound):
        tree.get_folder_info("data")
    root = tree.get_folder_info("")
    assert (root.file_count, root.total_size, root.modified_at, tree.exists("")) == (0, 0, None, True)


@pytest.mark.parametrize("method", ["move", "copy"])
def test_move_and_copy_lose_nothing_unless_told_to_overwrite(database, backend, method):
    transfer = getattr(backend, method)
    backend.write("a", b"A")
    backend.write("b", b"B")
    for overwrite in (False, True):
        with pytest.raises(NotFound):
            transfer("absent", "b", overwrite=overwrite)
    for target in ("a", "b"):
        with pytest.raises(AlreadyExists):
            transfer("a", target)
    transfer("a", "./a", overwrite=True)
    assert database.sql("SELECT key, data FROM {t} ORDER BY key") == [("a", b"A"), ("b", b"B")]
    transfer("a", "b", overwrite=True)
    assert (backend.read_bytes("b"), backend.exists("a")) == (b"A", method == "copy")


def test_a_move_that_fails_halfway_keeps_its_target_even_on_an_autocommit_engine(database):
    backend = database.backend(engine=database.engine)
    backend.write("a", b"A")
    backend.write("b", b"B")

    @sa.event.listens_for(database.engine, "before_cursor_execute", retval=True)
    def spoil(connection, cursor, statement, values, *_):
        return statement.replace("SET key", "SET no_such_column"), values

    with pytest.raises(RemoteStoreError, match="no_such_column"):
        backend.move("a", "b", overwrite=True)
    assert database.keys() == ["a", "b"]
    database.sql("DELETE FROM {t}")
    assert database.keys() == [], "the engine still commits each statement"


def test_glob_wildcards_stay_within_a_name(tree):
    expected = {
        "*.txt": ["a.txt"],
        "*/?.csv": ["data/a.csv", "dataset/e.csv"],
        "data?a.csv": [],
        "data/*": TREE[1:3],
        "data/**": TREE[1:5],
        "data/**/*.csv": ["data/a.csv", *TREE[3:5]],
        "**/*.txt": ["a.txt", "data/b.txt"],
        "d*t*a*/*.*v": ["data/a.csv", "dataset/e.csv"],
        "a.txt": ["a.txt"],
        "a.tx": [],
        "[a].txt": [],
    }
    assert {pattern: paths(tree.glob(pattern)) for pattern in expected} == expected


def test_percent_underscore_backslash_and_case_are_literal(database, backend):
    folders = ["a%", "a_", "ab", "AB", "a\\", "a\\b", "a'", "é"]
    for folder in folders:
        backend.write(f"{folder}/key", b"x")
    for folder in folders:
        assert paths(backend.list_files(folder)) == paths(backend.glob(f"{folder}/*")) == [f"{folder}/key"]
        assert backend.get_folder_info(folder).file_count == 1
        backend.delete_folder(folder, recursive=True)
        assert not backend.is_folder(folder)
    assert database.keys() == []


def test_a_collation_that_ignores_case_costs_no_file(database):
    database.make_caseless_table()
    backend = database.backend(create_table=False)
    backend.write("dir/key", b"kept")
    backend.write("other", b"other")
    with pytest.raises(ValueError, match="collation"):
        backend.copy("other", "DIR/key", overwrite=True)
    with pytest.raises(AlreadyExists):
        backend.move("other", "DIR/key", overwrite=True)
    backend.delete_folder("DIR", recursive=True, missing_ok=True)
    assert backend.read_bytes("dir/key") == b"kept"


def test_bad_paths_are_refused_by_every_operation(database, tree):
    on_files = [tree.read, tree.read_bytes, tree.delete, tree.get_file_info, lambda path: tree.write(path, b"")]
    on_files += [lambda path: tree.open_atomic(path).__enter__()]
    on_files += [lambda path: tree.move(path, "x"), lambda path: tree.move("a.txt", path)]
    on_files += [lambda path: tree.copy(path, "x"), lambda path: tree.copy("a.txt", path)]
    on_folders = [tree.exists, tree.is_file, tree.is_folder, tree.list_files, tree.list_folders, tree.glob]
    on_folders += [tree.get_folder_info, tree.delete_folder]
    for call in on_files + on_folders:
        for path in ("a\0b", "/a.txt", "..", "data/../a.txt", "\udc80", None, *([""] if call in on_files else [])):
            with pytest.raises(InvalidPath):
                call(path)
    assert database.keys() == TREE


def test_close_disposes_only_of_an_engine_it_made(database, backend):
    borrower = database.backend(engine=database.engine)
    assert borrower.unwrap(sa.Engine) is database.engine
    own = backend.unwrap(sa.Engine)
    assert (type(own.pool), own.pool.size()) == (type(database.engine.pool), database.engine.pool.size())
    borrower.close()
    backend.close()
    assert (database.engine.pool.checkedin(), own.pool.checkedin()) == (1, 0)
    with pytest.raises(CapabilityNotSupported):
        backend.unwrap(sa.Connection)


@sqlite_only
def test_every_sqlite_connection_gets_the_pragmas(database):
    database.sql("SELECT 1")
    for backend in (database.backend(), database.backend(engine=database.engine)):
        with backend.unwrap(sa.Engine).connect() as first, backend.unwrap(sa.Engine).connect() as second:
            for connection in (first, second):
                assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"
                assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == 1


def test_a_database_in_memory_works():
    with SQLBlobBackend("sqlite:///:memory:") as backend:
        backend.write("a", b"x")
        backend.move("a", "b")
        assert backend.read_bytes("b") == b"x"


def test_a_database_that_goes_away_is_unavailable(database, tmp_path):
    backend = database.backend()
    backend.check_health()
    engine = backend.unwrap(sa.Engine)
    engine.dispose()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))

        @sa.event.listens_for(engine, "do_connect")
        def misdirect(dialect, record, arguments, options):
            if database.is_sqlite:
                arguments[0] = str(tmp_path / "gone" / "objects.db")
            else:
                options["port"] = unused.getsockname()[1]

        for call in (backend.check_health, lambda: backend.read("key"), lambda: database.backend(engine=engine)):
            with pytest.raises(BackendUnavailable):
                call()


def test_other_failures_are_remote_store_errors_without_the_data(database, backend):
    database.sql("DROP TABLE {t}")
    content = b"private"
    for call in (lambda: backend.write("key", content), lambda: backend.read("key"), backend.list_files):
        with pytest.raises(RemoteStoreError, match=database.table) as caught:
            call()
        assert type(caught.value) is RemoteStoreError
        assert "private" not in "".join(traceback.format_exception(caught.value))


@postgres_only
def test_no_error_quotes_the_password(database):
    password = "hidden" + database.table
    wrong = database.url_with(password=password)
    for url in (
        wrong,
        wrong.replace(password, f"x@{password}"),
        wrong.replace("://", ":"),
        f"postgresql://u:{password}",
    ):
        with pytest.raises(bcv.Error) as caught:
            SQLBlobBackend(url)
        assert password not in "".join(traceback.format_exception(caught.value))
