import re
import socket
import threading
import time
from pathlib import Path

from tests.support.proxy import relay, stall
from tests.vfs.daemon.harness import PATIENCE, Daemon, eventually

LOG_SIZE = "SELECT count(*) FROM bcv_http_log"


def listening_on(port):
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    found = [row[1].partition(":")[0] for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "0A"]
    return [socket.inet_ntoa(bytes.fromhex(address)[::-1]) for address in found]


def test_by_default_it_listens_on_loopback_at_the_first_free_port_from_22002(tmp_path, stack):
    ports = []
    for name in ("first", "second"):
        (tmp_path / name).mkdir()
        daemon = Daemon(tmp_path / name, stack)
        daemon.port = None
        ports.append(daemon.start().status()["port"])
        assert listening_on(ports[-1]) == ["127.0.0.1"]
    assert 22002 <= ports[0] < ports[1] < 22100


def test_an_address_or_a_port_that_cannot_be_used_is_named(daemon):
    assert "'localhost' is not an IPv4 address" in daemon.refusal("-addr", "localhost")
    with socket.create_server(("127.0.0.1", daemon.port)):
        daemon.launch()
        assert daemon.process.wait(PATIENCE) != 0
    assert f"cannot listen on 127.0.0.1:{daemon.port}" in daemon.log()
    assert not (daemon.directory / "daemon.json").exists()
    assert daemon.start("-addr", "127.0.0.1").status()["port"] == daemon.port


def test_delay_comes_before_listening_and_ready_is_printed_only_on_request(daemon):
    began = time.monotonic()
    daemon.launch("-delay", "1500")
    eventually(lambda: listening_on(daemon.port))
    assert time.monotonic() - began >= 1.5
    eventually((daemon.directory / "daemon.json").exists)
    daemon.status()
    assert (daemon.stop(), daemon.log()) == (0, "")


def test_autoexit_waits_for_the_last_client_and_ignores_onlookers(daemon, site):
    daemon.start("-autoexit").status()
    daemon.socket().close()
    first, second = daemon.reader(site.url), daemon.client()
    first.call("close")
    eventually(lambda: daemon.status()["clients"] == 1)
    assert second.get() == site.summary
    second.kill()
    assert daemon.process.wait(PATIENCE) == 0


def test_log_letters_choose_what_is_printed_and_notimestamps_how(daemon, site):
    for options, pattern, letters in (
        (["-log", "hmez"], r"\d{4}-\S+Z INFO\((.)\): ", "hme"),
        (["-log", "e", "-notimestamps"], r"INFO\((.)\): ", "e"),
    ):
        client = daemon.start(*options).reader(site.url)
        client.call("poll", "prod")
        client.call("close")
        daemon.stop()
        assert {re.match(pattern, line)[1] for line in daemon.log().splitlines() if line != "READY"} == set(letters)


def test_httptimeout_is_how_long_a_stalled_request_is_waited_for(daemon, site):
    client = daemon.start("-httptimeout", "0.2").reader(site.url)
    site.proxy.inject(stall)
    client.call("poll", "prod")
    waited = "SELECT (julianday(end_time) - julianday(start_time)) * 86400 FROM bcv_http_log WHERE httpcode IS NULL"
    # Without the option it would be five seconds.
    assert 0.19 < min(client.rows(waited, "/"))[0] < 4.9


def test_httplognentry_and_httplogtimeout_bound_the_log(daemon, site):
    client = daemon.start("-httplognentry", "3", "-httplogtimeout", "-1").reader(site.url)
    client.prefetch()
    assert client.get(LOG_SIZE) == 3
    daemon.restart("-httplogtimeout", "1")
    eventually(lambda: client.call("poll", "prod") or client.get(LOG_SIZE))
    eventually(lambda: client.get(LOG_SIZE) == 0)


def test_nrequest_bounds_what_a_prefetch_has_in_flight(daemon, site):
    client = daemon.start("-nrequest", "4").client(hints=False)
    client.attach(site.url)
    room, overflows = threading.Semaphore(2), []

    def counted(exchange):
        if not (fits := room.acquire(blocking=False)):
            overflows.append(exchange.path)
        time.sleep(0.02)
        if fits:
            room.release()
        relay(exchange)

    site.proxy.inject(counted, times=None)
    assert (client.prefetch(), overflows) == (site.blocks, [])


def test_a_smaller_cachesize_takes_effect_at_the_restart(daemon, make_site):
    site = make_site(8000)
    client = daemon.start().reader(site.url)
    client.prefetch()
    assert daemon.status()["cache"]["size"] == 1 << 30 and sum(daemon.files().values()) > 1 << 20
    daemon.restart("-cachesize", "1m")
    assert 900_000 < sum(daemon.files().values()) <= 1 << 20
    assert client.get() == site.summary
