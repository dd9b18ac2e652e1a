"""A client's connections to the daemon. They are made again, unasked, when the daemon has restarted."""

import ipaddress
import json
import os
import secrets
import select
import socket
import weakref
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from bcv._errors import DaemonError, InputError
from bcv.vfs._directory import Directory
from bcv.vfs.daemon import _protocol
from bcv.vfs.daemon._protocol import HANDSHAKE_LIMIT, HANDSHAKE_SECONDS, REPLY_LIMIT, REQUEST_LIMIT, Message

_IDLE_KEPT = 4


class Link:
    def __init__(self, directory: Directory, on_greeting: Callable[[Message], None] | None = None) -> None:
        """Without `on_greeting` this is an onlooker, which the daemon does not count as a client."""
        self.client_id = secrets.token_hex(16)
        self._directory = directory
        self._on_greeting = on_greeting
        self._idle: list[socket.socket] = []
        self._all: set[weakref.ref[socket.socket]] = set()
        self._closed = False

    def ask(self, op: str, *, wait: bool = True, **fields: Any) -> Message:
        """With `wait` false the daemon sends no reply."""
        frame = _frame(op, not wait, fields)
        while True:
            peer, is_fresh = self._borrow()
            try:
                peer.sendall(frame)
                reply = _protocol.receive(peer, REPLY_LIMIT, on_silence=self._check_alive) if wait else Message({})
            except BaseException as error:
                peer.close()
                if not isinstance(error, OSError):
                    raise
                # An idle connection may date from before a restart.
                if is_fresh:
                    raise self._down(error) from None
            else:
                self._give_back(peer)
                return _protocol.raise_if_failure(reply)

    def tell_at_once(self, op: str, **fields: Any) -> bool:
        """Send a message that has no reply, unless that would mean waiting for the daemon."""
        frame = _frame(op, True, fields)
        if (peer := self._ready_connection()) is None:
            return False
        try:
            peer.sendall(frame)
        except BaseException as error:
            peer.close()
            if not isinstance(error, OSError):
                raise
            return False
        self._give_back(peer)
        return True

    def is_connected(self) -> bool:
        """Whether an idle connection is still open at the other end. Sends nothing."""
        if peer := self._ready_connection():
            self._give_back(peer)
        return peer is not None

    def _ready_connection(self) -> socket.socket | None:
        try:
            peer = self._idle.pop()
        except IndexError:
            return None
        poller = select.poll()
        poller.register(peer, select.POLLIN | select.POLLOUT)
        # With no request under way, only a hang-up makes it readable.
        if [events for _, events in poller.poll(0)] == [select.POLLOUT]:
            return peer
        peer.close()
        return None

    def leave_to_parent(self) -> None:
        """In a forked child. A copy of even a busy socket would keep a dead parent among the daemon's clients."""
        self._idle.clear()
        for reference in list(self._all):
            if peer := reference():
                peer.close()

    def close(self) -> None:
        self._closed = True
        self._drop_idle()

    def _drop_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _borrow(self) -> tuple[socket.socket, bool]:
        try:
            return self._idle.pop(), False
        except IndexError:
            return self._connect(), True

    def _give_back(self, peer: socket.socket) -> None:
        if len(self._idle) >= _IDLE_KEPT:
            return peer.close()
        self._idle.append(peer)
        if self._closed:
            self._drop_idle()

    def _check_alive(self) -> None:
        """A slow store is worth waiting for; a frozen daemon is not."""
        self._connect().close()

    def _connect(self) -> socket.socket:
        address = self._read_address()
        try:
            return self._connect_to(*address)
        except DaemonError:
            # A daemon that has just started may have answered on the old one's port, with its own token.
            if (newer := self._read_address()) == address:
                raise
        return self._connect_to(*newer)

    def _connect_to(self, host: str, port: int, token: bytes) -> socket.socket:
        try:
            peer = socket.socket()
        except OSError as error:
            raise DaemonError(f"cannot open a socket to the daemon: {error}") from None
        try:
            self._all.add(weakref.ref(peer, self._all.discard))
            peer.settimeout(HANDSHAKE_SECONDS)
            peer.connect((host, port))
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            greeting = self._shake_hands(peer, token)
            peer.settimeout(HANDSHAKE_SECONDS)
            if self._on_greeting:
                self._on_greeting(greeting)
        except BaseException as error:
            peer.close()
            if isinstance(error, OSError):
                raise self._down(error) from None
            raise
        return peer

    def _shake_hands(self, peer: socket.socket, token: bytes) -> Message:
        def exchange(**fields: Any) -> Message:
            peer.sendall(Message(fields).encode())
            return _protocol.raise_if_failure(_protocol.receive(peer, HANDSHAKE_LIMIT, within=HANDSHAKE_SECONDS))

        challenge = secrets.token_hex(16)
        answer = exchange(challenge=challenge)
        # Whoever took the port of a dead daemon must not be handed credentials.
        if not _protocol.is_signed(answer.get("signature", str), token, "daemon", challenge):
            raise self._down("another program has its port, or the token is wrong")
        signature = _protocol.sign(token, "client", answer.get("challenge", str))
        return exchange(signature=signature, client=self.client_id if self._on_greeting else None)

    def _read_address(self) -> tuple[str, int, bytes]:
        path = self._directory.daemon
        try:
            with path.open("rb") as file:
                address = Message(dict(json.loads(file.read(HANDSHAKE_LIMIT))))
            if not 0 < (port := address.get("port", int)) < 65536:
                raise ValueError(port)
            return str(ipaddress.IPv4Address(address.get("host", str))), port, address.get("token", str).encode()
        except PermissionError:
            raise DaemonError(f"only those who may read {path} can use the daemon") from None
        except FileNotFoundError:
            raise DaemonError(f"no daemon is running in {self._directory.path}") from None
        except OSError as error:
            raise DaemonError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, TypeError, RecursionError):
            raise DaemonError(f"{path} is damaged; restart the daemon") from None

    def _down(self, cause: object) -> DaemonError:
        return DaemonError(
            f"the daemon of {self._directory.path} is not running or not answering ({cause}); start it, or delete "
            f"{self._directory.daemon.name} there to use the directory without one"
        )


def _frame(op: str, quiet: bool, fields: dict[str, Any]) -> bytes:
    frame = Message({"op": op, "quiet": quiet, **fields}).encode()
    # The daemon would hang up in mid-message, which would look like its death.
    if len(frame) > REQUEST_LIMIT:
        raise InputError(f"a message of {len(frame)} bytes is past the daemon's limit of {REQUEST_LIMIT}")
    return frame


def read_status(directory: str | os.PathLike[str]) -> dict[str, Any]:
    with closing(Link(Directory(directory))) as link:
        return link.ask("status").fields
