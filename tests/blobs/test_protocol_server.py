"""A real server process, and raw sockets. The bytes are spelled out as the manual gives them."""

import hashlib
import random
import signal
import socket
import struct
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import psutil
import pytest

import bcv
from bcv.blobs import BlobClient, BlobStore
from tests.cli.processes import started
from tests.support.emulators import fresh_name

MIB = 1 << 20
KNOCK = b"\xb0\0\0\0\1"
NOT_WELCOME = b"\xb2\0\0\0\1"


def name(text):
    data = text if isinstance(text, bytes) else text.encode()
    return struct.pack(">H", len(data)) + data


def size(number):
    return struct.pack(">Q", number)


def blob(data):
    return size(len(data)) + data


def digest(data):
    return hashlib.sha256(data).digest()


class Peer:
    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.replies = self.socket.makefile("rb")

    def expect(self, request, reply):
        self.socket.sendall(request)
        assert self.replies.read(len(reply)) == reply

    def close(self):
        self.replies.close()
        self.socket.close()


@dataclass
class Server:
    container: str
    process: object
    port: int
    peers: ExitStack

    def connect(self, *, greet=True):
        peer = Peer(self.port)
        self.peers.callback(peer.close)
        if greet:
            peer.expect(KNOCK, b"\xb1")
        return peer

    def new_store(self):
        store = fresh_name()
        BlobStore.create(self.container, store)
        return store


@contextmanager
def serving(container, *options):
    with bcv.Container(str(container)) as box:
        box.create(if_not_exists=True)
    with started("blob", "serve", "-port", 0, *options, container) as process, ExitStack() as peers:
        host, _, port = process.stdout.readline().decode().partition(":")
        assert host == "127.0.0.1", process.stderr.read()
        yield Server(str(container), process, int(port), peers)


@pytest.fixture(scope="module")
def on_file(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("served"), "-maxsize", "40M") as server:
        yield server


@pytest.fixture(scope="module")
def on_s3(s3_server):
    with serving(f"s3://{fresh_name()}/prefix?endpoint=http://{s3_server}") as server:
        yield server


@pytest.fixture(params=["on_file", "on_s3"])
def server(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("kind", ["file", "s3"])
def test_every_request_in_one_burst_is_answered_in_order(kind, tmp_path, s3_url):
    data, store = random.randbytes(MIB + 5), name("vidéos")
    key = store + digest(data)
    talk = [
        (KNOCK, b"\xb1"),
        (b"\1", b"\0" + size(0)),
        (b"\x08" + store + blob(data), b"\2"),
        (b"\2" + store, b"\0"),
        (b"\2" + store, b"\1"),
        (b"\1", b"\0" + size(1) + store),
        (b"\4" + blob(data), b"\0" + digest(data)),
        (b"\6" + key, b"\2"),
        (b"\x08" + store + blob(data), b"\0" + digest(data)),
        (b"\x08" + store + blob(data), b"\1" + digest(data)),
        (b"\5" + store, b"\0" + size(1) + digest(data)),
        (b"\6" + key, b"\0" + size(len(data))),
        (b"\7" + key, b"\0" + blob(data)),
        (b"\x09" + key, b"\0"),
        (b"\x09" + key, b"\2"),
        (b"\7" + key, b"\2"),
        (b"\x08" + store + blob(b""), b"\0" + digest(b"")),
        (b"\7" + store + digest(b""), b"\0" + blob(b"")),
        (b"\3" + store, b"\0"),
        (b"\3" + store, b"\2"),
        (b"\5" + store, b"\2"),
        (b"\2" + store, b"\0"),
        (b"\5" + store, b"\0" + size(0)),
    ]
    with serving(s3_url if kind == "s3" else tmp_path) as server:
        peer = server.connect(greet=False)
        peer.socket.sendall(b"".join(request for request, _ in talk))
        peer.socket.shutdown(socket.SHUT_WR)
        for _, reply in talk:
            assert peer.replies.read(len(reply)) == reply
        assert peer.replies.read() == b""


@pytest.mark.parametrize("knock", [b"\xb0\0\0\0\2", b"GET / HTTP/1.1\r\n\r\n"])
def test_another_version_or_protocol_is_not_welcome(on_file, knock):
    peer = on_file.connect(greet=False)
    peer.socket.sendall(knock)
    assert peer.replies.read() == NOT_WELCOME


def test_an_unknown_request_ends_the_connection_after_the_earlier_replies(on_file):
    peer = on_file.connect()
    peer.socket.sendall(b"\4" + blob(b"a") + b"\x77" + bytes(MIB))
    assert peer.replies.read() == b"\0" + digest(b"a") + b"\4"


@pytest.mark.parametrize("bad", [b"", b"..", b"a/b", b"\xff\xfe", b"a\0", b"x" * 65535], ids=range(6))
def test_a_bad_name_is_refused_and_the_stream_stays_in_step(on_file, bad):
    requests = b"\2" + name(bad) + b"\x08" + name(bad) + blob(b"\1\1\1") + b"\4" + blob(b"")
    on_file.connect().expect(requests, b"\4\4\0" + digest(b""))


@pytest.mark.parametrize("head", [b"\4", b"\x08" + name("any")])
@pytest.mark.parametrize("length", [40 * MIB + 1, 2**64 - 1])
def test_a_length_past_the_limit_is_refused_without_its_body(on_file, head, length):
    peer = on_file.connect()
    peer.socket.sendall(head + size(length))
    assert peer.replies.read() == b"\3"


def test_a_peer_that_stalls_or_goes_in_mid_body_stores_nothing_and_blocks_nobody(server):
    store = name(server.new_store())
    stalled, other = server.connect(), server.connect()
    stalled.socket.sendall(b"\x08" + store + size(3 * MIB) + bytes(2 * MIB))
    other.expect(b"\x08" + store + blob(b"whole"), b"\0" + digest(b"whole"))
    stalled.socket.shutdown(socket.SHUT_WR)
    assert stalled.replies.read() == b""
    other.expect(b"\5" + store, b"\0" + size(1) + digest(b"whole"))


def test_a_client_that_writes_everything_before_it_reads_does_not_deadlock(on_file):
    store, data = name(on_file.new_store()), random.randbytes(40 * MIB)
    peer = on_file.connect()
    peer.expect(b"\x08" + store + blob(data), b"\0" + digest(data))
    load, loaded = b"\7" + store + digest(data), b"\0" + blob(data)
    peer.socket.sendall((load + b"\4" + blob(data)) * 2)
    for reply in (loaded, b"\0" + digest(data)) * 2:
        assert digest(peer.replies.read(len(reply))) == digest(reply)


@pytest.mark.parametrize("chunk", [0, 2])
def test_a_damaged_chunk_never_passes_for_data(server, chunk):
    store, data = server.new_store(), random.randbytes(3 * MIB)
    with bcv.Container(server.container) as box, BlobStore(box, store) as blobs:
        sha256 = blobs.save(data).sha256
        wanted = digest(data[chunk * MIB :][:MIB]).hex()
        [key] = [entry.key for entry in box.store.list() if wanted in entry.key]
        box.store.put(key, bytes(MIB))
    peer = server.connect()
    peer.socket.sendall(b"\7" + name(store) + digest(data))
    peer.socket.shutdown(socket.SHUT_WR)
    assert digest(peer.replies.read()) == digest(b"\0" + size(3 * MIB) + data[: 2 * MIB] if chunk else b"\5")
    with BlobClient(port=server.port) as client:
        with pytest.raises(bcv.StoreError, match="its log"):
            client.load(store, sha256)
        assert client.list(store) == [sha256]


def test_silent_peers_give_way_and_connections_are_bounded(tmp_path):
    with serving(tmp_path, "-maxconnections", 2) as server:
        silent = [server.connect(greet=False) for _ in range(2)]
        greeted = [server.connect() for _ in range(2)]
        assert [peer.replies.read() for peer in silent] == [b"", b""]
        assert server.connect(greet=False).replies.read() == NOT_WELCOME
        with pytest.raises(bcv.UnavailableError, match="too many connections"):
            BlobClient(port=server.port)
        for peer in greeted:
            peer.expect(b"\1", b"\0" + size(0))


def test_an_idle_peer_is_dropped(tmp_path):
    with serving(tmp_path, "-idletimeout", 1) as server:
        assert server.connect(greet=False).replies.read() == b""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_the_server_cleanly_in_mid_save(tmp_path, number):
    with serving(tmp_path) as server:
        store = server.new_store()
        server.connect(greet=False)
        server.connect().socket.sendall(b"\x08" + name(store) + size(64 * MIB) + bytes(32 * MIB))
        server.process.send_signal(number)
        assert (server.process.stderr.read(), server.process.wait()) == (b"", 0)
    with BlobStore(str(tmp_path), store) as blobs:
        assert blobs.list() == []


def test_bodies_are_streamed_both_ways(tmp_path):
    pieces, whole = 256, hashlib.sha256()
    with serving(tmp_path) as server:
        store, peer = name(server.new_store()), server.connect()
        process, most = psutil.Process(server.process.pid), 0
        peer.socket.sendall(b"\x08" + store + size(pieces * MIB))
        for index in range(pieces):
            whole.update(piece := bytes([index]) * MIB)
            peer.socket.sendall(piece)
            most = max(most, process.memory_info().rss)
        peer.expect(b"\7" + store + whole.digest(), b"\0" + whole.digest() + b"\0" + size(pieces * MIB))
        for index in range(pieces):
            assert peer.replies.read(MIB).count(index) == MIB
            most = max(most, process.memory_info().rss)
    assert most < 128 * MIB
