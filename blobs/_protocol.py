"""The codes and framing of the blob protocol. Numbers are unsigned and big-endian, and a code is one byte."""

import enum
import re
from collections.abc import Callable
from dataclasses import dataclass

import bcv

VERSION = 1
DEFAULT_PORT = 22100
HASH_BYTES = 32

Read = Callable[[int], bytes]
"""Returns exactly so many bytes, or raises. No parser here asks for more than 65,535 at once."""


class Greeting(enum.IntEnum):
    OPEN_DOOR = 0xB0
    WELCOME = 0xB1
    NOT_WELCOME = 0xB2


class Verb(enum.IntEnum):
    STORE_LIST = 0x01
    STORE_CREATE = 0x02
    STORE_DESTROY = 0x03
    BLOB_HASH = 0x04
    BLOB_LIST = 0x05
    BLOB_INFO = 0x06
    BLOB_LOAD = 0x07
    BLOB_SAVE = 0x08
    BLOB_DELETE = 0x09


class Status(enum.IntEnum):
    OKAY = 0x00
    ALREADY_EXISTS = 0x01
    NOT_FOUND = 0x02
    NO_SPACE = 0x03
    INVALID_ARGUMENT = 0x04
    INTERNAL_ERROR = 0x05


_WITHOUT_STORE = {Verb.STORE_LIST, Verb.BLOB_HASH}
_WITH_HASH = {Verb.BLOB_INFO, Verb.BLOB_LOAD, Verb.BLOB_DELETE}
_WITH_BODY = {Verb.BLOB_HASH, Verb.BLOB_SAVE}


class FramingError(Exception):
    """The bytes are not this protocol, so nothing tells where the next message starts."""


@dataclass(frozen=True)
class Request:
    """A request up to its body, which is the `size` bytes that follow."""

    verb: Verb
    store: str = ""
    sha256: str = ""
    size: int = 0

    def encode(self) -> bytes:
        return b"".join(
            [
                bytes([self.verb]),
                b"" if self.verb in _WITHOUT_STORE else encode_name(self.store),
                encode_hash(self.sha256) if self.verb in _WITH_HASH else b"",
                encode_size(self.size) if self.verb in _WITH_BODY else b"",
            ]
        )


def read_request(read: Read) -> Request:
    code = read(1)[0]
    try:
        verb = Verb(code)
    except ValueError:
        raise FramingError(f"0x{code:02x} is not a request") from None
    store = "" if verb in _WITHOUT_STORE else read_name(read)
    sha256 = read_hash(read) if verb in _WITH_HASH else ""
    return Request(verb, store, sha256, read_size(read) if verb in _WITH_BODY else 0)


def read_status(read: Read) -> Status:
    code = read(1)[0]
    try:
        return Status(code)
    except ValueError:
        raise FramingError(f"0x{code:02x} is not a status") from None


def encode_greeting(greeting: Greeting) -> bytes:
    return bytes([greeting]) + (b"" if greeting is Greeting.WELCOME else VERSION.to_bytes(4))


def read_knock(read: Read) -> int:
    """The version that a client asks for."""
    if read(1)[0] != Greeting.OPEN_DOOR:
        raise FramingError("the first byte is not OPEN_DOOR")
    return int.from_bytes(read(4))


def read_refusal(read: Read) -> int | None:
    """The version of a server that turns the client away, or None for a welcome."""
    code = read(1)[0]
    if code not in (Greeting.WELCOME, Greeting.NOT_WELCOME):
        raise FramingError("the first byte is neither WELCOME nor NOT_WELCOME")
    return None if code == Greeting.WELCOME else int.from_bytes(read(4))


def encode_size(size: int) -> bytes:
    return size.to_bytes(8)


def read_size(read: Read) -> int:
    return int.from_bytes(read(8))


def encode_name(name: str) -> bytes:
    try:
        data = name.encode(errors="surrogateescape")
        return len(data).to_bytes(2) + data
    except (UnicodeEncodeError, OverflowError):
        raise bcv.InputError(f"{name[:40]!r} cannot be a store's name: it is too long, or not text") from None


def read_name(read: Read) -> str:
    """Bytes that are not UTF-8 are kept: such a name is a bad argument, but the stream is still in step."""
    return read(int.from_bytes(read(2))).decode(errors="surrogateescape")


def encode_hash(sha256: str) -> bytes:
    if not isinstance(sha256, str) or not re.fullmatch("[0-9a-fA-F]{64}", sha256):
        raise bcv.InputError(f"{sha256!r:.80} is not a SHA-256 hash; give its 64 hexadecimal digits")
    return bytes.fromhex(sha256)


def read_hash(read: Read) -> str:
    return read(HASH_BYTES).hex()
