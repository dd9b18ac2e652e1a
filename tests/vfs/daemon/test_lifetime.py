import json
import signal
import socket
from contextlib import closing

import apsw
import pytest

import bcv
from bcv.vfs.daemon import _protocol
from bcv.vfs.daemon._protocol import Message
from tests.support.databases import query_stored
from tests.support.proxy import stall
from tests.vfs.daemon.harness import PATIENCE, eventually, together

DOWN = "daemon of .* is not running or not answering"


def test_sigterm_exits_cleanly_even_in_the_middle_of_a_stalled_poll_and_fetch(daemon, site):
    clients = [daemon.start("-httptimeout", "600").reader(site.url), daemon.client()]
    clients[1].get("SELECT k FROM t WHERE id = 1")
    daemon.socket()
    site.proxy.heal()
    site.proxy.inject(stall, times=None)
    clients[0].send("call", "poll", "prod")
    clients[1].send("get")
    eventually(lambda: site.fetches() and any("manifest" in seen.path for seen in site.proxy.requests))
    assert (daemon.stop(), daemon.log()) == (0, "READY\n")
    for client in clients:
        with pytest.raises(bcv.DaemonError, match=DOWN):
            client.result()
    site.proxy.heal()
    daemon.start()
    assert together(clients, "get") == [site.summary] * 2


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_restart_keeps_the_cache_the_containers_and_the_clients(daemon, make_site, number):
    site, cold = make_site(), make_site()
    client, idle = daemon.start().reader(site.url), daemon.reader(cold.url, alias="cold")
    client.prefetch()
    client.get("SELECT count(*) FROM sqlite_schema")
    client.get("SELECT count(*) FROM sqlite_schema", "/cold/app.db")
    daemon.stop(number)
    assert client.get() == site.summary
    for attempt in (lambda: client.get(path="/cold/app.db"), lambda: client.call("poll", "prod"), daemon.client):
        with pytest.raises(bcv.DaemonError, match=DOWN):
            attempt()
    site.proxy.heal()
    daemon.move_port()
    daemon.start()
    eventually(lambda: daemon.status()["clients"] == 2)
    assert together([client, idle], "get") == [site.summary] * 2
    assert site.proxy.requests == []
    assert client.get(path="/cold/app.db") == cold.summary
    site.publish()
    idle.call("poll", "prod")
    assert client.get() == site.summary


def test_a_transaction_keeps_its_version_across_a_restart(daemon, site):
    client, old = daemon.start().reader(site.url), site.summary
    client.get("BEGIN; SELECT k FROM t WHERE id = 1")
    site.publish("UPDATE t SET k = k + 1")
    daemon.restart()
    daemon.client().call("poll", "prod")
    assert client.get() == old
    client.get("COMMIT")
    assert client.get() == site.summary


def test_credentials_are_never_stored_and_a_live_client_supplies_them_again(daemon, site, token):
    client = daemon.start("-log", "hme").reader(site.url, auth=token)
    client.get("SELECT k FROM t WHERE id = 1")
    written = [daemon.output, *(path for path in daemon.directory.rglob("*") if path.is_file())]
    assert not any(b"first-token" in path.read_bytes() for path in written)
    daemon.restart()
    without = daemon.client()
    with pytest.raises(bcv.AuthError, match="needs its credentials again"):
        without.get()
    assert client.get() == without.get() == site.summary


def test_a_frozen_daemon_is_an_error_for_a_cold_query_and_not_a_hang(daemon, site):
    client = daemon.start().reader(site.url)
    client.get("SELECT k FROM t WHERE id = 1")
    client.set_patience(0.3)
    with daemon.frozen(), pytest.raises(bcv.DaemonError, match=DOWN):
        client.get()
    client.set_patience(5)
    assert client.get() == site.summary


def test_whoever_takes_a_dead_daemons_port_is_told_no_secret(daemon, site):
    client = daemon.start().client()
    token = json.loads((daemon.directory / "daemon.json").read_text())["token"]
    daemon.stop(signal.SIGKILL)
    heard = []
    with socket.create_server(("127.0.0.1", daemon.port)) as listener:
        listener.settimeout(0.05)
        client.send("attach", site.url, auth="precious")
        while not client.pipe.poll():
            try:
                peer = listener.accept()[0]
            except TimeoutError:
                continue
            with peer:
                heard.append(_protocol.receive(peer, 1024, within=PATIENCE).fields)
                peer.sendall(Message({"signature": "0" * 64, "challenge": "x"}).encode())
                assert peer.recv(1024) == b""
    with pytest.raises(bcv.DaemonError, match="another program has its port"):
        client.result()
    assert heard and all(hello.keys() == {"challenge"} and token not in hello["challenge"] for hello in heard)


def test_a_second_daemon_is_refused_and_disturbs_nothing(daemon, site):
    client = daemon.start().reader(site.url)
    assert "already in use by a running daemon" in daemon.refusal()
    assert client.get() == daemon.client().get() == site.summary


def test_a_directory_is_refused_while_it_has_an_owner_or_unsent_changes(daemon, site):
    with bcv.VFS(daemon.directory, name="writer") as vfs:
        vfs.attach(site.box, "prod")
        with closing(apsw.Connection("/prod/app.db", vfs="writer")) as db:
            db.execute("DELETE FROM t WHERE id > 5")
        assert "already in use" in daemon.refusal()
    assert "unsent changes to /prod/app.db" in daemon.refusal()
    with bcv.VFS(daemon.directory, name="writer") as vfs:
        assert not vfs.is_daemon
        vfs.upload("prod")
    assert daemon.start().client().get() == query_stored(site.box) != site.summary


def test_deleting_the_address_file_gives_the_directory_back(daemon, site):
    daemon.start().reader(site.url).call("close")
    daemon.stop()
    with pytest.raises(bcv.DaemonError, match=r"delete daemon\.json"):
        bcv.VFS(daemon.directory, name="owner")
    (daemon.directory / "daemon.json").unlink()
    with bcv.VFS(daemon.directory, name="owner") as vfs, closing(apsw.Connection("/prod/app.db", vfs="owner")) as db:
        assert (vfs.is_daemon, db.execute("SELECT count(*) FROM t").get) == (False, 2000)
