"""Reads a container's manifest, hints and blocks, and checks each before anyone uses it."""

import hashlib
import logging
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from bcv import _codec, _keys
from bcv._errors import AuthError, DamagedError, Error, ExpiredError, NotFoundError
from bcv._hints import MAX_BYTES, Hints, decode_hints, hints_key
from bcv._manifest import MD5_ID_SIZE, Manifest, live_blocks
from bcv._remote import Remote
from bcv._store import Reply

_logger = logging.getLogger("bcv")


@dataclass(frozen=True)
class Head:
    """A manifest as the store held it at some moment."""

    manifest: Manifest
    token: str
    data: bytes = field(repr=False)
    modified: datetime | None = None
    date: datetime | None = None


def read_head(remote: Remote, known: Head | None = None) -> Head:
    """Return the current manifest: `known` itself if the store still has that."""
    try:
        reply = remote.labelled("read the manifest").get(_keys.MANIFEST, unless=known.token if known else None)
    except NotFoundError as error:
        raise NotFoundError(f"{remote.location} is not a container, or has not been created ({error})") from None
    if reply is None:
        assert known is not None
        return known
    try:
        if reply.md5 and reply.md5 != md5(reply.data):
            raise DamagedError("the manifest is damaged: it fails the store's checksum")
        return Head(_codec.decode(reply.data), reply.version, reply.data, reply.modified, reply.date)
    except DamagedError as error:
        raise DamagedError(f"{remote.url(_keys.MANIFEST)}: {error}") from None


def read_hints(remote: Remote, name: str) -> Hints:
    """Empty hints if there are none, or none that can be used."""
    try:
        reply = remote.labelled(f"read the hints of {name}").read(hints_key(name), range(MAX_BYTES))
    except (NotFoundError, AuthError):
        # S3 answers 403 for a missing key to those who may not list.
        return Hints()
    try:
        return decode_hints(reply.data, reply.version)
    except DamagedError as error:
        _logger.warning("%s in %s: %s, and are ignored", name, remote.location, error)
        return Hints(stored_version=reply.version)


def md5(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()


class Block(NamedTuple):
    data: bytes
    checked: bool
    """False if there was no checksum to be had."""
    crc: int | None = None
    """The CRC-32 of `data`, if checking happened to compute it."""


def read_block(
    remote: Remote,
    name: str,
    block_id: bytes,
    block_size: int,
    hints: Callable[[], Hints],
    span: range | None = None,
    *,
    every_checksum: bool = False,
) -> Block:
    """Fetch a block of the database `name`, or a range of it. `hints` is called once the reply is in."""
    key = _keys.block_key(block_id)
    fault = ""
    # Twice, because the damage may have happened on the way.
    for _ in range(2):
        try:
            reply = remote.read(key, span)
        except NotFoundError:
            raise _missing(remote, name, block_id) from None
        try:
            return _check(reply, block_id, block_size, hints(), span, every_checksum)
        except DamagedError as error:
            fault = str(error)
    raise DamagedError(f"block {key} of {name!r} in {remote.location} is damaged: {fault}")


def _check(reply: Reply, block_id: bytes, block_size: int, hints: Hints, span: range | None, every: bool) -> Block:
    data = reply.data
    size = len(data) if reply.size is None else reply.size
    if size != block_size or len(data) != (block_size if span is None else len(span)):
        raise DamagedError(f"it has {size if size != block_size else len(data)} bytes, not {block_size}")
    section = hints.sections.get(block_id) if hints.block_size == block_size else None
    if len(data) < block_size and span is not None:
        if section is None or not section.covers(span.start, len(span)):
            return Block(data, checked=False)
        if not section.matches(span.start, data):
            raise DamagedError("it fails its checksum")
        return Block(data, checked=True)
    crcs = {reply.crc32, section.crc if section else None} - {None}
    crc = zlib.crc32(data) if crcs else None
    digests = {reply.md5, block_id[:16] if len(block_id) >= MD5_ID_SIZE else None} - {None}
    # MD5 takes three times as long as the CRC, so it is the second choice.
    if (crcs and crcs != {crc}) or (digests and (every or not section) and digests != {md5(data)}):
        raise DamagedError("it fails its checksum")
    return Block(data, checked=bool(crcs or digests), crc=crc)


def _missing(remote: Remote, name: str, block_id: bytes) -> Error:
    block = f"block {_keys.block_key(block_id)} of {name!r}"
    if block_id in live_blocks(read_head(remote).manifest):
        return DamagedError(f"{block} is missing from {remote.location}")
    return ExpiredError(
        f"this version has expired: cleanup has removed {block} from {remote.location}; poll to move to the current one"
    )
