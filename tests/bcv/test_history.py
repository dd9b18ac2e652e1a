from datetime import UTC, datetime, timedelta, timezone

import pytest

import bcv
from tests.support.databases import (
    block_path,
    change,
    contents,
    make_container,
    query_file,
    query_stored,
    reference_container,
    upload_change,
    used_blocks,
)
from tests.support.faults import Tap, in_the_past, refuse, writes_manifest

HOUR = 3600


@pytest.fixture
def source(tmp_path):
    return tmp_path / "source.db"


@pytest.fixture
def answers():
    """By version."""
    return {}


@pytest.fixture
def box(tmp_path, source, answers):
    """Versions 1, 2 and 3 of app.db, from six, four and two hours ago."""
    with in_the_past(tmp_path / "store", 6 * HOUR):
        box = make_container(tmp_path, 1000)
        answers[1] = query_file(source)
    for version, hours in [(2, 4), (3, 2)]:
        with in_the_past(box, hours * HOUR):
            answers[version] = change(source, "UPDATE t SET body = body || 'x' WHERE id = 1000")
            upload_change(box, source)
    return box


def versions(box, name="app.db"):
    return [revision.version for revision in box.history(name)]


def without_side_objects(box):
    """Writes as the C tool does."""
    tap = Tap(box)
    tap.before = lambda call: call.verb == "put" and call.key.startswith("_bcv/") and refuse()
    return tap.box


def test_history_gives_each_versions_time_and_changed_bytes(box):
    now, size = datetime.now(UTC), box.databases()[0].blocks * 32768
    found = [
        (r.version, round((now - r.time) / timedelta(hours=1)), r.changed_bytes, r.current)
        for r in box.history("app.db")
    ]
    assert found == [(1, 6, size, False), (2, 4, 65536, False), (3, 2, 65536, True)]


def test_a_version_can_be_named_in_every_form(box, answers):
    moment = datetime.now(UTC) - timedelta(hours=3)
    local = moment.astimezone().replace(tzinfo=None)
    zoned = moment.astimezone(timezone(timedelta(hours=-9)))
    iso = [zoned.isoformat(), local.isoformat(" ", "minutes"), moment.strftime("%Y-%m-%dT%H:%M:%SZ")]
    for at in [2, "2", "v2", moment, local, zoned, *iso, "3h", "180m ago", "2h30m", box.history("app.db")[1].time]:
        assert query_stored(box, at=at) == answers[2], at
    for at, version in [(1, 1), ("5h", 1), (3, 3), ("10m", 3), ("2999-01-01", 3)]:
        assert query_stored(box, at=at) == answers[version], at


@pytest.mark.parametrize(("at", "cause"), [(0, "no version 0"), (4, "its newest is 3"), ("7h", "did not exist")])
def test_a_version_that_never_was_is_named(box, at, cause):
    with pytest.raises(bcv.NotFoundError, match=cause):
        box.restore("app.db", at)


def test_a_restore_in_place_is_a_new_version_that_can_be_undone(box, answers):
    retired = {block_id for block_id, _ in box.manifest().delete_list()}
    tap = Tap(box)
    info = tap.box.restore("app.db", 1)
    assert (info.id, info.version, query_stored(box)) == (2, 4, answers[1])
    assert len(tap.blocks("put")) == 2 and not retired & used_blocks(box)
    box.restore("app.db", 3)
    assert versions(box) == [1, 2, 3, 4, 5]
    box.cleanup(0)
    assert contents(box) == {"app.db": answers[3]}


def test_a_restore_under_a_new_name_leaves_the_original(box, answers):
    box.restore("app.db", "3h", target="then.db")
    assert (versions(box), versions(box, "then.db")) == ([1, 2, 3], [1])
    box.cleanup(0)
    assert contents(box) == {"app.db": answers[3], "then.db": answers[2]}


def test_a_restore_after_a_delete_hides_no_version(box, answers):
    with in_the_past(box, HOUR):
        box.delete("app.db")
    assert not any(revision.current for revision in box.history("app.db"))
    assert box.restore("app.db", "90m").version == 4
    assert [query_stored(box, at=version) for version in versions(box)] == [*answers.values(), answers[3]]
    with pytest.raises(bcv.NotFoundError, match="was deleted"):
        query_stored(box, at="30m")


def test_a_name_that_is_used_again_keeps_its_earlier_versions_by_time(box, source, answers):
    box.delete("app.db")
    newer = change(source)
    box.upload(source, "app.db")
    assert [query_stored(box, at=revision.time) for revision in box.history("app.db")] == [*answers.values(), newer]
    assert query_stored(box, at=1) == newer


@pytest.mark.parametrize(
    "sizes", [[(32768, 16)], [(4096, 16)], [(65536, 32)], [(32768, 24)], [(32768, 24), (32768, 16)]], ids=str
)
def test_a_clobbering_create_can_be_undone(box, answers, sizes):
    for block_size, name_bytes in sizes:
        box.create(block_size, name_bytes)
    box.cleanup(3 * HOUR - 1800)
    assert box.restore("app.db", 3).version == 4
    box.restore("app.db", 2, target="older.db")
    box.cleanup(0)
    assert contents(box) == {"app.db": answers[3], "older.db": answers[2]}


def test_cleanup_prunes_the_versions_that_it_invalidates_and_keeps_the_rest(box, answers):
    assert box.cleanup(3 * HOUR).versions == 1
    assert versions(box) == [2, 3]
    assert query_stored(box, at="3h") == answers[2]
    for at in (1, "5h"):
        with pytest.raises(bcv.ExpiredError, match="expired"):
            box.restore("app.db", at)
    box.delete("app.db")
    box.cleanup(0)
    with pytest.raises(bcv.NotFoundError, match="no history"):
        box.history("app.db")


def test_a_version_whose_blocks_another_tool_removed_has_expired(box):
    for block_id, _ in box.manifest().delete_list():
        block_path(box, block_id).unlink()
    with pytest.raises(bcv.ExpiredError, match="expired"):
        box.restore("app.db", 2)
    assert box.cleanup(5 * HOUR).versions == 1
    assert box.databases()[0].version == 3


def test_an_upload_that_failed_is_never_in_the_history(box, source, answers):
    tap = Tap(box)
    tap.once("before", writes_manifest, refuse)
    change(source)
    with pytest.raises(bcv.StoreError):
        upload_change(tap.box, source)
    assert (versions(box), query_stored(box, at="0s")) == ([1, 2, 3], answers[3])
    stored = change(source)
    upload_change(box, source)
    change(source)
    upload_change(box, source)
    assert (versions(box), query_stored(box, at=4)) == ([1, 2, 3, 4, 5], stored)
    assert box.cleanup(0).versions == 4


@pytest.mark.parametrize("then", ["nothing", "deleted", "replaced by us"])
def test_a_time_when_another_tool_may_have_written_is_not_guessed_at(box, source, answers, then):
    with in_the_past(box, HOUR):
        theirs = change(source)
        upload_change(without_side_objects(box), source)
    box.copy("app.db", "later.db")
    if then == "deleted":
        without_side_objects(box).delete("app.db")
    else:
        if then == "replaced by us":
            box.restore("app.db", 1)
        assert (box.history("app.db")[3].changed_bytes, query_stored(box, at=4)) == (None, theirs)
    with pytest.raises(bcv.ExpiredError, match="not known"):
        query_stored(box, at="30m")
    assert query_stored(box, at=3) == answers[3]


def test_of_the_attempts_of_one_upload_only_the_winner_counts_though_all_records_remain(box, source, answers):
    def rival_and_no_more_deletes():
        box.restore("app.db", 1)
        tap.before = lambda call: call.verb == "delete" and refuse()

    tap, ours = Tap(box), change(source)
    tap.once("before", writes_manifest, rival_and_no_more_deletes)
    tap.box.upload(source, "app.db", replace=True)
    assert sum(key.startswith("_bcv/history/") and "/2-4-" in key for key in box.files()) >= 2
    assert [query_stored(box, at=r.time) for r in box.history("app.db")] == [*answers.values(), answers[1], ours]


@pytest.mark.parametrize(
    "lose", [lambda box: box.delete("grown.db"), lambda box: box.copy("main.db", "grown.db"), lambda box: box.create()]
)
def test_what_the_c_tool_wrote_can_be_restored_after_we_remove_it(tmp_path, lose):
    box, sql = reference_container("ids16", tmp_path), "SELECT count(*), sum(qty) FROM item"
    lose(box)
    box.restore("grown.db", 2)
    box.cleanup(0)
    assert query_stored(box, "grown.db", sql) == (1350, 712329)


def test_a_damaged_record_is_refused_and_harms_nothing_else(box, answers):
    (key,) = [key for key in box.files() if "/1-2-" in key]
    data = box.store.get(key).data
    box.store.put(key, data[:-1] + bytes([data[-1] ^ 1]))
    box.store.put(f"{key}.tmp", b"not a record")
    with pytest.raises(bcv.DamagedError, match="history record"):
        box.restore("app.db", 2)
    assert (query_stored(box, at=1), query_stored(box)) == (answers[1], answers[3])
