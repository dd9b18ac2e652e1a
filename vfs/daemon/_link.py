"""A client's connections to the daemon. They are made again, unasked, when the daemon has restarted."""

import json
import os
import secrets
import selectors
import socket
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from bcv._errors import DaemonError
from bcv.vfs._directory import Directory
from bcv.vfs.daemon import _protocol
from bcv.vfs.daemon._protocol import HANDSHAKE_LIMIT, HANDSHAKE_SECONDS, REPLY_LIMIT, Message

_IDLE_KEPT = 4


class Link:
    def __init__(self, directory: Directory, on_greeting: Callable[[Message], None] | None = None) -> None:
        """Without `on_greeting` this is an onlooker, which the daemon does not count as a client."""
        self.client_id = secrets.token_hex(16)
        self._directory = directory
        self._on_greeting = on_greeting
        self._idle: list[socket.socket] = []
        self._closed = False

    def ask(self, op: str, *, wait: bool = True, **fields: Any) -> Message:
        """With `wait` false the daemon sends no reply."""
        frame = Message({"op": op, "quiet": not wait, **fields}).encode()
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

    def is_connected(self) -> bool:
        """Whether an idle connection is still open at the other end. Sends nothing."""
        try:
            peer = self._idle.pop()
        except IndexError:
            return False
        with selectors.DefaultSelector() as selector:
            selector.register(peer, selectors.EVENT_READ)
            hung_up = bool(selector.select(0))
        if hung_up:
            peer.close()
        else:
            self._give_back(peer)
        return not hung_up

    def close(self) -> None:
        self._closed = True
        self.drop_connections()

    def drop_connections(self) -> None:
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
            self.drop_connections()

    def _check_alive(self) -> None:
        """A slow store is worth waiting for; a frozen daemon is not."""
        self._connect().close()

    def _connect(self) -> socket.socket:
        host, port, token = self._read_address()
        try:
            peer = socket.create_connection((host, port), HANDSHAKE_SECONDS)
        except OSError as error:
            raise self._down(error) from None
        try:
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
            return (
                socket.inet_ntoa(socket.inet_aton(address.get("host", str))),
                port,
                address.get("token", str).encode(),
            )
        except PermissionError:
            raise DaemonError(f"only those who may read {path} can use the daemon") from None
        except FileNotFoundError:
            raise DaemonError(f"no daemon is running in {self._directory.path}") from None
        except (OSError, ValueError, TypeError, RecursionError):
            raise DaemonError(f"{path} is damaged; restart the daemon") from None

    def _down(self, cause: object) -> DaemonError:
        return DaemonError(
            f"the daemon of {self._directory.path} is not running or not answering ({cause}); start it, or delete "
            f"{self._directory.daemon.name} there to use the directory without one"
        )


def read_status(directory: str | os.PathLike[str]) -> dict[str, Any]:
    with closing(Link(Directory(directory))) as link:
        return link.ask("status").fields
