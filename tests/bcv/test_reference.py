"""Containers that the C tool wrote."""

import json
import re

import pytest

from bcv import _codec
from bcv._kv import KeyValues
from tests.support.databases import TESTDATA, query_file, query_stored, reference_container, stored_blocks, used_blocks


@pytest.fixture(params=["ids16", "ids24"])
def name(request):
    return request.param


@pytest.fixture
def box(name, tmp_path):
    return reference_container(name, tmp_path)


@pytest.fixture
def expected(name):
    return json.loads((TESTDATA / name / "expected.json").read_text(encoding="utf-8"))


def assert_answers(box, expected):
    found = {d.name: list(query_stored(box, d.name, expected["query"])) for d in box.databases()}
    assert found == {name: facts["answer"] for name, facts in expected["databases"].items()}


def test_every_database_gives_its_answer_at_its_true_length(box, expected, tmp_path):
    assert_answers(box, expected)
    for database in box.databases():
        facts, path = expected["databases"][database.name], box.download(database.name, tmp_path)
        assert (database.blocks, path.stat().st_size) == (facts["blocks"], facts["page_size"] * facts["page_count"])
        assert query_file(path, "PRAGMA page_size") == facts["page_size"]


def test_key_values_are_read_and_survive_our_write(box, expected):
    snapshot = KeyValues.read(box.store)
    assert dict(snapshot.db.execute("SELECT k, v FROM kv")) == expected["bcv_kv"]
    snapshot.set("new", 1)
    snapshot.write()
    assert dict(KeyValues.read(box.store).db.execute("SELECT k, v FROM kv")) == expected["bcv_kv"] | {"new": 1}


def test_the_manifest_encodes_back_to_the_same_bytes(box):
    data = box.store.get("manifest.bcv").data
    assert _codec.encode(_codec.decode(data)) == data


def test_block_lists_are_those_that_the_c_tool_prints(box, name):
    printed = (TESTDATA / name / "manifest.txt").read_text(encoding="utf-8")
    manifest = box.manifest()
    ours = [f"{block_id.hex().upper()}.bcv (t={time})" for block_id, time in manifest.delete_list()]
    ours += [f"{b.hex().upper()}.bcv" for database in manifest.databases() for b in manifest.blocks(database.name)]
    assert ours == re.findall(r"^    (.*)$", printed, re.MULTILINE)


def test_cleanup_with_no_grace_keeps_every_live_block_even_one_on_the_delete_list(box, expected):
    assert box.cleanup(0).blocks > 0
    assert stored_blocks(box) == used_blocks(box)
    assert box.manifest().delete_list() == []
    assert_answers(box, expected)


def test_copies_outlive_their_parent(tmp_path):
    box = reference_container("ids16", tmp_path)
    expected = json.loads((TESTDATA / "ids16/expected.json").read_text(encoding="utf-8"))
    box.delete("main.db")
    box.cleanup(0)
    del expected["databases"]["main.db"]
    assert_answers(box, expected)


def test_an_upload_does_not_share_a_live_block_that_is_on_the_delete_list(tmp_path):
    box = reference_container("ids24", tmp_path)
    listed = {block_id for block_id, _ in box.manifest().delete_list()}
    box.upload(box.download("twin.db", tmp_path), "again.db")
    twin, again = (set(box.manifest().blocks(name)) for name in ("twin.db", "again.db"))
    assert twin & listed and twin & again
    assert not again & listed


def test_verify_says_how_many_blocks_had_no_checksum(box, name):
    report = box.verify(integrity_check=True)
    assert report.blocks == len(used_blocks(box))
    assert report.without_checksum == (report.blocks if name == "ids16" else 0)
