"""A client's connection: sends requests at once, and reads their replies in order when they are wanted."""

import socket
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, Generic, TypeVar

import bcv
from bcv.blobs._protocol import (
    VERSION,
    FramingError,
    Greeting,
    Request,
    Status,
    Verb,
    encode_greeting,
    read_refusal,
    read_status,
)
from bcv.blobs._records import LimitError
from bcv.blobs._wire import Wire, WireError

T = TypeVar("T")
Parse = Callable[[Wire, Status], T]
"""Reads what follows a good status. It may raise a bcv error only once it has read all of that."""


class Pending(Generic[T]):
    """A request that has been sent."""

    def __init__(self, calls: "Calls", request: Request, parse: Parse[T]) -> None:
        self._calls, self._request, self._parse = calls, request, parse
        self._value: T
        self._error: bcv.Error | None = None
        self._is_done = self._was_asked = False

    def result(self) -> T:
        """Wait for the reply, and return or raise what it says."""
        self._was_asked = True
        while not self._is_done:
            self._calls.read_next()
        if self._error:
            raise self._error
        return self._value


class Calls:
    def __init__(self, host: str, port: int, timeout: float) -> None:
        self._host, self._port, self._timeout = host, port, timeout
        self._server = f"the blob server at {host}:{port}"
        self._wire: Wire | None = None
        self._waiting: deque[Pending[Any]] = deque()
        self._is_closed = False

    def connect(self) -> Wire:
        if self._is_closed:
            raise bcv.InputError("this BlobClient is closed")
        # With no reply due, input can only mean that the server has closed an idle connection.
        if self._wire and not self._waiting and self._wire.has_input():
            self._drop("")
        if not self._wire:
            self._wire = self._open()
        return self._wire

    def send(self, request: Request, parse: Parse[T], body: Iterable[bytes | memoryview] = ()) -> Pending[T]:
        head = request.encode()
        wire = self.connect()
        pending = Pending(self, request, parse)
        self._waiting.append(pending)
        try:
            wire.write(head)
            for piece in body:
                wire.write(piece)
        except WireError as error:
            # The server may have said why before it closed, but nothing more is worth waiting for.
            while self._waiting and wire.has_input():
                self.read_next()
            self._drop(str(error))
        except BaseException:
            self._drop("a request was given up half sent")
            raise
        return pending

    def read_next(self) -> None:
        assert self._wire
        pending, status = self._waiting[0], None
        try:
            status = read_status(self._wire.read)
            if status is Status.OKAY or (status, pending._request.verb) == (Status.ALREADY_EXISTS, Verb.BLOB_SAVE):
                pending._value = pending._parse(self._wire, status)
            else:
                pending._error = self._refusal(status, pending._request)
        except bcv.Error as error:
            pending._error = error
        except (WireError, FramingError) as error:
            is_cut = status is not None and pending._request.verb is Verb.BLOB_LOAD
            return self._drop(f"{error}{' in mid-blob; its log tells if the blob is damaged' if is_cut else ''}")
        except BaseException:
            self._drop("a reply was given up half read")
            raise
        self._waiting.popleft()._is_done = True
        if status is Status.NO_SPACE and not self._waiting:
            # The server may be about to close, which the next request must not race with.
            self._drop("")

    def finish(self, sent: Iterable[Pending[Any]]) -> None:
        """Read every reply, and raise the first failure that nobody has asked for."""
        while self._waiting:
            self.read_next()
        for pending in sent:
            if not pending._was_asked:
                pending.result()

    def abandon(self) -> None:
        if self._waiting:
            self._drop("the pipeline was given up")

    def close(self) -> None:
        self._is_closed = True
        self._drop("the client was closed")

    def _drop(self, reason: str) -> None:
        for pending in self._waiting:
            pending._error = bcv.UnavailableError(f"no whole reply from {self._server}: {reason}")
            pending._is_done = True
        self._waiting.clear()
        if self._wire:
            self._wire.close()
            self._wire = None

    def _open(self) -> Wire:
        try:
            connection = socket.create_connection((self._host, self._port), self._timeout)
        except (OSError, UnicodeError) as error:
            raise bcv.UnavailableError(f"cannot reach {self._server}: {error}") from None
        wire = Wire(connection, timeout=self._timeout, max_backlog=float("inf"))
        try:
            self._shake_hands(wire)
        except BaseException:
            wire.close()
            raise
        return wire

    def _shake_hands(self, wire: Wire) -> None:
        # A server that is full says so without waiting for this.
        with suppress(WireError):
            wire.write(encode_greeting(Greeting.OPEN_DOOR))
        try:
            version = read_refusal(wire.read)
        except WireError as error:
            raise bcv.UnavailableError(f"no greeting from {self._server}: {error}") from None
        except FramingError:
            raise bcv.StoreError(f"what answers at {self._host}:{self._port} is not a blob server") from None
        if version == VERSION:
            raise bcv.UnavailableError(f"{self._server} has too many connections; try again later")
        if version is not None:
            raise bcv.StoreError(f"{self._server} speaks version {version} of the protocol, and this client {VERSION}")

    def _refusal(self, status: Status, request: Request) -> bcv.Error:
        store = f"store {request.store[:120]!r}"
        match status:
            case Status.NOT_FOUND:
                blob = f"blob {request.sha256} in it" if request.sha256 else ""
                return bcv.NotFoundError(f"{self._server} has no {store}{blob and f', or no {blob}'}")
            case Status.ALREADY_EXISTS:
                return bcv.ExistsError(f"{self._server} already has a {store}")
            case Status.NO_SPACE:
                return LimitError(
                    f"{self._server} has no room for {request.size:,} bytes: past its limit, or it is full"
                )
            case Status.INVALID_ARGUMENT:
                held = ", or only artifacts hold the blob" if request.verb is Verb.BLOB_DELETE else ""
                return bcv.InputError(f"{self._server} does not accept the name of {store}{held}")
        return bcv.StoreError(f"{self._server} failed at {request.verb.name}; its log says why")
