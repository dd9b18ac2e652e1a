"""`BlobClient`, against our server and against one that answers from a script."""

import hashlib
import io
import os
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import bcv
from bcv.blobs import BlobClient, BlobServer, BlobStore, LimitError
from tests.support.emulators import new_container

MIB = 1 << 20


def sha256(data):
    return hashlib.sha256(data).hexdigest()


@contextmanager
def running(box, **options):
    with BlobServer(box, **{"port": 0, **options}) as server:
        thread = threading.Thread(target=server.serve)
        thread.start()
        yield server
    thread.join()


@contextmanager
def scripted(reply):
    """The port of a server that greets with the first byte of `reply`, and answers a request with all the rest."""

    def attend():
        with listener.accept()[0] as connection:
            connection.recv(5)
            connection.sendall(reply[:1])
            if reply[:1] == b"\xb1":
                connection.recv(1)
            connection.sendall(reply[1:])
            connection.shutdown(socket.SHUT_WR)
            while connection.recv(MIB):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        pool.submit(attend)
        yield listener.getsockname()[1]


@pytest.fixture
def box(request):
    with new_container(request, getattr(request, "param", "file")) as box:
        box.create()
        BlobStore.create(box, "s")
        yield box


@pytest.fixture
def port(box):
    with running(box, max_size=4 * MIB) as server:
        yield server.port


@pytest.fixture
def client(port):
    with BlobClient(port=port) as client:
        yield client


@pytest.mark.parametrize("box", ["file", "s3"], indirect=True)
def test_a_blobs_whole_life(client, box, tmp_path):
    data = random.randbytes(2 * MIB + 1)
    (tmp_path / "in").write_bytes(data)
    client.create("new")
    assert client.stores() == ["new", "s"]
    first, second = client.save("new", tmp_path / "in"), client.save("new", data)
    assert (first.sha256, first.size, first.already_exists) == (sha256(data), len(data), False)
    assert second.already_exists and client.hash(data) == first.sha256
    assert (client.list("new"), client.list("s")) == ([first.sha256], [])
    assert client.size("new", first.sha256.upper()) == len(data)
    assert sha256(client.download("new", first.sha256, tmp_path / "out").read_bytes()) == first.sha256
    with BlobStore(box, "new") as direct:
        assert sha256(direct.load(first.sha256)) == first.sha256
    client.delete("new", first.sha256)
    with pytest.raises(bcv.NotFoundError, match=first.sha256):
        client.load("new", first.sha256)
    client.destroy("new")
    assert client.stores() == ["s"]


def test_a_pipe_and_the_rest_of_a_file_are_content(client):
    reading, writing = os.pipe()
    os.write(writing, b"piped")
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert client.load("s", client.save("s", pipe).sha256) == b"piped"
    file = io.BytesIO(b"head, rest")
    file.seek(6)
    assert client.save("s", file).sha256 == sha256(b"rest")


def test_each_failure_is_a_bcv_error_and_the_client_goes_on(client, box, tmp_path):
    class Shrinking(io.BytesIO):
        def read(self, count):
            self.truncate(MIB)
            return super().read(count)

    with BlobStore(box, "s") as direct:
        held = direct.put(b"an artifact's").sha256
    for error, call, *args in [
        (bcv.ExistsError, client.create, "s"),
        (bcv.InputError, client.create, "a/b"),
        (bcv.InputError, client.delete, "s", held),
        (bcv.InputError, client.load, "s", "abc"),
        (bcv.InputError, client.save, "s", "text"),
        (bcv.InputError, client.save, "s", Shrinking(bytes(2 * MIB))),
        (bcv.NotFoundError, client.save, "other", b"x"),
        (bcv.InputError, client.save, "s", tmp_path / "missing"),
        (bcv.InputError, client.download, "s", held, tmp_path / "missing/out"),
        (LimitError, client.save, "s", bytes(40 * MIB)),
    ]:
        with pytest.raises(error):
            call(*args)
        assert client.list("s") == [held]


def test_a_pipeline_keeps_each_reply_with_its_request(client):
    with client.pipeline() as pipe:
        hashes = [pipe.hash(b"%d" % number) for number in range(2000)]
        saved, missing, loaded = pipe.save("s", b"x"), pipe.size("s", "0" * 64), pipe.load("s", sha256(b"x"))
        assert loaded.result() == b"x"
        with pytest.raises(bcv.NotFoundError):
            missing.result()
    assert saved.result().size == 1
    assert [found.result() for found in hashes] == [sha256(b"%d" % number) for number in range(2000)]


def test_a_failure_in_a_pipeline_cannot_go_unnoticed(client):
    with pytest.raises(bcv.NotFoundError), client.pipeline() as pipe:
        pipe.save("other", b"lost")
        kept = pipe.save("s", b"kept")
    assert client.list("s") == [kept.result().sha256]


def test_a_pipeline_does_not_deadlock_with_a_server_that_writes_without_reading():
    data = bytes(40 * MIB)
    reply = b"\xb1\0" + len(data).to_bytes(8) + data + b"\0" + hashlib.sha256(data).digest()
    with scripted(reply) as port, BlobClient(port=port, timeout=30) as client, client.pipeline() as pipe:
        loaded, saved = pipe.load("s", sha256(data)), pipe.save("s", data)
    assert len(loaded.result()) == saved.result().size == len(data)


def test_clients_save_at_once(port):
    def save(number):
        with BlobClient(port=port) as client:
            return client.save("s", b"%d" % (number // 2))

    with ThreadPoolExecutor(8) as pool, BlobClient(port=port) as client:
        saved = list(pool.map(save, range(8)))
        assert client.list("s") == sorted(one.sha256 for one in saved if not one.already_exists)
        assert len(client.list("s")) == 4


def test_the_client_connects_again_after_a_restart(box):
    with running(box) as server:
        client = BlobClient(port=server.port)
        with pytest.raises(bcv.BusyError, match="in use"):
            BlobServer(box, port=server.port)
    with client, running(box, port=server.port):
        assert client.stores() == ["s"]


@pytest.mark.parametrize(
    ("reply", "error", "message"),
    [
        (b"\xb1\0" + (4).to_bytes(8) + b"evil", bcv.DamagedError, "has the hash"),
        (b"\xb1\0" + (2**63).to_bytes(8) + b"good", bcv.UnavailableError, "mid-blob"),
        (b"\xb1\x63", bcv.UnavailableError, "not a status"),
        (b"\xb2\0\0\0\7", bcv.StoreError, "version 7"),
        (b"HTTP/1.1 400", bcv.StoreError, "not a blob server"),
    ],
)
def test_a_wrong_reply_leaves_the_file_as_it_was(tmp_path, reply, error, message):
    (tmp_path / "out").write_bytes(b"before")
    with scripted(reply) as port, pytest.raises(error, match=message), BlobClient(port=port) as client:
        client.download("s", sha256(b"good"), tmp_path / "out")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"before"]


def test_a_save_under_another_hash_is_an_error():
    with scripted(b"\xb1\0" + bytes(32)) as port, BlobClient(port=port) as client, pytest.raises(bcv.DamagedError):
        client.save("s", b"good")
