import json
import socket
import time
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import psutil
import pytest

import bcv
from tests.spaces.harness import outcome, running

NUMBERS = "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)"
ENDLESS = f"{NUMBERS} SELECT count(*) FROM n"


@pytest.fixture(scope="module")
def server(tmp_path_factory, keyfile):
    folder = tmp_path_factory.mktemp("limits")
    sizes = ["-maxrequest", "64k", "-maxresult", "32k", "-maxdatabase", "256k"]
    with running(folder, folder / "store", keyfile, *sizes, "-maxtime", "0.7s") as server:
        yield server


def begin_request(client, body, length):
    link = socket.create_connection(("127.0.0.1", client.server.http.base_url.port))
    headers = f"Host: x\r\nAuthorization: Bearer {client.token}\r\nContent-Length: {length}"
    link.sendall(f"POST /invoke HTTP/1.1\r\n{headers}\r\n\r\n".encode() + body)
    return link


def test_a_large_request_is_refused_before_its_body_is_sent(admin):
    with begin_request(admin, b"", 65537) as link:
        assert link.recv(12) == b"HTTP/1.1 413"
    assert outcome(admin.post(iter([b" " * 65537]))) == "413 request_too_large"


def test_a_body_that_stops_coming_is_refused(start, tmp_path):
    client = start(tmp_path / "store", "-maxwait", "0.2s").client()
    with begin_request(client, b"{", 2) as link, link.makefile("rb") as stream:
        answer = stream.read()
    assert answer.startswith(b"HTTP/1.1 408") and b'"request_too_slow"' in answer


def test_an_export_that_nobody_takes_gives_way(start, tmp_path):
    client = start(tmp_path / "store", "-maxwait", "0.5s").client()
    client.execute(f"CREATE TABLE t AS {NUMBERS} SELECT zeroblob(1000000) FROM n LIMIT 12")
    body = json.dumps({"space": client.space, "db": client.db, "action": "export"}).encode()

    def status_of_another():
        with begin_request(client, body, len(body)) as link:
            return link.recv(12)

    with begin_request(client, body, len(body)) as link, link.makefile("rb") as stream:
        assert stream.read(12) == b"HTTP/1.1 200"
        # The suite's timeout ends this if the first export keeps its turn.
        while (status := status_of_another()) == b"HTTP/1.1 429":
            pass
        assert status == b"HTTP/1.1 200" and len(stream.read()) < 12_000_000


def test_a_space_holds_only_so_many_databases(start, tmp_path):
    server = start(tmp_path / "store", "-maxdbs", "2")
    first, second, third = (server.client("acme", db) for db in "abc")
    assert first.outcome("execute", "nonsense") == third.outcome("execute", "nonsense") == "400 sql_error"
    answers = [client.outcome("execute", "CREATE TABLE t(a)") for client in (first, second, third)]
    assert answers == ["200", "200", "413 too_many_databases"]
    first.execute("INSERT INTO t VALUES(1)")
    server.client().execute("CREATE TABLE t(a)")
    box = bcv.Container(tmp_path / "store/spaces/acme")
    assert [database.name for database in box.databases()] == ["a", "b"]
    box.delete("a")
    third.execute("CREATE TABLE t(a)")
    assert first.outcome("execute", "CREATE TABLE t(a)") == "413 too_many_databases"


def test_results_and_values_are_bounded(admin):
    admin.execute("CREATE TABLE t(a)")
    assert admin.outcome("query", f"{NUMBERS} SELECT i FROM n") == "413 result_too_large"
    assert admin.outcome("query", "SELECT zeroblob(30000)") == "413 result_too_large"
    assert admin.outcome("query", "SELECT length(randomblob(70000))") == "413 value_too_large"
    assert admin.outcome("execute", "INSERT INTO t VALUES(zeroblob(40000)) RETURNING a") == "413 result_too_large"
    assert admin.rows("SELECT count(*) FROM t") == [[0]]


def test_a_full_database_refuses_growth_and_still_takes_deletes(admin):
    admin.execute("CREATE TABLE t(a)")
    endless = f"{NUMBERS} INSERT INTO t SELECT zeroblob(5000) FROM n"
    assert admin.outcome("execute", endless) == "413 database_too_large"
    answers = [admin.outcome("execute", "INSERT INTO t VALUES(zeroblob(60000))") for _ in range(5)]
    assert answers == ["200"] * 4 + ["413 database_too_large"]
    assert admin.execute("DELETE FROM t")["changes"] == 4
    admin.execute("INSERT INTO t VALUES(zeroblob(60000))")


def test_a_statement_that_runs_too_long_is_undone(admin):
    admin.execute("CREATE TABLE t(a)")
    with ThreadPoolExecutor() as pool:
        read = pool.submit(admin.outcome, "query", ENDLESS)
        written = admin.outcome("batch", statements=["INSERT INTO t VALUES(1)", f"INSERT INTO t {ENDLESS}"])
    assert read.result() == written == "408 time_limit"
    admin.execute("INSERT INTO t VALUES(2)")
    assert admin.rows("SELECT a FROM t") == [[2]]


def test_a_row_cannot_take_all_memory(start, tmp_path):
    client = start(tmp_path / "store").client()
    wide = ", ".join(f"x || {number}" for number in range(400))
    sql = f"WITH v(x) AS MATERIALIZED (SELECT hex(zeroblob(1500000))) SELECT {wide} FROM v"
    assert client.outcome("query", sql) == "413 value_too_large"
    assert client.rows("SELECT 1") == [[1]]


def test_one_tenants_endless_queries_leave_room_for_others(start, tmp_path):
    server = start(tmp_path / "store", "-maxtime", "1h")
    greedy, other = server.client(), server.client()
    with ThreadPoolExecutor(257) as pool:
        try:
            flood = [pool.submit(greedy.outcome, "query", ENDLESS) for _ in range(257)]
            assert [done.result() for done in wait(flood, return_when=FIRST_COMPLETED).done] == [
                "429 too_many_requests"
            ]
            other.execute("CREATE TABLE t AS SELECT 1")
            assert other.rows("SELECT * FROM t") == [[1]]
            assert sum(each.done() for each in flood) == 1
        finally:
            server.process.kill()


@pytest.mark.parametrize("options", [("-maxopen", "1"), ("-idle", "0.05s")])
def test_spaces_are_closed_and_open_again(start, tmp_path, options):
    server = start(tmp_path / "store", *options)
    clients = [server.client() for _ in range(8)]
    for _ in range(2):
        for client in clients:
            client.batch(
                "CREATE TABLE IF NOT EXISTS t(a)", {"sql": "INSERT INTO t VALUES(?)", "params": [client.space]}
            )
            assert client.rows("SELECT DISTINCT a FROM t") == [[client.space]]
    # The reader and the writer of a database have one WAL each. The suite's timeout ends this if they stay open.
    most = 2 if "-maxopen" in options else 0
    process = psutil.Process(server.process.pid)
    while len({file.path for file in process.open_files() if "/changes/" in file.path and "-wal" in file.path}) > most:
        time.sleep(0.02)
