"""Refuses arguments that the store could not hold, before anything is sent."""

import math
import re
import struct
from collections.abc import Iterable, Mapping

import bcv

# A database's name has 127 bytes, and the catalogue's adds "blobs-" and ".db".
_MAX_NAME_BYTES = 118
_HASH = re.compile(r"[0-9a-fA-F]{64}")


def check_text(text: object, what: str) -> str:
    if not isinstance(text, str):
        raise bcv.InputError(f"{what} must be text, not {type(text).__name__}")
    if re.search("[\ud800-\udfff]", text):
        raise bcv.InputError(f"{what} is not valid Unicode: {text[:80]!r}")
    return text


def check_store_name(name: str) -> str:
    if not 0 < len(check_text(name, "a blob store's name").encode()) <= _MAX_NAME_BYTES:
        raise bcv.InputError(f"a blob store's name must take from 1 to {_MAX_NAME_BYTES} bytes in UTF-8")
    if name in (".", "..") or re.search(r"[/\x00-\x1f]", name):
        raise bcv.InputError(f"the blob store name {name!r} cannot be '.' or '..', or hold '/' or control characters")
    return name


def is_hash(text: object) -> bool:
    return isinstance(text, str) and _HASH.fullmatch(text) is not None


def check_hash(text: str) -> str:
    if not is_hash(text):
        raise bcv.InputError(f"a hash is 64 hexadecimal digits, not {text!r:.80}")
    return text.lower()


def check_id(text: str) -> str:
    return check_text(text, "an artifact's id").lower()


def check_count(number: object, what: str, least: int, most: int = 2**63 - 1) -> int:
    if isinstance(number, bool) or not isinstance(number, int) or not least <= number <= most:
        span = f"{least} or more" if most == 2**63 - 1 else f"from {least} to {most}"
        raise bcv.InputError(f"{what} must be a whole number, {span}, not {number!r}")
    return number


def check_seconds(seconds: object, what: str) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 <= seconds < math.inf:
        raise bcv.InputError(f"{what} must be a number of seconds, 0 or more, not {seconds!r}")
    return seconds


def check_labels(labels: Iterable[str], what: str) -> tuple[str, ...]:
    """Tags or links. One text alone is one label, not a sequence of letters."""
    if not isinstance(labels, Iterable):
        raise bcv.InputError(f"{what}s must be a list of texts, not {type(labels).__name__}")
    checked = tuple(check_text(label, f"a {what}") for label in ([labels] if isinstance(labels, str) else labels))
    if "" in checked:
        raise bcv.InputError(f"a {what} cannot be empty")
    return checked


def check_metadata(metadata: Mapping[str, str | None] | None, *, may_remove: bool = False) -> dict[str, str | None]:
    if not isinstance(metadata, Mapping | None):
        raise bcv.InputError(f"metadata must map text to text, not be {type(metadata).__name__}")
    for key, value in (metadata or {}).items():
        if not check_text(key, "a metadata key"):
            raise bcv.InputError("a metadata key cannot be empty")
        if not (may_remove and value is None):
            check_text(value, f"the metadata value of {key!r}")
    return dict(metadata or {})


def pack_vector(vector: Iterable[float]) -> bytes:
    """Little-endian 32-bit floats, as sqlite-vec reads them."""
    try:
        if isinstance(vector, str | bytes | bytearray | Mapping):
            raise TypeError
        numbers = list(vector)
        packed = struct.pack(f"<{len(numbers)}f", *numbers)
    except (TypeError, OverflowError, struct.error):
        raise bcv.InputError("an embedding must be a list of numbers that fit in 32-bit floats") from None
    # The cosine is worked out in 32 bits too, from the sum of the squares.
    if not 1e-18 < math.hypot(*unpack_vector(packed)) < 1e18:
        raise bcv.InputError("an embedding cannot be empty or all zeros, and its length must be from 1e-18 to 1e18")
    return packed


def unpack_vector(packed: bytes) -> list[float]:
    return list(struct.unpack(f"<{len(packed) // 4}f", packed))
