"""Turns the answer to an HTTP GET into a `Reply`, and refuses one that is not whole. No I/O of its own."""

import base64
import hashlib
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from bcv._errors import StoreError, UnavailableError
from bcv._store import Reply

_CONTENT_RANGE = re.compile(r"bytes (\d{1,19})-(-?\d{1,19})/(\d{1,19})")


@dataclass(frozen=True)
class Answer:
    """A 200, 206, 304 or 416. The names of the headers are in lower case."""

    status: int
    headers: Mapping[str, str]
    data: bytes = b""
    version: str = ""
    md5: bytes | None = None
    crc32: int | None = None


Fetch = Callable[[str | None], Answer]
"""Makes one GET with this value of the Range header."""


def get_reply(fetch: Fetch, span: range | None) -> Reply | None:
    """Do what `Store.get` promises. It takes one request, unless the span holds no bytes or the server is odd."""
    if span is None:
        return _whole(fetch, fetch(None))
    if span and (answer := fetch(f"bytes={span.start}-{span.stop - 1}")).status != 416:
        return _part(fetch, answer, span)
    # A 416 names neither the version nor, on some servers, the size.
    answer = fetch("bytes=0-0")
    reply = _whole(fetch, fetch(None)) if answer.status == 416 else _part(fetch, answer, range(1))
    if reply is None or reply.size is None:
        return reply
    if span and span.start < reply.size:
        raise UnavailableError("the object changed while it was being read")
    return replace(reply, data=b"")


def _part(fetch: Fetch, answer: Answer, span: range) -> Reply | None:
    if answer.status != 206:
        return _whole(fetch, answer)
    found = _CONTENT_RANGE.fullmatch(answer.headers.get("content-range", ""))
    if not found:
        return _whole(fetch, fetch(None))
    first, last, size = map(int, found.groups())
    if span.start >= size:
        return _reply(answer, b"", size)
    if first > span.start or last + 1 < min(span.stop, size):
        raise UnavailableError(f"the server sent bytes {first}-{last} when asked for {span.start}-{span.stop - 1}")
    if len(answer.data) != last + 1 - first:
        raise UnavailableError("the reply was cut short")
    return _reply(answer, answer.data[span.start - first : span.stop - first], size)


def _whole(fetch: Fetch, answer: Answer) -> Reply | None:
    if answer.status == 304:
        return None
    if answer.status != 200:
        raise UnavailableError(f"the server answered {answer.status} to a request for the whole object")
    if not _is_complete(fetch, answer):
        raise UnavailableError("the reply had no length and was cut short")
    return _reply(answer, answer.data, None)


def _is_complete(fetch: Fetch, answer: Answer) -> bool:
    """The HTTP library checks a body that has a length or chunks. Any other just ends, even when the line drops."""
    if "content-length" in answer.headers or answer.headers.get("transfer-encoding", "").lower() == "chunked":
        return True
    if answer.md5:
        return md5_of(answer.data) == answer.md5
    return fetch(None).data == answer.data


def _reply(answer: Answer, data: bytes, size: int | None) -> Reply:
    if (encoding := answer.headers.get("content-encoding", "").lower()) in ("gzip", "br", "deflate", "zstd"):
        raise StoreError(f"the object is served with Content-Encoding: {encoding}; serve it as it is")
    if not answer.version:
        raise StoreError("the reply names no version of the object; is this the address of a storage service?")
    date, modified = (http_time(answer.headers.get(name)) for name in ("date", "last-modified"))
    return Reply(
        data=data, version=answer.version, size=size, date=date, modified=modified, md5=answer.md5, crc32=answer.crc32
    )


def http_time(text: str | None) -> datetime | None:
    try:
        moment = parsedate_to_datetime(text or "")
    except (ValueError, OverflowError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def md5_of(data: bytes) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()


def encode_md5(data: bytes) -> str:
    return base64.b64encode(md5_of(data)).decode()


def encode_crc32(data: bytes) -> str:
    return base64.b64encode(zlib.crc32(data).to_bytes(4)).decode()


def decode_crc32(text: str | None) -> int | None:
    return int.from_bytes(base64.b64decode(text)) if text and re.fullmatch(r"[A-Za-z0-9+/]{6}==", text) else None


def decode_md5(text: str | None) -> bytes | None:
    return base64.b64decode(text) if text and re.fullmatch(r"[A-Za-z0-9+/]{22}==", text) else None
