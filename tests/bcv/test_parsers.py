"""Whatever a parser is given, only our own errors come out, and its work is bounded by its input."""

import struct
import time
import tracemalloc
import zlib
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bcv
from bcv import _codec, _pages
from bcv._hints import MAX_PAGE_BYTES, Hints, Section, decode_hints
from bcv._history import Mark
from bcv._location import parse_location
from bcv._manifest import live_blocks
from bcv._times import parse_at, parse_duration
from tests.support.databases import TESTDATA

quick = settings(max_examples=200, deadline=None, database=None)
MANIFESTS = [(TESTDATA / name / "container/manifest.bcv").read_bytes() for name in ("ids16", "ids24")]
NUMBERS = st.sampled_from([0, 1, 2, 2**16, 2**31 - 1, 2**31, 2**32 - 1]) | st.integers(0, 300)
BLOCK = bytes(range(256)) * 8
SECTION = Section.of(BLOCK, 1024).with_pages({0: 255, 512: 2}, zlib.compress(BLOCK[:1024]))
HINTS = Hints(2048, 512, {b"a" * 16: SECTION, b"b" * 16: Section.of(BLOCK, 2048)})


@st.composite
def mutated(draw, originals, alignment=1):
    data = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(1, 3))):
        struct.pack_into(">I", data, draw(st.integers(0, (len(data) - 4) // alignment)) * alignment, draw(NUMBERS))
    return bytes(data)


def spliced(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=3), max_size=8).map("".join)


def sealed(body):
    return body + struct.pack(">I", zlib.crc32(body))


@quick
@given(mutated(MANIFESTS, alignment=4) | st.binary(max_size=200).map(lambda tail: MANIFESTS[0][:8] + tail))
def test_a_manifest_is_refused_or_is_whole_and_no_larger_than_its_bytes(data):
    try:
        manifest = _codec.decode(data)
    except bcv.DamagedError:
        return
    lists = [manifest.blocks(database.name) for database in manifest.databases()]
    assert [len(blocks) for blocks in lists] == [database.blocks for database in manifest.databases()]
    assert all(len(blocks) * manifest.name_bytes <= len(data) for blocks in lists)
    assert {block_id for blocks in lists for block_id in blocks} == live_blocks(manifest)
    assert _codec.decode(_codec.encode(manifest)) == manifest


def test_a_long_chain_of_copies_of_a_large_database_is_not_expanded():
    copies, blocks = 2000, 20_000
    start = 24 + 152 * copies
    table = [struct.pack(">6I128s", n + 1, n, 1, start, blocks, 0, b"%d" % n) for n in range(copies)]
    data = struct.pack(">6I", 4, 512, copies, 0, 16, copies) + b"".join(table) + bytes(16 * blocks)
    tracemalloc.start()
    try:
        manifest = _codec.decode(data)
        assert len(manifest.blocks(str(copies - 1))) == blocks and len(live_blocks(manifest)) == 1
        # In full, the lists would take a thousand times the manifest.
        assert tracemalloc.get_traced_memory()[1] < 20 * len(data)
    finally:
        tracemalloc.stop()


def test_hints_survive_encoding():
    decoded = decode_hints(HINTS.encode())
    assert decoded == HINTS
    assert [decoded.page(b"a" * 16, offset) for offset in (0, 512, 1024)] == [BLOCK[:512], BLOCK[512:1024], None]


def test_any_changed_byte_of_the_hints_is_noticed():
    data = HINTS.encode()
    for at in range(len(data)):
        with pytest.raises(bcv.DamagedError):
            decode_hints(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])


@quick
@given((mutated([HINTS.encode()[:-4]]) | st.binary(max_size=60).map(lambda tail: b"BCVH\1" + tail)).map(sealed))
def test_malformed_hints_with_a_right_checksum_are_refused_or_bounded(data):
    try:
        hints = decode_hints(data)
    except bcv.DamagedError:
        return
    pages = [hints.page(block_id, at) for block_id, section in hints.sections.items() for at in section.ranks()]
    assert all(page is None or len(page) == hints.page_size for page in pages)
    assert len(pages) * hints.page_size <= MAX_PAGE_BYTES
    assert all(len(s.range_crcs) // 4 * s.range_size == hints.block_size for s in hints.sections.values())


def test_packed_pages_that_inflate_to_more_than_they_claim_are_ignored():
    bomb = SECTION._replace(packed_pages=zlib.compress(bytes(8 << 20)))
    assert decode_hints(Hints(2048, 512, {b"a" * 16: bomb}).encode()).page(b"a" * 16, 0) is None


def test_hints_of_a_later_format_are_refused():
    with pytest.raises(bcv.DamagedError, match="unknown format"):
        decode_hints(sealed(b"BCVH\2" + HINTS.encode()[5:-4]))


@quick
@given(st.lists(st.tuples(st.sampled_from([2, 5, 13]), st.binary(max_size=40)), min_size=1, max_size=4))
@example([(5, b"\0\0\0\0\0\0\0\0\0\0\1")])
def test_the_walk_of_a_malformed_schema_ends(parts):
    pages = [(bytes([kind]) + rest).ljust(512, b"\0") for kind, rest in parts]
    pages[0] = bytes(100) + pages[0][:412]
    found = _pages.schema_pages(lambda number: pages[number % len(pages) - 1], 10)
    assert found[0] == 1 and len(set(found)) == len(found) <= 10


DIGITS = st.text("0123456789٣", max_size=15)
DIGESTS = st.sampled_from(["0" * 16, "0123456789abcdef", "é" * 16, "short"])


@quick
@given(st.tuples(DIGITS, DIGITS, DIGITS, DIGESTS, DIGESTS, DIGITS).map("-".join) | st.text(max_size=30))
@example(f"1-1-{'9' * 14}-{'a' * 16}-{'b' * 16}-0")
@example(f"1-1-1-{'a' * 16}-{'b' * 16}-0-{'c' * 32}")
@example(f"1-1-1-{'a' * 16}-{'b' * 16}-0-{'c' * 33}")
@example(f"01-1-1-{'a' * 16}-{'b' * 16}-0")
def test_a_history_key_is_ignored_or_names_its_own_object_and_a_real_time(tail):
    key = f"_bcv/history/{'0' * 32}/{tail}"
    if mark := Mark.parse(key):
        assert mark.key == key and mark.time.year >= 1970


LOCATIONS = spliced("s3://", "https://", "file://", "sql", "url=", "password=", "%00", "%ff", "..", *"?&=%@:/~[a")


@quick
@given(LOCATIONS, st.none() | LOCATIONS, st.none() | LOCATIONS)
def test_a_module_spec_is_refused_or_can_be_used(container, module, user):
    try:
        location, _ = parse_location(container, module, user)
    except bcv.InputError:
        return
    assert isinstance(location.params, dict) and len(location.identity) == 16 and "\0" not in str(location)


TIMES = spliced("2026-01-31", "0001-01-01", "9999-12-31", "T23:59", "+14:00", "Z", "9" * 9, "1.5", "w", "m", " ago")


@quick
@given(TIMES | st.datetimes() | st.integers() | st.floats() | st.none())
@example("0001-01-01T00:00+14:00")
@example("999999999w")
def test_a_time_is_refused_or_is_a_version_or_a_moment(at):
    try:
        parsed = parse_at(at)
    except bcv.InputError:
        return
    assert type(parsed) is int or parsed.tzinfo is UTC


@pytest.mark.parametrize("parse", [parse_at, parse_duration])
def test_a_huge_text_gets_a_short_refusal(parse):
    with pytest.raises(bcv.InputError) as refusal:
        parse("1s" * 1_000_000)
    assert len(str(refusal.value)) < 300


@pytest.mark.parametrize(("text", "seconds"), [("90", 90), ("10m", 600), ("1h30m", 5400), (" 1.5 Days", 129_600)])
def test_durations_are_read_as_people_type_them(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize("at", ["", "soon", "-1", "1.5", "10 ago", "10y", "2026-13-01", True, 1.0])
def test_what_is_no_time_is_refused(at):
    with pytest.raises(bcv.InputError, match="neither a version nor a time"):
        parse_at(at)


def test_an_age_counts_back_from_now():
    before, parsed, after = datetime.now(UTC), parse_at("10m ago"), datetime.now(UTC)
    assert before <= parsed + timedelta(minutes=10) <= after


def test_a_time_with_no_zone_is_local(monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "EAST-2")
            time.tzset()
            texts = ["2026-01-31 14:00", "2026-01-31T12:00Z", "2026-01-31 12:00:00 UTC", "2026-01-31T07:00-05:00"]
            assert {parse_at(text) for text in texts} == {datetime(2026, 1, 31, 12, tzinfo=UTC)}
    finally:
        time.tzset()
