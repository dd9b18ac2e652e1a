"""The names of a container's objects and databases."""

import hashlib
import re

from bcv._errors import InputError

MANIFEST = "manifest.bcv"
KV = "bcv_kv.bcv"
SIDE = "_bcv/"
"""Everything that we add to CBS's format lives under this prefix."""
HINTS = SIDE + "hints/"
HISTORY = SIDE + "history/"
PROBES = SIDE + "probes/"

MAX_NAME_BYTES = 127
_BLOCK_KEY = re.compile(r"((?:[0-9A-F]{2}){12,32})\.bcv")


def block_key(block_id: bytes) -> str:
    return f"{block_id.hex().upper()}.bcv"


def parse_block_key(key: str) -> bytes | None:
    found = _BLOCK_KEY.fullmatch(key)
    return bytes.fromhex(found[1]) if found else None


def is_ours(key: str) -> bool:
    return key in (MANIFEST, KV) or key.startswith(SIDE) or parse_block_key(key) is not None


def name_hash(name: str) -> str:
    """Stands for a user's name in keys and paths, where the name itself could escape or collide."""
    return hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:32]


def check_key(key: str) -> None:
    if "\0" in key or any(part in ("", ".", "..") for part in key.split("/")):
        raise InputError(f"{key!r} cannot be an object's key: it holds a NUL, or an empty, '.' or '..' part")


def check_name(name: str, what: str = "database") -> None:
    """Refuse a name that the manifest cannot hold or that `/alias/name` could not reach."""
    if not isinstance(name, str) or not name:
        raise InputError(f"the {what} needs a name")
    try:
        size = len(name.encode())
    except UnicodeEncodeError:
        raise InputError(f"the {what} name {name!r} is not valid Unicode") from None
    if size > MAX_NAME_BYTES:
        raise InputError(f"the {what} name {name[:40]!r}... takes {size} bytes in UTF-8; the limit is {MAX_NAME_BYTES}")
    if name in (".", "..") or re.search(r"[/\x00-\x1f]", name):
        raise InputError(f"the {what} name {name!r} cannot be '.' or '..', or hold '/' or control characters")
