"""Serves a container's blob stores over TCP, with a thread for each connection."""

import errno
import os
import socket
import threading
import time
from contextlib import ExitStack, suppress
from typing import Self

import bcv
from bcv.blobs._answers import OpenStores, answer, describe, log
from bcv.blobs._protocol import (
    DEFAULT_PORT,
    VERSION,
    FramingError,
    Greeting,
    Status,
    encode_greeting,
    read_knock,
    read_request,
)
from bcv.blobs._store import BlobStore
from bcv.blobs._wire import Wire, WireError

_MAX_BACKLOG_BYTES = 1 << 30
_STOP_CHECK_SECONDS = 0.25


class BlobServer:
    """Listens once it is made, and answers while `serve` runs. The protocol has no authentication or encryption.

    `port` 0 picks a free one. `max_size` limits one blob. A connection on which nothing moves for `idle_timeout`
    seconds is closed.
    """

    def __init__(
        self,
        container: "bcv.Container | str | os.PathLike[str]",
        *,
        host: str = "127.0.0.1",
        port: int = DEFAULT_PORT,
        max_size: int = 4 << 30,
        max_connections: int = 64,
        idle_timeout: float = 60,
    ) -> None:
        if not (max_size >= 0 and max_connections > 0 and idle_timeout > 0 and 0 <= port <= 65535):
            raise bcv.InputError("max_size, max_connections and idle_timeout must be positive, and port 0 to 65535")
        self._max_size, self._max_connections, self._idle_timeout = max_size, max_connections, idle_timeout
        self._lock = threading.Lock()
        self._serving = threading.Lock()
        self._stopping = False
        self._threads: dict[Wire, threading.Thread] = {}
        self._not_greeted: list[Wire] = []
        with ExitStack() as resources:
            if not isinstance(container, bcv.Container):
                container = resources.enter_context(bcv.Container(os.fspath(container)))
            # A wrong name or key is to fail here, and not in each client.
            BlobStore.stores(container)
            self._stores = OpenStores(container)
            resources.callback(self._stores.close_idle, keep=0)
            self._listener = resources.enter_context(_listen(host, port))
            self._resources = resources.pop_all()
        self.host: str = self._listener.getsockname()[0]
        self.port: int = self._listener.getsockname()[1]

    def serve(self) -> None:
        """Answer clients until `stop` or `close`."""
        with self._serving:
            try:
                while not self._stopping:
                    self._accept()
            finally:
                with self._lock:
                    threads = dict(self._threads)
                    for wire in threads:
                        wire.interrupt()
                for thread in threads.values():
                    thread.join()

    def stop(self) -> None:
        """Make `serve` drop its connections and return. Safe in a signal handler, and from any thread."""
        self._stopping = True
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.stop()
        with self._serving:
            self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _accept(self) -> None:
        try:
            connection, _ = self._listener.accept()
        except (TimeoutError, ConnectionError):
            return
        except OSError as error:
            if not self._stopping:
                log.warning("cannot accept a connection: %s", error.strerror)
                time.sleep(_STOP_CHECK_SECONDS)
            return
        wire = Wire(connection, timeout=self._idle_timeout, max_backlog=_MAX_BACKLOG_BYTES)
        if not self._make_room():
            with suppress(WireError):
                wire.write(encode_greeting(Greeting.NOT_WELCOME))
            return wire.close()
        thread = threading.Thread(target=self._attend, args=(wire,), name="bcv-blob-connection", daemon=True)
        with self._lock:
            thread.start()
            self._threads[wire] = thread
            self._not_greeted.append(wire)

    def _make_room(self) -> bool:
        """Peers that connect and say nothing must not keep a real client out."""
        with self._lock:
            if len(self._threads) < self._max_connections:
                return True
            if not self._not_greeted:
                return False
            silent = self._not_greeted.pop(0)
            silent.interrupt()
            thread = self._threads[silent]
        thread.join()
        return True

    def _attend(self, wire: Wire) -> None:
        try:
            with suppress(WireError, FramingError):
                if self._greet(wire):
                    self._answer_all(wire)
        except Exception as error:
            log.warning("dropped a connection: %s", describe(error))
        finally:
            wire.linger()
            with self._lock:
                del self._threads[wire]
                if wire in self._not_greeted:
                    self._not_greeted.remove(wire)
                wire.close()

    def _greet(self, wire: Wire) -> bool:
        try:
            is_welcome = read_knock(wire.read) == VERSION
        except FramingError:
            is_welcome = False
        with self._lock:
            if wire not in self._not_greeted:
                return False
            if is_welcome:
                self._not_greeted.remove(wire)
        wire.write(encode_greeting(Greeting.WELCOME if is_welcome else Greeting.NOT_WELCOME))
        return is_welcome

    def _answer_all(self, wire: Wire) -> None:
        while not self._stopping:
            try:
                request = read_request(wire.read)
            except FramingError:
                return wire.write(bytes([Status.INVALID_ARGUMENT]))
            if request.size > self._max_size:
                return wire.write(bytes([Status.NO_SPACE]))
            answer(request, wire, self._stores)


def _listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=128)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise bcv.BusyError(f"port {port} of {host} is in use; choose another, or 0 for any free one") from None
        raise bcv.InputError(f"cannot listen on port {port} of {host!r}: {error}") from None
    # Not every system wakes a waiting `accept` when `stop` shuts the socket down.
    listener.settimeout(_STOP_CHECK_SECONDS)
    return listener
