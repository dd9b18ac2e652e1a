import re
import signal
import socket
from contextlib import closing, contextmanager

import apsw
import pytest

import bcv
from tests.cli.processes import shown, started


@contextmanager
def daemon(*options):
    with started("daemon", "-readymessage", "-port", "0", *options, "cache") as process:
        while (line := process.stdout.readline()) != b"READY\n":
            assert line, process.stderr.read()
        yield process


@contextmanager
def client(box):
    with bcv.VFS("cache", name="cli-test") as vfs:
        vfs.attach(box, alias="prod")
        with closing(apsw.Connection("/prod/app.db", vfs="cli-test")) as db:
            assert vfs.is_daemon and db.execute("SELECT sum(length(body)) FROM t").get == 80000
            yield


@pytest.fixture
def options_given(monkeypatch):
    """Stops the command at the point where it would start the daemon."""
    from bcv.vfs import daemon as module

    given = []

    def record(directory, options):
        given.append((directory, options))
        raise bcv.DaemonError("not started")

    monkeypatch.setattr(module, "Daemon", record)
    return given


def test_every_option_reaches_the_daemon_and_the_defaults_are_its_own(cli, options_given):
    from bcv.vfs.daemon import DaemonOptions

    cli.fails(6, "daemon", "plain")
    options = "-addr 127.0.0.2 -p 22100 -c 512M -httpt 600 -httplogt -1 -httplogn 50 -poll 2m -autoexit -nrequest 4"
    cli.fails(6, "daemon", *options.split(), "tuned")
    tuned = DaemonOptions(
        address="127.0.0.2",
        port=22100,
        cache_size=512 << 20,
        http_timeout=600,
        http_log_timeout=-1,
        http_log_entries=50,
        poll_interval=120,
        auto_exit=True,
        requests=4,
    )
    assert options_given == [("plain", DaemonOptions()), ("tuned", tuned)]


def test_the_delay_is_in_milliseconds_and_comes_first(cli, options_given, monkeypatch):
    waits = []
    monkeypatch.setattr("bcv.cli._daemon.sleep", lambda seconds: waits.append((seconds, len(options_given))))
    cli.fails(6, "daemon", "-delay", "1500", "cache")
    assert waits == [(1.5, 0)]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_daemon_cleanly(cli, number):
    with daemon() as process:
        cli.fails(4, "daemon", "-port", "0", "cache")
        process.send_signal(number)
        assert (process.wait(60), process.stdout.read(), process.stderr.read()) == (0, b"", b"")
    assert "cache" in cli.fails(6, "status", "cache")


@pytest.mark.parametrize(
    ("options", "prefix", "letters"),
    [(("-log", "hme"), r"\d{4}-\S+\.\d{6}Z ", "hme"), (("-log", "v", "-notimestamps"), "", "h")],
)
def test_the_log_holds_what_was_asked_for(box, options, prefix, letters):
    with daemon("-autoexit", *options) as process:
        with client(box):
            pass
        lines = process.stdout.read().decode().splitlines()
        assert process.wait(60) == 0
    assert {re.match(rf"{prefix}INFO\((.)\): ", line)[1] for line in lines} == set(letters)


def test_status_shows_containers_clients_and_the_cache(cli, box):
    with daemon("-cachesize", "64M") as process, client(box):
        found = cli.json("status", "cache")
        assert (found["pid"], found["clients"], found["cache"]["size"]) == (process.pid, 1, 64 << 20)
        socket.create_connection(("127.0.0.1", found["port"])).close()
        assert {f"pid {process.pid}", f"containers.prod.container {box}"} <= set(cli("status", "cache").splitlines())
        assert re.search(r"of 64 MiB.*Hit rate +[\d.]+%.*prod +file", shown("status", "cache").text, re.DOTALL)
