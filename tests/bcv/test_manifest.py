import itertools
import struct

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import bcv
from bcv._codec import decode, decode_layout, encode, encode_layout
from bcv._manifest import (
    JULIAN_EPOCH_MS,
    Manifest,
    emptied,
    live_blocks,
    require_layout,
    with_database,
    with_delete_list,
    without_database,
)

A, B, C, D = (bytes([letter]) * 16 for letter in b"abcd")
NAMES = st.sampled_from(["a", "b", "c", "größe", "x" * 127])


def family():
    """A database, its copy, and the copy's copy."""
    manifest = with_database(Manifest(block_size=512, name_bytes=16), "parent", [A, B], now_ms=0, new_id=True)
    manifest = with_database(manifest, "child", [A, B], now_ms=0, new_id=True, copy_of="parent")
    return with_database(manifest, "grandchild", [A, B, C], now_ms=0, new_id=True, copy_of="child")


def stored_form(manifest):
    """(parent, entry count) of each database, read straight from the bytes."""
    data = encode(manifest)
    return [struct.unpack_from(">4xI12xI", data, 24 + 152 * number) for number in range(len(manifest.databases()))]


def test_a_copy_is_stored_as_its_differences():
    assert stored_form(family()) == [(0, 0), (1, 0), (2, 1)]


def test_a_changed_parent_leaves_its_copies_as_they_were():
    manifest = decode(encode(with_database(family(), "parent", [D], now_ms=0, new_id=False)))
    assert [manifest.blocks(name) for name in ("parent", "child", "grandchild")] == [[D], [A, B], [A, B, C]]
    assert stored_form(manifest) == [(0, 0), (1, 2), (2, 1)]
    assert [database.version for database in manifest.databases()] == [2, 1, 1]
    assert manifest.delete_list() == []


def test_the_copies_of_a_deleted_parent_get_full_lists():
    manifest = decode(encode(without_database(family(), "parent", now_ms=0)))
    assert stored_form(manifest) == [(0, 0), (2, 1)]
    assert manifest.blocks("grandchild") == [A, B, C]


def test_only_blocks_that_nobody_uses_are_retired_with_the_time_in_julian_milliseconds():
    assert without_database(family(), "grandchild", now_ms=5).delete_list() == [(C, 210_866_760_000_005)]


def test_running_out_of_ids_is_a_clear_error():
    full = Manifest(block_size=512, name_bytes=16, _largest_id=2**32 - 1)
    with pytest.raises(bcv.InputError, match="run out"):
        encode(with_database(full, "a", [A], now_ms=0, new_id=True))


def test_a_layout_survives_encoding_without_its_parents():
    layout = require_layout(family(), "grandchild")
    assert decode_layout(encode_layout(layout)) == layout
    with pytest.raises(bcv.DamagedError, match="one database"):
        decode_layout(encode(family()))


PARENT, CHILD, GRANDCHILD = (24 + 152 * number for number in range(3))


@pytest.mark.parametrize(
    ("offset", "value", "cause"),
    [
        (0, 5, "its version field is 5"),
        (4, 1000, "block size 1000"),
        (8, 2**32 - 1, "too short"),
        (12, 2**32 - 1, "too short"),
        (16, 11, "id size 11"),
        (16, 33, "id size 33"),
        (PARENT + 12, 0, "misplaced"),
        (PARENT + 16, 2**31 - 1, "cut short"),
        (PARENT + 16, 2**31 + 2, "marked as deleted"),
        (PARENT + 24, 0, "name is empty"),
        (CHILD, 1, "out of order"),
        (CHILD + 4, 2, "unknown database"),
        (CHILD + 4, 3, "unknown database"),
        (CHILD + 16, 2**31 - 1, "has a hole"),
        (GRANDCHILD + 16, 2, "past its end"),
        (GRANDCHILD + 20, 2**32 - 1, "cut short"),
    ],
)
def test_a_damaged_field_is_named(offset, value, cause):
    data = bytearray(encode(family()))
    struct.pack_into(">I", data, offset, value)
    with pytest.raises(bcv.DamagedError, match=cause):
        decode(bytes(data))


def test_a_manifest_that_is_cut_or_extended_or_repeats_a_name_is_refused():
    data = encode(family())
    for damaged in [*(data[:size] for size in range(len(data))), data + b"\0", data.replace(b"parent", b"child\0")]:
        with pytest.raises(bcv.DamagedError):
            decode(damaged)


class Edits(RuleBasedStateMachine):
    """Manifests beside a dict of plain lists. The clock stands still, so that it cannot keep the bytes apart."""

    def __init__(self):
        super().__init__()
        self.manifest = Manifest(block_size=512, name_bytes=16)
        self.model, self.retired, self.by_version = {}, set(), {}
        self.seen = {encode(self.manifest)}
        self.numbers = itertools.count()

    def live(self):
        return {block_id for blocks in self.model.values() for block_id in blocks}

    def store(self, manifest, model):
        before, self.model = self.live(), model
        self.retired |= before - self.live()
        data = encode(manifest)
        assert data not in self.seen
        self.seen.add(data)
        self.manifest = decode(data)
        assert self.manifest == manifest

    @rule(name=NAMES, plan=st.lists(st.sampled_from(["keep", "new", "share"]), max_size=6), new_id=st.booleans())
    def write(self, name, plan, new_id):
        old, live, blocks = self.model.get(name, []), sorted(self.live()), []
        for index, choice in enumerate(plan):
            known = {"keep": old[index : index + 1], "share": live[index : index + 1], "new": []}[choice]
            blocks += known or [next(self.numbers).to_bytes(16)]
        self.store(with_database(self.manifest, name, blocks, now_ms=0, new_id=new_id), self.model | {name: blocks})

    @precondition(lambda self: self.model)
    @rule(data=st.data(), target_name=NAMES)
    def copy(self, data, target_name):
        source = data.draw(st.sampled_from(sorted(self.model)))
        blocks, ids = self.model[source], {database.id for database in self.manifest.databases()}
        copied = with_database(self.manifest, target_name, blocks, now_ms=0, new_id=True, copy_of=source)
        self.store(copied, self.model | {target_name: blocks})
        assert require_layout(self.manifest, target_name).id > max(ids)

    @precondition(lambda self: self.model)
    @rule(data=st.data())
    def delete(self, data):
        name = data.draw(st.sampled_from(sorted(self.model)))
        self.store(without_database(self.manifest, name, now_ms=0), {n: b for n, b in self.model.items() if n != name})

    @rule()
    def clean_up(self):
        self.retired = set()
        self.store(with_delete_list(self.manifest, []), self.model)

    @precondition(lambda self: len(self.seen) % 8 == 1)
    @rule()
    def clobber(self):
        self.store(emptied(self.manifest, block_size=512, name_bytes=16, now_ms=0), {})

    @invariant()
    def agrees_with_the_model(self):
        assert {d.name: self.manifest.blocks(d.name) for d in self.manifest.databases()} == self.model
        assert live_blocks(self.manifest) == self.live()
        assert sorted(self.manifest.delete_list()) == [(block_id, JULIAN_EPOCH_MS) for block_id in sorted(self.retired)]

    @invariant()
    def an_id_and_a_version_never_name_two_contents(self):
        for database in self.manifest.databases():
            content = database.name, self.model[database.name]
            assert self.by_version.setdefault((database.id, database.version), content) == content


TestEditsAgreeWithPlainListsAndNeverRepeatBytes = Edits.TestCase
Edits.TestCase.settings = settings(max_examples=60, stateful_step_count=25, deadline=None, database=None)
