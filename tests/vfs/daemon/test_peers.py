import json
import random
import stat
import struct

import pytest

import bcv
from bcv.vfs.daemon import _protocol
from bcv.vfs.daemon._protocol import Message
from tests.support.proxy import relay
from tests.vfs.daemon.harness import descriptors, eventually, process_figure
from tests.vfs.daemon.worker import SUMMARY


def frame(body=b"{}", version=_protocol.VERSION, length=None):
    return struct.pack(">4sHII", b"BCVD", version, len(body) if length is None else length, 0) + body


def exchange(peer, data):
    peer.sendall(data)
    return _protocol.receive(peer, 1 << 20).fields


def is_hung_up(peer):
    try:
        return peer.recv(1) == b""
    except ConnectionError:
        return True


def shake_hands(daemon, peer, token=None):
    token = token or json.loads((daemon.directory / "daemon.json").read_text())["token"]
    challenge = exchange(peer, Message({"challenge": "c"}).encode())["challenge"]
    return exchange(peer, Message({"signature": _protocol.sign(token.encode(), "client", challenge)}).encode())


def test_without_the_token_nothing_is_done_on_a_peers_behalf(daemon, site):
    daemon.start()
    place = {"alias": "prod", "storage": "http", "user": "", "container": site.url, "secure": False}
    attach = Message({"op": "attach", "if_not_attached": True, **place}).encode()
    assert "challenge" in exchange(daemon.socket(), attach)["message"]
    peer = daemon.socket()
    assert shake_hands(daemon, peer, "0" * 64)["message"] == "the daemon's token is wrong"
    assert is_hung_up(peer)
    # The daemon's own signature must not do as the client's.
    first, second = daemon.socket(), daemon.socket()
    challenge = exchange(first, Message({"challenge": "c"}).encode())["challenge"]
    signature = exchange(second, Message({"challenge": challenge}).encode())["signature"]
    assert exchange(first, Message({"signature": signature}).encode())["error"] == "AuthError"
    assert site.proxy.requests == []
    shake_hands(daemon, peer := daemon.socket())
    assert exchange(peer, attach) == {} and site.proxy.requests


@pytest.mark.parametrize(("folder", "expected"), [(None, 0o600), (0o711, 0o600), (0o750, 0o640), (0o755, 0o644)])
def test_the_token_is_readable_by_just_those_who_can_read_the_directory(daemon, folder, expected):
    if folder:
        daemon.directory.mkdir()
        daemon.directory.chmod(folder)
    daemon.start()
    assert stat.S_IMODE(daemon.directory.stat().st_mode) == (folder or 0o700)
    assert stat.S_IMODE((daemon.directory / "daemon.json").stat().st_mode) == expected


def test_garbage_and_oversized_frames_end_only_their_own_connection(daemon, site):
    client = daemon.start().reader(site.url)
    complaints = {
        b"GET / HTTP/1.1": "does not speak",
        frame(b"", version=2): "protocol version 2",
        frame(b"", length=0xFFFFFFFF): "past the limit",
        frame(b"", length=_protocol.REQUEST_LIMIT + 1): "past the limit",
        frame(b"\x80\x04K\x01."): "not a JSON object",
        frame(b"[" * 1000): "not a JSON object",
        frame(b"[]"): "not a JSON object",
        frame(b'{"op": 1, "challenge": 1}'): "is missing or is not str",
    }
    for has_token in (False, True):
        for data, complaint in complaints.items():
            peer = daemon.socket()
            if has_token:
                shake_hands(daemon, peer)
            assert complaint in exchange(peer, data)["message"]
            assert is_hung_up(peer)
    assert "limit of 1024" in exchange(daemon.socket(), frame(b"", length=1025))["message"]
    assert (client.get(), daemon.log()) == (site.summary, "READY\n")


def test_a_bad_field_in_any_message_is_a_plain_error(daemon, site):
    client = daemon.start().reader(site.url)
    good = {
        "alias": "prod",
        "identity": bcv.Container(site.url)._location.identity,
        "secure": False,
        "database": "app.db",
        "digest": "",
        "block_size": 32768,
        "client": "",
        "strict": False,
        "hints": True,
        "blocks": [site.box.manifest().blocks("app.db")[0].hex()],
        "span": None,
        "wanted": [0, 16],
        "table": "bcv_stat",
        "activity": {},
        "used": [],
        "hits": 0,
        "misses": 0,
    }
    link = daemon.link()
    assert link.ask("fetch", **good).data == b"SQLite format 3\0"
    outside = daemon.directory / "FORMAT"
    touched = outside.stat().st_mtime_ns
    values = [None, -1, 1 << 70, "\ud800", ["../FORMAT"], [5, 1], [[]], {"prod": {"app.db": [1 << 70, 1, 1]}}, {"a": 1}]
    for op in ("fetch", "fetch_later", "prefetch", "manifest", "poll", "report", "rows", "unlock", "no such"):
        for name in good:
            for value in values:
                try:
                    link.ask(op, **good | {name: value})
                except bcv.Error as error:
                    assert not isinstance(error, bcv.DaemonError), (op, name, value)
    with pytest.raises(bcv.InputError, match="past the daemon's limit"):
        link.ask("poll", **good | {"client": "x" * (1 << 20)})
    assert outside.stat().st_mtime_ns == touched
    assert client.get("SELECT nclient FROM bcv_database") == 1
    assert (client.get(), daemon.log()) == (site.summary, "READY\n")


def test_silent_peers_keep_nobody_out_and_are_dropped(daemon, site):
    pid = daemon.start().process.pid
    before = descriptors(pid)
    silent = [daemon.socket() for _ in range(300)]
    silent[-1].sendall(frame()[:7])
    shake_hands(daemon, halfway := daemon.socket())
    halfway.sendall(frame(b"{", length=100))
    client = daemon.reader(site.url)
    assert client.get() == site.summary
    assert all(is_hung_up(peer) for peer in silent)
    eventually(lambda: descriptors(pid) < before + 30)


def test_a_client_that_is_killed_at_any_moment_harms_nobody(daemon, make_site):
    site = make_site(6000)
    survivor = daemon.start("-cachesize", "1M").reader(site.url)
    chance = random.Random(5)
    for _ in range(4):
        victim = daemon.client()
        victim.get("BEGIN; SELECT count(*) FROM sqlite_schema")
        seen = len(site.proxy.requests) + chance.randrange(10)

        def kill(exchange, victim=victim):
            victim.kill()
            relay(exchange)

        site.proxy.inject(kill, when=lambda _, seen=seen: len(site.proxy.requests) > seen)
        victim.send("answers", f"PRAGMA shrink_memory; {SUMMARY}", 1000)
        assert survivor.get(f"PRAGMA shrink_memory; {SUMMARY}") == site.summary
        with pytest.raises((EOFError, ConnectionError)):
            victim.result()
    eventually(lambda: daemon.status()["clients"] == 1)
    survivor.disconnect()
    survivor.call("detach", "prod")
    survivor.kill()
    eventually(lambda: process_figure(daemon.process.pid, "Threads") == 1)
    assert daemon.log() == "READY\n"
