import itertools
import os
from pathlib import Path

import pytest

import bcv
from bcv import _codec
from bcv._keys import block_key
from bcv._manifest import JULIAN_EPOCH_MS, ORPHAN, with_delete_list
from tests.support.databases import (
    block_path,
    change,
    contents,
    make_container,
    make_database,
    query_file,
    query_stored,
    stored_blocks,
    used_blocks,
)
from tests.support.faults import Tap, in_the_past, is_block, writes_manifest

DAY = 86_400


@pytest.fixture
def box(tmp_path):
    """Filled a day ago."""
    with in_the_past(tmp_path / "store", DAY):
        return make_container(tmp_path, 500)


@pytest.fixture
def source(box, tmp_path):
    return tmp_path / "source.db"


def add_orphans(box, count):
    block_ids = {os.urandom(16) for _ in range(count)}
    for block_id in block_ids:
        block_path(box, block_id).write_bytes(b"orphan")
    return block_ids


def add_to_delete_list(box, entries):
    manifest = box.manifest()
    box.store.put("manifest.bcv", _codec.encode(with_delete_list(manifest, manifest.delete_list() + entries)))


def objects(box):
    return {key: box.store.get(key).data for key in box.files()}


def test_the_grace_period_counts_from_when_a_block_left_use(box, source):
    first = used_blocks(box)
    with in_the_past(box, 7200):
        box.upload(source, "app.db", replace=True)
    box.upload(source, "app.db", replace=True)
    everything = stored_blocks(box)
    assert box.cleanup(7300).blocks == 0
    report = box.cleanup()
    assert report == bcv.CleanupReport(
        blocks=len(first), orphans=0, bytes=len(first) * 32768, versions=1, dry_run=False
    )
    assert stored_blocks(box) == everything - first
    assert {block_id for block_id, _ in box.manifest().delete_list()} == everything - first - used_blocks(box)


def test_old_orphans_go_and_young_ones_stay_even_if_another_tool_has_listed_them(box):
    with in_the_past(box, 7200):
        add_orphans(box, 3)
    young = add_orphans(box, 2)
    add_to_delete_list(box, [(min(young), ORPHAN)])
    report = box.cleanup()
    assert (report.blocks, report.orphans, report.bytes) == (3, 3, 18)
    assert stored_blocks(box) == used_blocks(box) | young


def test_an_old_entry_for_a_live_block_does_not_shorten_its_grace_later(box):
    add_to_delete_list(box, [(block_id, JULIAN_EPOCH_MS) for block_id in used_blocks(box)])
    box.delete("app.db")
    assert box.cleanup().blocks == 0


def test_an_orphan_is_on_the_stored_delete_list_while_it_is_deleted(box):
    orphans, tap, listed = add_orphans(box, 3), Tap(box), {}

    def note(call):
        if call.verb == "delete":
            listed[call.key] = call.key in {block_key(block_id) for block_id, _ in box.manifest().delete_list()}

    tap.after = note
    before = box.store.get("manifest.bcv").data
    tap.box.cleanup(0)
    assert listed == {block_key(block_id): True for block_id in orphans}
    assert box.manifest().delete_list() == [] and box.store.get("manifest.bcv").data != before


def test_a_dry_run_changes_nothing_and_reports_what_a_real_one_then_does(box, source):
    box.upload(source, "app.db", replace=True)
    add_orphans(box, 2)
    before, plan = objects(box), box.cleanup(0, dry_run=True)
    assert objects(box) == before
    assert (plan.orphans, plan.versions) == (2, 1)
    assert vars(box.cleanup(0)) == vars(plan) | {"dry_run": False}


def test_with_nothing_to_do_nothing_is_written(box):
    tap = Tap(box)
    tap.box.cleanup(0)
    assert [call.verb for call in tap.calls] == ["get", "list"]


def test_nothing_of_a_deleted_database_is_left_and_other_objects_are_not_touched(box):
    foreign = ["notes.txt", "short.bcv", f"{'a' * 32}.bcv", f"sub/{'A' * 32}.bcv", "_bcv/later-format"]
    for key in foreign:
        box.store.put(key, b"")
    box.delete("app.db")
    box.cleanup(0)
    assert box.files() == sorted([*foreign, "bcv_kv.bcv", "manifest.bcv"])


def test_nothing_is_removed_from_a_container_whose_manifest_was_rolled_back(box, source):
    old = box.store.get("manifest.bcv").data
    box.upload(source, "app.db", replace=True)
    box.cleanup(0)
    box.store.put("manifest.bcv", old)
    before = objects(box)
    with pytest.raises(bcv.DamagedError, match="nothing was removed"):
        box.cleanup(0)
    assert objects(box) == before


@pytest.mark.parametrize("grace", [-1, float("nan"), "1h", None, True])
def test_a_grace_period_that_is_no_duration_is_refused(box, grace):
    with pytest.raises(bcv.InputError, match="grace period"):
        box.cleanup(grace)


def test_a_long_cleanup_is_interrupted_beside_an_upload_and_the_next_run_finishes(box, source, tmp_path):
    add_to_delete_list(box, [(block_id, JULIAN_EPOCH_MS) for block_id in add_orphans(box, 1000)])
    add_orphans(box, 1000)
    other = make_database(tmp_path / "other.db", 300)
    expected, tap, deletions = (
        {"app.db": query_file(source), "other.db": query_file(other)},
        Tap(box),
        itertools.count(),
    )

    def disturb(call):
        if call.verb == "delete" and is_block(call.key):
            if (number := next(deletions)) == 300:
                box.upload(other)
                assert contents(box) == expected
            elif number == 900:
                raise KeyboardInterrupt

    tap.before = disturb
    with pytest.raises(KeyboardInterrupt):
        tap.box.cleanup(0)
    assert contents(box) == expected
    assert 1000 < box.cleanup(0).blocks < 2000
    assert (stored_blocks(box), box.manifest().delete_list(), contents(box)) == (used_blocks(box), [], expected)


def test_two_cleanups_at_once_both_finish(box, source):
    box.upload(source, "app.db", replace=True)
    add_orphans(box, 3)
    tap = Tap(box)
    tap.once("after", writes_manifest, lambda: box.cleanup(0))
    tap.box.cleanup(0)
    assert (stored_blocks(box), box.manifest().delete_list()) == (used_blocks(box), [])
    assert contents(box) == {"app.db": query_file(source)}


def test_cleanup_spares_the_blocks_of_a_container_that_was_made_anew_under_it(box, source):
    tap = Tap(box)
    tap.once("before", lambda call: call.verb == "list", lambda: (box.create(32768, 24), box.upload(source)))
    tap.box.cleanup(0)
    assert contents(box) == {"source.db": query_file(source)}


@pytest.mark.parametrize("moment", ["once it has listed", "as soon as the manifest is empty"])
def test_a_create_with_another_id_size_leaves_the_old_blocks_their_grace(box, source, moment):
    tap = Tap(box)
    if moment == "once it has listed":
        with in_the_past(box, DAY):
            add_orphans(box, 1)
        tap.once("after", lambda call: call.verb == "list", lambda: box.create(32768, 24))
        tap.box.cleanup()
    else:
        tap.once("after", writes_manifest, box.cleanup)
        tap.box.create(32768, 24)
    assert query_stored(box, at=1) == query_file(source)
    with in_the_past(box, 7200):
        pass
    box.cleanup()
    assert stored_blocks(box) == set()


def test_a_create_over_a_damaged_manifest_leaves_the_old_blocks_their_grace(box, source):
    expected = query_file(source)
    with in_the_past(box, DAY):
        change(source)
        box.upload(source, "app.db", replace=True)
    Path(str(box), "manifest.bcv").write_bytes(b"damaged")
    box.create(32768)
    assert box.cleanup().blocks == 0
    assert query_stored(box, at=1) == expected


def test_stats_add_up(box, source):
    size = box.databases()[0].blocks * 32768
    with in_the_past(box, 7200):
        box.upload(source, "app.db", replace=True)
    box.upload(source, "app.db", replace=True)
    box.copy("app.db", "copy.db")
    side = sum(entry.size for entry in box.store.list()) - 3 * size
    box.store.put("notes.txt", b"not ours")
    assert box.stats() == bcv.ContainerStats(
        block_size=32768,
        name_bytes=16,
        databases=2,
        database_bytes=2 * size,
        live_bytes=size,
        shared_bytes=size,
        unused_bytes=2 * size,
        reclaimable_bytes=size,
        side_bytes=side,
    )
    assert box.stats(older_than=0).reclaimable_bytes == box.cleanup(0).bytes == 2 * size
