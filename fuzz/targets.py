"""Every parser of ours as a function of bytes, with well-formed inputs to start from.

A target may raise `bcv.Error`. Anything else that comes out of it, an `AssertionError` too, is a bug.
"""

import io
import json
import struct
import tempfile
import zlib
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import apsw

import bcv
from bcv import _codec, _pages
from bcv._hints import MAX_PAGE_BYTES, Hints, Section, decode_hints
from bcv._history import Mark
from bcv._location import Location, parse_location
from bcv._manifest import Manifest, live_blocks, require_layout, with_database
from bcv._objects import Head
from bcv._publish import Attempt
from bcv._times import parse_at, parse_duration
from bcv.cli._account_file import parse_account_file
from bcv.vfs._cache import Cache, checked_content
from bcv.vfs._directory import check_format
from bcv.vfs._lease import Claim
from bcv.vfs._overlay import Overlay, parse_log
from bcv.vfs._shelf import Shelf
from bcv.vfs._state import Attachment, Kind, Local, State
from bcv.vfs._supplier import cached_hints, pack_hints
from bcv.vfs.daemon import _protocol
from bcv.vfs.daemon._protocol import Message


@dataclass(frozen=True)
class Target:
    parse: Callable[[bytes], object]
    seeds: Callable[[], list[bytes]]

    def run(self, data: bytes) -> None:
        with suppress(bcv.Error):
            self.parse(data)


TARGETS: dict[str, Target] = {}


def target(seeds: Callable[[], list[bytes]]) -> Callable[[Callable[[bytes], object]], None]:
    def register(parse: Callable[[bytes], object]) -> None:
        TARGETS[parse.__name__] = Target(parse, seeds)

    return register


def _text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")


def _sealed(body: bytes) -> bytes:
    """With the right checksum, or no mutation would get past it."""
    return body + struct.pack(">I", zlib.crc32(body))


def _manifest() -> Manifest:
    a, b, c = (bytes([number]) * 16 for number in range(3))
    made = with_database(Manifest(block_size=4096, name_bytes=16), "a.db", [a, b], now_ms=1, new_id=True)
    made = with_database(made, "b.db", [a, c, c], now_ms=2, new_id=True, copy_of="a.db")
    return with_database(made, "a.db", [a], now_ms=3, new_id=False)


def _hints() -> Hints:
    block = bytes(range(256)) * 8
    section = Section.of(block, 1024).with_pages({0: 255, 512: 2}, zlib.compress(block[:1024]))
    return Hints(2048, 512, {b"a" * 16: section, b"b" * 16: Section.of(block, 2048)})


def _database() -> bytes:
    with closing(apsw.Connection(":memory:")) as db:
        db.execute("PRAGMA page_size=512;" + "".join(f"CREATE VIEW v{n} AS SELECT '{'x' * 99 * n}';" for n in range(8)))
        return db.serialize("main")


def _state() -> bytes:
    stored = _manifest()
    layout, attachment = require_layout(stored, "a.db"), Attachment("box", Location("s3?region=r", "", "b"), False)
    attempts = ((Attempt(layout, bytes(16)), 32),)
    local = Local(stem="0" * 32, name="a.db", kind=Kind.STORED, block_size=4096, origin=layout, attempts=attempts)
    with tempfile.TemporaryDirectory() as folder:
        # Small pages, so that most mutations hit something.
        with closing(apsw.Connection(f"{folder}/state.db")) as db:
            db.execute("PRAGMA page_size=512; VACUUM")
        with closing(State(Path(folder, "state.db"))) as state:
            state.save_attachment(attachment, Head(stored, "token", _codec.encode(stored)))
            state.save_local("box", local)
        with closing(apsw.Connection(f"{folder}/state.db")) as db:
            return db.serialize("main")


@target(lambda: [_codec.encode(_manifest())])
def manifest(data: bytes) -> None:
    decoded = _codec.decode(data)
    lists = [decoded.blocks(database.name) for database in decoded.databases()]
    assert all(len(blocks) * decoded.name_bytes <= len(data) for blocks in lists)
    assert {block_id for blocks in lists for block_id in blocks} == live_blocks(decoded)
    assert len(decoded.delete_list()) <= len(data)
    assert _codec.decode(_codec.encode(decoded)) == decoded


@target(lambda: [_hints().encode()[:-4]])
def hints(data: bytes) -> None:
    decoded = decode_hints(_sealed(data))
    pages = [decoded.page(block_id, at) for block_id, section in decoded.sections.items() for at in section.ranks()]
    assert all(page is None or len(page) == decoded.page_size for page in pages)
    assert len(pages) * decoded.page_size <= MAX_PAGE_BYTES
    decode_hints(decoded.encode())


@target(lambda: [Mark("0" * 32, 1, 2, 3, "a" * 16, "b" * 16, 4, bytes(16)).key.encode()])
def history_key(data: bytes) -> None:
    if mark := Mark.parse(_text(data)):
        assert mark.key == _text(data) and mark.time.year >= 1970


@target(lambda: [_database()])
def database_pages(data: bytes) -> None:
    if size := _pages.page_size(data):
        data = data.ljust(-(-len(data) // size) * size, b"\0")
        _pages.stated_size(data)
        assert len(list(_pages.interior_pages(data, size))) <= len(data) // size
        assert len(_pages.schema_pages(lambda n: data[(n - 1) * size : n * size] or None, 50)) <= 50


@target(lambda: [_state()])
def state_db(data: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "state.db")).write_bytes(data)
        with closing(State(path)) as state:
            for attachment, _ in state.attachments():
                assert attachment.location.identity
                for local in state.locals(attachment.alias).values():
                    assert local.stem.isalnum() and (local.origin or local.kind is not Kind.STORED)


@target(lambda: [struct.pack(">QIQIQI", 0, 0, 0, 4096, 65536, 512)])
def overlay_log(data: bytes) -> None:
    assert len(list(parse_log(data))) <= len(data) // 16
    log = b"".join(_sealed(data[at : at + 12]) for at in range(0, len(data), 12))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "o.pages").touch()
        Path(folder, "o.log").write_bytes(log)
        overlay = Overlay(Path(folder, "o"), 16384)
        runs = [run for index in overlay.sectors for run in overlay.runs(index * 16384, 16384)]
        assert sum(len(overlay.read(*run)) for run in runs) <= len(log) // 16 * 65536


@target(lambda: [b"blockcachevfs cache directory, format 1\n"])
def format_file(data: bytes) -> None:
    check_format(data, Path("cache"))
    assert int(data.split()[4]) == 1


@target(lambda: [pack_hints("a" * 16, _hints())[:-4]])
def cache_file(data: bytes) -> None:
    if (content := checked_content("name", memoryview(data))) is not None:
        assert data.startswith(_sealed(bytes(content)))
    shelf, body = Shelf(b"key"), data.split(b"\0", 2)[-1]
    with tempfile.TemporaryDirectory() as folder:
        Cache(Path(folder), 1 << 20).put(shelf.hints("a.db"), data + _sealed(body)[-4:])
        cached_hints(Path(folder), shelf, "a.db")


@target(lambda: [json.dumps({"holder": "me", "token": "ab", "expires": 1.7e9}).encode()])
def lease_entry(data: bytes) -> None:
    assert Claim.parse(data) is None
    if claim := Claim.parse(_text(data)):
        assert 0 <= claim.expires < 1e11 and isinstance(claim.holder, str) and isinstance(claim.token, str)


def _messages() -> list[bytes]:
    attachment = Attachment("box", Location("s3?region=r", "me", "b"), False)
    messages = [
        Message(_protocol.describe(attachment) | {"signature": "ab", "challenge": "cd"}, b"data"),
        _protocol.failure_of(bcv.StoreError("refused", status=400)),
    ]
    return [*(message.encode() for message in messages), *(json.dumps(m.fields).encode() for m in messages)]


@target(_messages)
def daemon_message(data: bytes) -> None:
    # Bare JSON is given a frame, since a mutation seldom keeps a length true.
    if data.startswith(b"{"):
        data = Message({}).encode()[:6] + struct.pack(">II", len(data), 0) + data
    stream = io.BytesIO(data)

    def read(length: int) -> bytes:
        assert length <= _protocol.REQUEST_LIMIT
        if len(part := stream.read(length)) < length:
            raise bcv.DaemonError("the connection was closed")
        return part

    message = _protocol.raise_if_failure(_protocol.read_message(read, _protocol.REQUEST_LIMIT))
    assert not _protocol.is_signed(message.get("signature", str), b"token", message.get("challenge", str))
    assert _protocol.attachment_in(message).location.identity


@target(
    lambda: [
        b"s3://bucket/prefix?endpoint=http://127.0.0.1:9000&region=r",
        b"box\nsql?url=postgresql+psycopg://me:pass@host:1/db?sslmode=require&table=t",
        b"box\nsql?url=sqlite:///file:rel.db?uri=true",
        b"\nazure?customuri=1&sas=1\nhttps://host/box?sig=s",
        b"https://me:p%40ss@host/box",
        b"file://localhost/a%20b",
    ]
)
def module_spec(data: bytes) -> None:
    container, module, user = [*_text(data).split("\n", 2), "", ""][:3]
    location, _ = parse_location(container, module or None, user or None)
    assert len(location.identity) == 16 and "\0" not in str(location)


@target(lambda: [text.encode(kind) for text in ["# a\r\n-user me --auth='a b'\n"] for kind in ("utf-8", "utf-16")])
def account_file(data: bytes) -> None:
    assert sum(len(word.text) for word in parse_account_file(data, "account")) <= len(data)


@target(lambda: [b"v12", b"2026-01-31T12:00:00.5+14:00", b"2026-W01-1 10:00 UTC", b"1h30m ago", b"1.5 days"])
def times(data: bytes) -> None:
    with suppress(bcv.InputError):
        assert 0 <= parse_duration(_text(data)) < 1e17
    at = parse_at(_text(data))
    assert isinstance(at, int) or at.tzinfo
