"""The daemon's process: its directory, its listening socket, and a thread for each connection."""

import errno
import ipaddress
import json
import logging
import os
import secrets
import selectors
import socket
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Self

from bcv._errors import AuthError, BusyError, DaemonError, Error, InputError, disk_errors
from bcv._parallel import in_background
from bcv.vfs._credentials import DEFAULT_TIMEOUT
from bcv.vfs._directory import Directory, write_whole
from bcv.vfs._local import LocalBackend, Settings
from bcv.vfs.daemon import _protocol
from bcv.vfs.daemon._protocol import HANDSHAKE_LIMIT, HANDSHAKE_SECONDS, REQUEST_LIMIT, Message
from bcv.vfs.daemon._service import Client, Service
from bcv.vfs.daemon._signal import Signal

_logger = logging.getLogger("bcv")
_messages = logging.getLogger("bcv.daemon.messages")
_FIRST_PORT = 22002
_MOST_STRANGERS = 256
_LONGEST_CLOSE_SECONDS = 2


@dataclass(frozen=True, kw_only=True)
class DaemonOptions:
    address: str = "127.0.0.1"
    port: int | None = None
    cache_size: int = 1 << 30
    http_timeout: float | None = None
    http_log_timeout: float = 3600
    http_log_entries: int = -1
    poll_interval: float | None = None
    auto_exit: bool = False
    requests: int = 16


class Daemon:
    def __init__(self, directory: str | os.PathLike[str], options: DaemonOptions) -> None:
        self._directory = Directory(directory)
        self._options = options
        self._token = secrets.token_hex(32)
        self._peers: set[socket.socket] = set()
        self._strangers: dict[socket.socket, None] = {}
        self._lock = threading.Lock()
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        directory, options = self._directory, self._options
        directory.prepare()
        if not directory.acquire():
            raise BusyError(f"{directory.path} is already in use by a running daemon or VFS")
        settings = Settings(
            cache_size=options.cache_size,
            requests=options.requests,
            http_timeout=options.http_timeout or DEFAULT_TIMEOUT,
            http_log_timeout=options.http_log_timeout,
            http_log_entries=options.http_log_entries,
        )
        with ExitStack() as stack:
            backend = LocalBackend(directory, settings)
            stack.callback(_close_without_lingering, backend)
            self._listener = stack.enter_context(_listen(options.address, options.port))
            self.port: int = self._listener.getsockname()[1]
            self._wake, self._woken = (stack.enter_context(end) for end in socket.socketpair())
            self._wake.setblocking(False)
            signal = Signal(directory.signal)
            stack.callback(signal.close)
            self._service = Service(backend, settings, signal, self.port)
            stack.callback(self._service.close)
            self._publish_address()
            # Last, because it makes every client ask, and until now they would have found nobody.
            signal.manifests_changed()
            self._resources = stack.pop_all()
        _logger.info("listening on %s:%d", options.address, self.port)
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._listener.close()
        with self._lock:
            for peer in self._peers:
                _hang_up(peer)
        self._resources.close()
        _logger.info("stopped")

    def serve(self) -> None:
        if self._options.poll_interval:
            threading.Thread(target=self._poll_regularly, name="bcv-poll", daemon=True).start()
        with selectors.DefaultSelector() as selector:
            selector.register(self._listener, selectors.EVENT_READ)
            selector.register(self._woken, selectors.EVENT_READ)
            # With a timeout, because a signal that another thread receives does not interrupt the wait.
            while not any(key.fileobj is self._woken for key, _ in selector.select(0.5)):
                self._accept()

    def stop(self) -> None:
        """Takes no lock, so a signal handler can call it."""
        with suppress(OSError, AttributeError):
            self._wake.send(b"x")

    def _publish_address(self) -> None:
        host = "127.0.0.1" if self._options.address == "0.0.0.0" else self._options.address
        address = {"host": host, "port": self.port, "token": self._token}
        path = self._directory.daemon
        with disk_errors(f"write {path}"):
            folder = self._directory.path.stat()
            write_whole(path, json.dumps(address).encode(), 0o600)
            # Readable by just those who can list the directory: being able to pass through it is not enough.
            with suppress(PermissionError):
                os.chown(path, folder.st_uid if os.geteuid() == 0 else -1, folder.st_gid)
            same_group = path.stat().st_gid == folder.st_gid
            path.chmod(0o600 | folder.st_mode & (0o044 if same_group or folder.st_mode & 0o004 else 0))

    def _accept(self) -> None:
        try:
            peer, _ = self._listener.accept()
        except BlockingIOError:
            return
        except OSError as error:
            _logger.warning("cannot accept a connection: %s", error)
            return time.sleep(0.1)
        with self._lock:
            self._peers.add(peer)
            self._strangers[peer] = None
            if len(self._strangers) > _MOST_STRANGERS:
                # The oldest goes, so that silent peers cannot keep a real client out.
                del self._strangers[oldest := next(iter(self._strangers))]
                _hang_up(oldest)
        try:
            threading.Thread(target=self._converse, args=(peer,), name="bcv-client", daemon=True).start()
        except RuntimeError as error:
            _logger.warning("cannot serve a connection: %s", error)
            self._forget(peer)

    def _forget(self, peer: socket.socket) -> None:
        with self._lock:
            self._peers.discard(peer)
            self._strangers.pop(peer, None)
            peer.close()

    def _converse(self, peer: socket.socket) -> None:
        client = None
        try:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client = self._service.join(self._shake_hands(peer))
            with self._lock:
                self._strangers.pop(peer, None)
            peer.settimeout(None)
            peer.sendall(self._service.greeting().encode())
            while True:
                self._answer(peer, client, _protocol.receive(peer, REQUEST_LIMIT))
        except Error as error:
            _logger.info("dropped a connection: %s", error)
            with suppress(OSError):
                peer.sendall(_protocol.failure_of(error).encode())
        except OSError:
            pass
        finally:
            self._forget(peer)
            if client and self._service.leave(client) and self._options.auto_exit:
                self.stop()

    def _shake_hands(self, peer: socket.socket) -> str | None:
        token, challenge = self._token.encode(), secrets.token_hex(16)
        hello = _protocol.receive(peer, HANDSHAKE_LIMIT, within=HANDSHAKE_SECONDS)
        signature = _protocol.sign(token, "daemon", hello.get("challenge", str))
        peer.sendall(Message({"signature": signature, "challenge": challenge}).encode())
        answer = _protocol.receive(peer, HANDSHAKE_LIMIT, within=HANDSHAKE_SECONDS)
        if not _protocol.is_signed(answer.get("signature", str), token, "client", challenge):
            raise AuthError("the daemon's token is wrong")
        return answer.optional("client", str)

    def _answer(self, peer: socket.socket, client: Client, request: Message) -> None:
        # Only the name of the operation is logged: its fields may hold credentials.
        op = request.get("op", str)[:40]
        _messages.debug("client %d asks: %r", client.number, op)
        try:
            reply = self._service.handle(client, request)
        except Error as error:
            reply = _protocol.failure_of(error)
        except Exception as error:
            _logger.exception("%r failed", op)
            reply = _protocol.failure_of(DaemonError(f"the daemon failed with {type(error).__name__}; see its log"))
        if not request.fields.get("quiet"):
            _messages.debug("client %d is answered: %s", client.number, reply.fields.get("error", "ok"))
            peer.sendall(reply.encode())

    def _poll_regularly(self) -> None:
        while not self._stopping.wait(min(self._options.poll_interval or 0, threading.TIMEOUT_MAX)):
            self._service.poll_all()


def _close_without_lingering(backend: LocalBackend) -> None:
    """Closing waits for a poll, which may be waiting for a stalled store. A daemon has nothing unsent to lose."""
    with suppress(TimeoutError):
        in_background(backend.close).result(_LONGEST_CLOSE_SECONDS)


def _listen(address: str, port: int | None) -> socket.socket:
    try:
        ipaddress.IPv4Address(address)
    except ValueError:
        raise InputError(f"{address!r} is not an IPv4 address") from None
    for candidate in range(_FIRST_PORT, 65536) if port is None else [port]:
        try:
            listener = socket.create_server((address, candidate), backlog=512)
        except (OSError, OverflowError) as error:
            if port is None and getattr(error, "errno", None) == errno.EADDRINUSE:
                continue
            raise DaemonError(f"cannot listen on {address}:{candidate}: {error}") from None
        listener.setblocking(False)
        return listener
    raise DaemonError(f"no port from {_FIRST_PORT} up is free on {address}")


def _hang_up(peer: socket.socket) -> None:
    with suppress(OSError):
        peer.shutdown(socket.SHUT_RDWR)
