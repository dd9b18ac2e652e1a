import os
import zlib

import pytest

import bcv
from bcv import _hint_builder, _hints
from bcv._hint_builder import HintBuilder
from bcv._hints import Hints, Section, decode_hints, hints_key
from bcv._objects import read_block, read_hints
from tests.support.databases import (
    Bytes,
    block_path,
    change,
    draft_change,
    make_container,
    make_database,
    query_file,
    query_stored,
    upload_change,
)

UPPER = "SELECT json_group_array(pageno) FROM dbstat WHERE pagetype = 'internal' OR name = 'sqlite_schema'"
WIDE_SCHEMA = "".join(f"CREATE TABLE t{n}(c /* {'x' * 40 * n} */);" for n in range(30))


def page_numbers(path, sql=UPPER):
    return {int(number) for number in query_file(path, sql).strip("[]").split(",")}


def hinted_pages(box, name="app.db"):
    """The numbers of the pages in the stored hints, each of which must equal the stored block's."""
    hints, manifest, numbers = read_hints(box.store, name), box.manifest(), set()
    for index, block_id in enumerate(manifest.blocks(name)):
        block, section = block_path(box, block_id).read_bytes(), hints.sections[block_id]
        assert section.crc == zlib.crc32(block)
        for offset in section.ranks():
            assert hints.page(block_id, offset) == block[offset : offset + hints.page_size]
            numbers.add((index * manifest.block_size + offset) // hints.page_size + 1)
    return numbers


@pytest.fixture
def box(tmp_path):
    return make_container(tmp_path, 1000, page_size=512, pragmas=f"BEGIN; {WIDE_SCHEMA} COMMIT")


def test_hints_hold_page_one_the_whole_schema_and_every_upper_page_and_no_more(box, tmp_path):
    source = tmp_path / "source.db"
    assert query_file(source, "SELECT count(*) FROM dbstat WHERE name = 'sqlite_schema' AND pagetype = 'overflow'")
    assert hinted_pages(box) == page_numbers(source) >= {1}


def test_hints_follow_changes_of_which_only_the_changed_blocks_are_seen(box, tmp_path):
    source = tmp_path / "source.db"
    for sql in [
        "UPDATE t SET k = -1 WHERE id = 500",
        "INSERT INTO t(k, body) SELECT k, body FROM t LIMIT 300",
        "CREATE INDEX more ON t(substr(body, 1, 9))",
        "DELETE FROM t WHERE id > 200; VACUUM",
        "PRAGMA page_size=1024; VACUUM",
    ]:
        change(source, sql)
        upload_change(box, source)
        assert hinted_pages(box) >= page_numbers(source), sql


def test_the_version_before_keeps_its_checksums(box, tmp_path):
    before = box.manifest().blocks("app.db")
    change(tmp_path / "source.db")
    upload_change(box, tmp_path / "source.db")
    assert read_hints(box.store, "app.db").sections.keys() == {*before, *box.manifest().blocks("app.db")}


def test_copies_and_restored_versions_have_hints(box, tmp_path):
    expected = page_numbers(tmp_path / "source.db")
    box.copy("app.db", "copy.db")
    assert hinted_pages(box, "copy.db") == expected
    box.delete("copy.db")
    box.upload(make_database(tmp_path / "other.db", 10), "app.db", replace=True)
    box.restore("app.db", 1)
    assert hinted_pages(box) == expected


def test_past_the_limit_the_lowest_level_goes_first(tmp_path, monkeypatch):
    monkeypatch.setattr(_hint_builder, "MAX_PAGE_BYTES", 8 * 512)
    box = make_container(tmp_path, page_size=512)
    roots = page_numbers(tmp_path / "source.db", "SELECT json_group_array(pageno) FROM dbstat WHERE path = '/'")
    assert len(page_numbers(tmp_path / "source.db")) > 8 >= len(hinted_pages(box))
    assert hinted_pages(box) >= roots


def test_hints_stay_within_their_limit_when_every_page_looks_like_an_upper_one(tmp_path):
    first = make_database(tmp_path / "a.db", 1).read_bytes()[:4096]
    content, size = Bytes(first + b"".join(b"\5" + os.urandom(4095) for _ in range(2047))), 1 << 20
    builder = HintBuilder(Hints(), [], block_size=size, page_size=4096, count=8)
    for index in range(8):
        builder.add(index, content.read(index * size, size))
    data = builder.build([bytes([index]) * 16 for index in range(8)], content.read).encode()
    assert len(data) <= _hints.MAX_PAGE_BYTES
    assert decode_hints(data).page(bytes(16), 0) == first


def test_the_checksums_of_a_huge_database_are_cut_at_the_limit():
    section = Section(0, 1 << 16, bytes(4096))
    data = Hints(1 << 26, 4096, {number.to_bytes(16): section for number in range(2000)}).encode()
    assert len(data) <= _hints.MAX_BYTES
    assert 1000 < len(decode_hints(data).sections) < 2000


def test_pages_larger_than_a_block_leave_only_checksums(tmp_path):
    box = make_container(tmp_path, 20, block_size=4096, page_size=8192)
    assert hinted_pages(box) == set()


@pytest.mark.parametrize("fate", ["missing", "empty", "garbage", "stale"])
def test_a_database_reads_correctly_without_good_hints(tmp_path, fate):
    box, key = make_container(tmp_path, 200), hints_key("app.db")
    stale, expected = box.store.get(key).data, change(tmp_path / "source.db")
    box.upload(tmp_path / "source.db", "app.db", replace=True)
    box.store.delete(key)
    if fate != "missing":
        box.store.put(key, {"empty": b"", "garbage": os.urandom(999), "stale": stale}[fate])
    assert query_stored(box) == expected


def test_a_range_is_checked_against_its_own_checksum(tmp_path):
    size, step = 1 << 19, 1 << 16
    box = make_container(tmp_path, 1000, block_size=size)
    hints, block_id = read_hints(box.store, "app.db"), box.manifest().blocks("app.db")[0]
    data = block_path(box, block_id).read_bytes()
    block_path(box, block_id).write_bytes(data[:step] + bytes([data[step] ^ 1]) + data[step + 1 :])

    def read(span):
        return read_block(box.store, "app.db", block_id, size, lambda: hints, span)

    assert read(range(step))[:2] == (data[:step], True)
    assert not read(range(100)).checked
    with pytest.raises(bcv.DamagedError, match="checksum"):
        read(range(step, 2 * step))


def test_a_range_that_is_the_whole_block_is_checked_against_its_id(tmp_path):
    box = make_container(tmp_path, 10, name_bytes=24)
    block_id = box.manifest().blocks("app.db")[0]
    block_path(box, block_id).write_bytes(bytes(32768))
    with pytest.raises(bcv.DamagedError, match="checksum"):
        read_block(box.store, "app.db", block_id, 32768, Hints, range(32768))


@pytest.mark.parametrize("has_read_the_winners", [False, True])
def test_the_loser_of_a_conflict_leaves_the_winners_hints(box, tmp_path, monkeypatch, has_read_the_winners):
    source = tmp_path / "source.db"

    def win():
        box.upload(make_database(tmp_path / "winner.db", 300), "app.db", replace=True)

    change(source)
    if has_read_the_winners:
        monkeypatch.setattr("tests.support.databases.read_hints", lambda *where: win() or read_hints(*where))
    draft, base = draft_change(box, source)
    if not has_read_the_winners:
        win()
    with pytest.raises(bcv.ConflictError):
        draft.publish(base=base)
    assert hinted_pages(box) == page_numbers(tmp_path / "winner.db")


@pytest.mark.parametrize("size", [512, 4096, 1 << 16])
def test_a_sections_crc_is_that_of_the_whole_block(size):
    block = os.urandom(1 << 16)
    assert Section.of(block, size).crc == zlib.crc32(block)
