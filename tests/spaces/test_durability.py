"""An acknowledged write is in the store, and a refused one never is."""

import shutil
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

import httpx
import pytest

import bcv
from bcv.spaces._writer import failed_before_the_manifest
from tests.spaces.harness import running
from tests.support.emulators import fresh_name
from tests.support.proxy import FaultProxy, drop, lose_reply, refuse, relay

MANIFEST = {"method": "PUT", "path": "manifest.bcv"}
INSERT = "INSERT INTO t VALUES(?)"


@pytest.fixture(params=["file", "s3"])
def container(request, tmp_path):
    return str(tmp_path / "store") if request.param == "file" else request.getfixturevalue("s3_url")


@pytest.fixture(scope="module")
def proxied(s3_server, tmp_path_factory, keyfile):
    proxy = FaultProxy(s3_server)
    url = f"s3://{fresh_name()}?endpoint=http://{proxy.address}"
    with running(tmp_path_factory.mktemp("proxied"), url, keyfile, "-maxwait", "2s", "-staleness", "0") as server:
        yield server, proxy, url
    proxy.close()


@pytest.fixture
def proxy(proxied):
    yield proxied[1]
    proxied[1].heal()


@pytest.fixture
def client(proxied, proxy):
    client = proxied[0].client()
    client.execute("CREATE TABLE t(a)")
    proxy.heal()
    return client


def values(client):
    return [value for (value,) in client.rows("SELECT a FROM t ORDER BY a")]


class Gate:
    """A fault that holds a request until it is opened."""

    def __init__(self):
        self.reached, self.opened = threading.Event(), threading.Event()

    def __call__(self, exchange):
        self.reached.set()
        assert self.opened.wait(60)
        relay(exchange)


def test_a_kill_and_the_loss_of_the_cache_lose_nothing(start, container, tmp_path):
    client = start(container).client()
    client.execute("CREATE TABLE t(a)")
    acknowledged = []

    def write(first):
        with suppress(httpx.TransportError):
            for value in range(first, 10_000, 4):
                client.execute(INSERT, value)
                acknowledged.append(value)
                if len(acknowledged) >= 20:
                    client.server.process.kill()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(4)))
    client.server.process.wait()
    shutil.rmtree(tmp_path / "cache")
    client = client.via(start(container))
    assert len(acknowledged) >= 20 and set(values(client)) >= set(acknowledged)
    assert client.rows("PRAGMA integrity_check") == [["ok"]]


def test_two_servers_lose_no_write_and_repeat_none(start, container):
    servers = [start(container, "-staleness", "0") for _ in range(2)]
    first = servers[0].client()
    clients = [first, first.via(servers[1])]

    def count(number):
        statements = ["CREATE TABLE IF NOT EXISTS t(a)", "INSERT INTO t SELECT count(*) FROM t RETURNING a"]
        [[value]] = clients[number % 2].batch(*statements)[1]["rows"]
        assert value in values(clients[1 - number % 2])
        return value

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(count, range(32))) == values(first) == list(range(32))


def test_a_read_lags_another_server_by_the_staleness_at_most_and_a_write_not_at_all(start, server, store):
    writer = server.client()
    reader = writer.via(start(store, "-staleness", "0.2s"))
    assert reader.outcome("query", "SELECT a FROM t") == "400 sql_error"
    writer.execute("CREATE TABLE t(a)")
    time.sleep(0.2)
    assert values(reader) == []
    for value in range(2):
        writer.execute(INSERT, value)
        assert reader.execute("DELETE FROM t")["changes"] == 1


def test_writes_share_an_upload_and_are_unseen_until_it_ends(client, proxy):
    proxy.inject(gate := Gate(), **MANIFEST)
    with ThreadPoolExecutor(20) as pool:
        writes = [pool.submit(client.execute, INSERT, value) for value in range(20)]
        assert gate.reached.wait(60)
        for _ in range(20):
            assert values(client) == []
        assert not any(write.done() for write in writes)
        gate.opened.set()
    assert sorted(write.result()["last_insert_rowid"] for write in writes) == list(range(1, 21))
    assert values(client) == list(range(20))
    assert sum(seen.method == "PUT" and "manifest.bcv" in seen.path for seen in proxy.requests) < 10


def test_a_read_that_waits_for_the_store_holds_up_no_other(start, client, proxy, proxied):
    client.execute("INSERT INTO t VALUES(randomblob(300000))")
    server = start(proxied[2])
    cold, other = client.via(server), server.client()
    other.execute("CREATE TABLE t AS SELECT 1 a")
    assert cold.rows("SELECT 1") == [[1]]
    gate = Gate()
    proxy.inject(gate, method="GET", path=client.space, when=lambda seen: "manifest" not in seen.path, times=None)
    with ThreadPoolExecutor(16) as pool:
        reads = [pool.submit(cold.rows, "SELECT length(hex(a)) FROM t") for _ in range(8)]
        assert gate.reached.wait(60)
        answers = pool.map(lambda number: other.rows("SELECT a + ? FROM t", number), range(64))
        assert list(answers) == [[[number + 1]] for number in range(64)]
        assert not any(read.done() for read in reads)
        gate.opened.set()
    assert [read.result() for read in reads] == [[[600000]]] * 8


def test_a_lost_reply_is_found_out(client, proxy):
    proxy.inject(lose_reply, **MANIFEST)
    client.execute(INSERT, 1)
    assert values(client) == [1]


def test_a_write_that_landed_while_the_store_failed_is_acknowledged_once(client, proxy):
    def land_and_fail(exchange):
        exchange.forward()
        proxy.inject(refuse(400), method="GET", path="manifest.bcv", times=2)
        refuse(400)(exchange)

    proxy.inject(land_and_fail, **MANIFEST)
    client.execute(INSERT, 1)
    assert values(client) == [1]


@pytest.mark.parametrize("where", [{"method": "PUT", "path": ".bcv"}, {"method": "GET", "path": "manifest.bcv"}])
def test_a_refused_write_never_turns_up(client, proxy, where):
    proxy.inject(refuse(403), times=None, **where)
    answer = client.call("execute", INSERT, [1])
    assert (answer.status_code, answer.json()["error"]["code"]) == (503, "unavailable")
    assert proxy.address not in answer.text and proxy.address in client.server.log.read_text()
    proxy.heal()
    client.execute(INSERT, 2)
    assert values(client) == [2]


@pytest.mark.parametrize("message", ["no", f"see /{'A' * 32}.bcv: no"])
def test_an_outcome_that_cannot_be_known_is_called_so(client, proxy, message):
    def land_and_go_dark(exchange):
        exchange.forward()
        proxy.inject(refuse(400, message=message), times=None)
        drop(exchange)

    proxy.inject(land_and_go_dark, **MANIFEST)
    assert client.outcome("execute", INSERT, [1]) == "504 outcome_unknown"
    assert client.outcome("query", "SELECT 1") == "503 unavailable"
    proxy.heal()
    client.execute(INSERT, 2)
    assert values(client) == [1, 2]


@pytest.mark.parametrize(
    ("error", "is_certain"),
    [
        (bcv.ReadOnlyError(f"PUT postgresql://host/db/spaces/a/{'A' * 32}.bcv: a standby"), True),
        (bcv.ReadOnlyError("s3://bucket cannot be written safely: its server ignores conditions"), True),
        # A failover can come between a commit whose reply is lost and its second try.
        (bcv.ReadOnlyError("PUT postgresql://host/db/spaces/a/manifest.bcv: a standby"), False),
        (bcv.DiskError("cannot save the state"), False),
    ],
)
def test_only_a_failure_before_the_manifest_is_certain(error, is_certain):
    assert failed_before_the_manifest(error) == is_certain


@pytest.mark.parametrize(("losses", "expected"), [(1, "200"), (None, "409 conflict")])
def test_a_write_that_loses_a_race_is_run_again_while_there_is_time(
    client, proxy, proxied, s3_server, losses, expected
):
    rival_url = proxied[2].replace(proxy.address, s3_server).replace("?", f"/spaces/{client.space}/main?")

    def get_in_first(exchange):
        rival = bcv.connect(rival_url)
        rival.poll()
        rival.execute(INSERT, ["rival"])
        rival.close()
        relay(exchange)

    proxy.inject(get_in_first, times=losses, **MANIFEST)
    assert client.outcome("execute", INSERT, ["mine"]) == expected
    proxy.heal()
    client.execute(INSERT, "later")
    assert values(client).count("mine") == (expected == "200") and "rival" in values(client)


def wait_until_it_stops_listening(server):
    with suppress(ConnectionError):
        while True:
            socket.create_connection(("127.0.0.1", server.http.base_url.port)).close()
            time.sleep(0.02)


def test_a_second_ctrl_c_does_not_refuse_a_write_that_may_land(start, client, proxy, proxied):
    server = start(proxied[2])
    proxy.inject(gate := Gate(), **MANIFEST)
    with ThreadPoolExecutor() as pool:
        write = pool.submit(client.via(server).outcome, "execute", INSERT, [1])
        assert gate.reached.wait(60)
        server.process.send_signal(signal.SIGINT)
        wait_until_it_stops_listening(server)
        server.process.send_signal(signal.SIGINT)
        # From Python 3.12 on, the server waits for its connections even now.
        wait([write], timeout=1)
        gate.opened.set()
    assert write.result() in ("200", "504 outcome_unknown")
    assert server.process.wait() == 0 and values(client) == [1]


def test_sigterm_finishes_the_write_under_way(start, client, proxy, proxied, tmp_path):
    server = start(proxied[2])
    proxy.inject(gate := Gate(), **MANIFEST)
    with ThreadPoolExecutor() as pool:
        write = pool.submit(client.via(server).execute, INSERT, 1)
        assert gate.reached.wait(60)
        server.process.terminate()
        wait_until_it_stops_listening(server)
        gate.opened.set()
    assert write.result()["changes"] == 1 and values(client) == [1]
    assert (server.process.wait(), server.log.read_text(), list((tmp_path / "cache").iterdir())) == (0, "", [])


def test_a_start_clears_only_the_caches_of_dead_servers(start, tmp_path):
    alive, dead = (start(tmp_path / "store") for _ in range(2))
    dead.process.kill()
    dead.process.wait()
    start(tmp_path / "store")
    assert len(list((tmp_path / "cache").iterdir())) == 2
    alive.client().execute("CREATE TABLE t(a)")


def test_a_newer_layout_is_refused_by_name(keyfile, tmp_path):
    box = bcv.Container(tmp_path)
    box.store.put("spaces/_format", b"2\n")
    with pytest.raises(bcv.InputError, match="format '2'"):
        bcv.spaces.serve(box, keyfile, port=0)
