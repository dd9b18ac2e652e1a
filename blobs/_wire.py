"""A TCP connection that keeps reading while it waits to write, so two peers that both write cannot deadlock."""

import select
import socket
import tempfile
import time
from contextlib import suppress

PIECE_BYTES = 1 << 20
_READ_AHEAD_BYTES = 1 << 16
_LINGER_SECONDS = 2


class WireError(Exception):
    """The connection is of no more use. No OSError, so that nobody takes it for a failure of a disk."""


class Wire:
    """What arrives during a blocked write is set aside in a temporary file, of up to `max_backlog` bytes."""

    def __init__(self, connection: socket.socket, *, timeout: float, max_backlog: float) -> None:
        connection.setblocking(False)
        self.timeout = timeout
        self._socket = connection
        self._max_backlog = max_backlog
        self._unread = memoryview(b"")
        self._backlog = tempfile.SpooledTemporaryFile(PIECE_BYTES)  # noqa: SIM115 (`close` closes it)
        self._backlog_start = self._backlog_end = 0
        self._peer_has_finished = False
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read(self, count: int) -> bytes:
        pieces = []
        while count:
            if not self._unread:
                self._unread = memoryview(self._next_piece(max(count, _READ_AHEAD_BYTES)))
            pieces.append(self._unread[:count])
            self._unread = self._unread[count:]
            count -= len(pieces[-1])
        return b"".join(pieces)

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self._socket.send(rest) :]
            except BlockingIOError:
                has_room = not self._peer_has_finished and self._backlog_end < self._max_backlog
                if self._wait(select.POLLOUT | (select.POLLIN if has_room else 0)) & select.POLLIN:
                    self._set_aside(self._receive(PIECE_BYTES))
            except OSError as error:
                raise WireError(error.strerror) from error

    def has_input(self) -> bool:
        """Whether a read would return, or fail, without waiting."""
        return bool(self._unread or self._backlog_end or self._poll(select.POLLIN, 0))

    def interrupt(self) -> None:
        """Make reads and writes fail. For any thread."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def linger(self) -> None:
        """Closing with input unread resets the connection, which can destroy replies that are on their way."""
        deadline = time.monotonic() + _LINGER_SECONDS
        with suppress(OSError, WireError):
            self._socket.shutdown(socket.SHUT_WR)
            while not self._peer_has_finished and (left := deadline - time.monotonic()) > 0:
                self._poll(select.POLLIN, left)
                self._receive(PIECE_BYTES)

    def close(self) -> None:
        self._socket.close()
        with suppress(OSError):
            self._backlog.close()

    def _next_piece(self, most: int) -> bytes:
        if self._backlog_end:
            return self._take_back(most)
        while not (piece := self._receive(most)):
            if self._peer_has_finished:
                raise WireError("the connection was closed")
            self._wait(select.POLLIN)
        return piece

    def _receive(self, most: int) -> bytes:
        try:
            piece = self._socket.recv(most)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise WireError(error.strerror) from error
        self._peer_has_finished = not piece
        return piece

    def _set_aside(self, piece: bytes) -> None:
        try:
            self._backlog.seek(self._backlog_end)
            self._backlog_end += self._backlog.write(piece)
            self._backlog.flush()
        except OSError as error:
            raise WireError(f"cannot keep pipelined data in a temporary file: {error.strerror}") from error

    def _take_back(self, most: int) -> bytes:
        self._backlog.seek(self._backlog_start)
        piece = self._backlog.read(most)
        self._backlog_start += len(piece)
        if self._backlog_start == self._backlog_end:
            self._backlog.truncate(0)
            self._backlog_start = self._backlog_end = 0
        return piece

    def _wait(self, events: int) -> int:
        if not (ready := self._poll(events, self.timeout)):
            raise WireError(f"nothing moved for {self.timeout:g} seconds")
        return ready

    def _poll(self, events: int, seconds: float) -> int:
        poller = select.poll()
        poller.register(self._socket, events)
        return sum(ready for _, ready in poller.poll(min(seconds * 1000, 2**31 - 1)))
