"""The messages between the daemon and its clients.

A frame is "BCVD", u16 protocol version, u32 length of a JSON object and u32 length of a binary part, then those
two. A connection starts with each side proving, by HMAC, that it knows the token in the cache directory.
"""

import hashlib
import hmac
import json
import socket
import struct
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from bcv import _errors
from bcv._errors import AuthError, DaemonError, Error, InputError, StoreError
from bcv._location import Location
from bcv.vfs._state import Attachment

T = TypeVar("T")

VERSION = 1
HANDSHAKE_LIMIT = 1024
REQUEST_LIMIT = 1 << 20
REPLY_LIMIT = (1 << 30) + (1 << 20)
HANDSHAKE_SECONDS = 5
_MAGIC = b"BCVD"
_HEADER = struct.Struct(">4sHII")
_LARGEST_READ = 1 << 20


class LockedError(AuthError):
    """The container is secure, and this client has not shown that it can read it."""


class Message(NamedTuple):
    fields: dict[str, Any]
    data: bytes = b""

    def get(self, name: str, kind: type[T]) -> T:
        if not isinstance(value := self.fields.get(name), kind):
            raise InputError(f"the message's {name!r} is missing or is not {kind.__name__}")
        return value

    def optional(self, name: str, kind: type[T]) -> T | None:
        return None if self.fields.get(name) is None else self.get(name, kind)

    def encode(self) -> bytes:
        text = json.dumps(self.fields, separators=(",", ":")).encode()
        return _HEADER.pack(_MAGIC, VERSION, len(text), len(self.data)) + text + self.data


def read_message(read: Callable[[int], bytes], limit: int) -> Message:
    """`read` returns exactly the bytes asked for. A frame past `limit` is refused before its body is read."""
    magic, version, text_length, data_length = _HEADER.unpack(read(_HEADER.size))
    if magic != _MAGIC:
        raise DaemonError("the peer does not speak the daemon's protocol")
    if version != VERSION:
        raise DaemonError(f"the peer speaks protocol version {version}, and we {VERSION}; use one release for both")
    if text_length + data_length > limit:
        raise DaemonError(f"a message of {text_length + data_length} bytes is past the limit of {limit}")
    text = read(text_length)
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise DaemonError("a message is not a JSON object")
    return Message(fields, read(data_length))


def receive(
    peer: socket.socket, limit: int, *, within: float | None = None, on_silence: Callable[[], None] | None = None
) -> Message:
    """`within` bounds the whole message, so that a trickle cannot hold a thread. `on_silence` may raise."""
    deadline = None if within is None else time.monotonic() + within

    def read(length: int) -> bytes:
        parts = []
        while length:
            if deadline is not None:
                peer.settimeout(max(0.001, deadline - time.monotonic()))
            try:
                part = peer.recv(min(length, _LARGEST_READ))
            except TimeoutError:
                if on_silence is None:
                    raise
                on_silence()
                continue
            if not part:
                raise ConnectionError("the connection was closed")
            parts.append(part)
            length -= len(part)
        return b"".join(parts)

    return read_message(read, limit)


def sign(secret: bytes, *parts: str) -> str:
    return hmac.new(secret, json.dumps(parts).encode(), hashlib.sha256).hexdigest()


def is_signed(signature: str, secret: bytes, *parts: str) -> bool:
    return signature.isascii() and hmac.compare_digest(signature, sign(secret, *parts))


def failure_of(error: Error) -> Message:
    return Message({"error": type(error).__name__, "message": str(error), "status": getattr(error, "status", None)})


def raise_if_failure(reply: Message) -> Message:
    if (name := reply.optional("error", str)) is None:
        return reply
    kind = LockedError if name == LockedError.__name__ else getattr(_errors, name, None)
    error = (kind if isinstance(kind, type) and issubclass(kind, Error) else DaemonError)(reply.get("message", str))
    if isinstance(error, StoreError):
        error.status = reply.optional("status", int)
    raise error


def describe(attachment: Attachment) -> dict[str, Any]:
    place = attachment.location
    return {
        "alias": attachment.alias,
        "storage": place.storage,
        "user": place.user,
        "container": place.container,
        "secure": attachment.secure,
    }


def attachment_in(message: Message) -> Attachment:
    location = Location(*(message.get(name, str) for name in ("storage", "user", "container")))
    had_secret = message.optional("secret", str) is not None
    return Attachment(message.get("alias", str), location, had_secret, message.get("secure", bool))
