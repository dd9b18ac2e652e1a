"""Writers that race each other or cleanup, and writers whose replies are lost."""

import shutil
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

import bcv
from bcv import _operations
from bcv._manifest import require_layout
from bcv._objects import read_head
from tests.support.databases import (
    change,
    contents,
    draft_change,
    make_container,
    make_database,
    query_file,
    query_stored,
    stored_blocks,
    upload_change,
    used_blocks,
)
from tests.support.faults import Tap, drop_connection, refuse, skip_backoff, writes_manifest


@pytest.fixture
def box(tmp_path, monkeypatch):
    skip_backoff(monkeypatch)
    return make_container(tmp_path, 500, name_bytes=24)


@pytest.fixture
def source(box, tmp_path):
    return tmp_path / "source.db"


@pytest.fixture
def other(tmp_path):
    return make_database(tmp_path / "other.db", 300)


def overtaken_by(box, rival):
    """A view of the container in which `rival` runs just before the first write of the manifest."""
    tap = Tap(box)
    tap.once("before", writes_manifest, rival)
    return tap


def losing_the_reply(box, meanwhile=lambda: None):
    tap = Tap(box)
    tap.once("after", writes_manifest, lambda: (meanwhile(), drop_connection()))
    return tap


def test_writers_of_different_databases_both_succeed_and_send_their_blocks_once(box, source, other):
    tap = overtaken_by(box, lambda: box.upload(source, "theirs.db"))
    info = tap.box.upload(other, "ours.db")
    first = query_file(source)
    assert contents(box) == {"app.db": first, "theirs.db": first, "ours.db": query_file(other)}
    assert (info.id, len(tap.blocks("put"))) == (3, info.blocks)
    assert sum(key.startswith("_bcv/history/") for key in box.files()) == 3


def test_many_writers_beside_a_cleanup_with_no_grace_lose_nothing(tmp_path):
    box = make_container(tmp_path, 200, name_bytes=24, names=())

    def write(name):
        path, own = shutil.copy(tmp_path / "source.db", tmp_path / name), bcv.Container(str(box))
        for version in range(1, 9):
            expected = change(path, "UPDATE t SET k = abs(random() % 999) WHERE id = 1")
            assert own.upload(path, replace=True).version == version
            assert query_stored(own, name) == expected
        return name, expected

    with ThreadPoolExecutor(4) as pool:
        writers = [pool.submit(write, name) for name in "abcd"]
        while not all(writer.done() for writer in writers):
            box.cleanup(0)
            wait(writers, timeout=0.1)
    assert contents(box) == dict(writer.result() for writer in writers)
    box.cleanup(0)
    assert stored_blocks(box) == used_blocks(box)


def test_of_two_uploads_to_one_new_name_the_second_is_refused(box, source, other):
    tap = overtaken_by(box, lambda: box.upload(source, "new.db"))
    with pytest.raises(bcv.ExistsError, match=r"'new\.db'"):
        tap.box.upload(other, "new.db")
    assert query_stored(box, "new.db") == query_file(source)


@pytest.mark.parametrize("rival", ["change", "replace", "delete"])
def test_a_change_to_a_database_that_has_moved_on_is_a_conflict(box, source, other, rival):
    change(source)
    draft, base = draft_change(box, source)
    {
        "change": lambda: upload_change(box, other),
        "replace": lambda: box.upload(other, "app.db", replace=True),
        "delete": lambda: box.delete("app.db"),
    }[rival]()
    with pytest.raises(bcv.ConflictError, match=r"'app\.db'.*another client"):
        draft.publish(base=base)
    assert contents(box) == ({} if rival == "delete" else {"app.db": query_file(other)})
    assert [revision.version for revision in box.history("app.db")] == ([1] if rival == "delete" else [1, 2])


def test_blocks_that_cleanup_took_from_an_upload_are_sent_again_under_new_ids(box, other):
    taken = set()

    def clean_up():
        taken.update(stored_blocks(box) - used_blocks(box))
        assert box.cleanup(0).orphans == len(taken) > 0

    overtaken_by(box, clean_up).box.upload(other)
    assert contents(box)["other.db"] == query_file(other)
    assert not taken & used_blocks(box)


def test_a_large_upload_finds_the_blocks_that_it_lost_with_one_listing(tmp_path):
    box = make_container(tmp_path, 200, block_size=512, names=())
    tap = overtaken_by(box, lambda: box.cleanup(0))
    tap.box.upload(tmp_path / "source.db", "app.db")
    assert (tap.blocks("get"), tap.keys("list")) == ([], [""])
    assert contents(box) == {"app.db": query_file(tmp_path / "source.db")}


def test_an_upload_does_not_use_blocks_that_cleanup_has_listed_but_not_yet_deleted(box, source):
    expected = change(source)
    draft, base = draft_change(box, source)
    cleaner = Tap(box)
    cleaner.once("after", writes_manifest, lambda: draft.publish(base=base))
    assert cleaner.box.cleanup(0).orphans > 0
    assert contents(box) == {"app.db": expected}


def test_cleanup_spares_orphans_that_an_upload_claims_first(box, source):
    expected = change(source)
    draft, base = draft_change(box, source)
    assert overtaken_by(box, lambda: draft.publish(base=base)).box.cleanup(0).orphans == 0
    assert contents(box) == {"app.db": expected}


@pytest.mark.parametrize("cleaned", [False, True])
def test_shared_blocks_that_left_use_meanwhile_are_sent_again(box, source, cleaned):
    retired = used_blocks(box)
    overtaken_by(box, lambda: (box.delete("app.db"), cleaned and box.cleanup(0))).box.upload(source, "twin.db")
    assert not retired & used_blocks(box)
    box.cleanup(0)
    assert contents(box) == {"twin.db": query_file(source)}


def test_a_copy_whose_source_is_replaced_meanwhile_is_of_the_version_that_it_saw(box, source, other):
    overtaken_by(box, lambda: box.upload(other, "app.db", replace=True)).box.copy("app.db", "copy.db")
    box.cleanup(0)
    assert contents(box) == {"app.db": query_file(other), "copy.db": query_file(source)}


def test_a_copy_whose_source_is_cleaned_up_meanwhile_fails_and_leaves_no_holes(box):
    with pytest.raises(bcv.ExpiredError):
        overtaken_by(box, lambda: (box.delete("app.db"), box.cleanup(0))).box.copy("app.db", "copy.db")
    assert contents(box) == {}


def test_an_upload_is_refused_if_the_container_is_made_anew_with_other_sizes(box, other):
    with pytest.raises(bcv.ConflictError, match="created anew"):
        overtaken_by(box, lambda: box.create(4096)).box.upload(other)
    assert contents(box) == {}


def test_deleting_one_version_spares_a_newer_one(box, other):
    head = read_head(box.store)
    upload_change(box, other)
    with pytest.raises(bcv.ConflictError):
        _operations.delete(box.store, head, "app.db", only=require_layout(head.manifest, "app.db"))
    assert contents(box) == {"app.db": query_file(other)}


def test_a_writer_that_always_loses_gives_up(box, monkeypatch):
    monkeypatch.setattr("bcv._commit._MOST_RACES", 4)
    tap = Tap(box)
    tap.before = lambda call: writes_manifest(call) and box.copy("app.db", "theirs.db")
    with pytest.raises(bcv.BusyError, match="try again"):
        tap.box.copy("app.db", "ours.db")
    assert contents(box).keys() == {"app.db", "theirs.db"}


@pytest.mark.parametrize(
    "meanwhile", ["nothing", "another database", "built on", "built on and cleaned up", "replaced"]
)
def test_an_upload_whose_reply_is_lost_succeeds_once(box, source, other, meanwhile):
    expected = change(source)

    def build_on():
        change(source)
        upload_change(box, source)

    tap = losing_the_reply(
        box,
        {
            "nothing": lambda: None,
            "another database": lambda: box.upload(other),
            "built on": build_on,
            "built on and cleaned up": lambda: (build_on(), box.cleanup(0)),
            "replaced": lambda: box.upload(other, "app.db", replace=True),
        }[meanwhile],
    )
    assert upload_change(tap.box, source).version == 2
    assert box.history("app.db")[-1].version == (2 if meanwhile in ("nothing", "another database") else 3)
    assert contents(box)["app.db"] == query_file(other if meanwhile == "replaced" else source)
    if "cleaned" not in meanwhile:
        assert query_stored(box, at=2) == expected


@pytest.mark.parametrize("operation", ["upload", "copy"])
@pytest.mark.parametrize("then", ["deleted", "replaced"])
def test_a_lost_reply_does_not_undo_what_another_client_did_next(box, other, tmp_path, operation, then):
    newer = make_database(tmp_path / "newer.db", 7)
    meanwhile = {"deleted": lambda: box.delete("new.db"), "replaced": lambda: box.upload(newer, "new.db", True)}[then]
    ours = losing_the_reply(box, meanwhile).box
    info = ours.upload(other, "new.db", replace=True) if operation == "upload" else ours.copy("app.db", "new.db")
    assert info.version == 1
    assert contents(box).get("new.db") == (query_file(newer) if then == "replaced" else None)


def test_a_delete_whose_reply_is_lost_spares_the_next_database_of_that_name(box, other):
    losing_the_reply(box, lambda: box.upload(other, "app.db")).box.delete("app.db")
    assert contents(box) == {"app.db": query_file(other)}


def test_a_create_whose_reply_is_lost_empties_the_container_once(box, other):
    losing_the_reply(box, lambda: box.upload(other)).box.create(32768)
    assert contents(box) == {"other.db": query_file(other)}


def test_a_create_that_loses_a_race_still_empties_the_container(box, other):
    overtaken_by(box, lambda: box.upload(other)).box.create(32768, 24)
    assert contents(box) == {}
    assert query_stored(box, "other.db", at=1) == query_file(other)


@pytest.mark.parametrize("later_attempts", [drop_connection, refuse])
def test_an_upload_that_landed_succeeds_even_if_every_resend_fails(box, other, later_attempts):
    tap = losing_the_reply(box, lambda: setattr(tap, "before", lambda c: writes_manifest(c) and later_attempts()))
    assert tap.box.upload(other).version == 1
    assert query_stored(box, "other.db") == query_file(other)


def test_an_outcome_that_cannot_be_found_out_is_not_called_a_conflict(box, source, other):
    def build_on_and_clean_up():
        upload_change(box, other)
        box.cleanup(0)

    change(source)
    tap = losing_the_reply(box, build_on_and_clean_up)
    tap.before = lambda call: call.verb == "list" and drop_connection()
    with pytest.raises(bcv.UnavailableError):
        upload_change(tap.box, source)


@pytest.mark.parametrize("when", ["before", "after"])
def test_an_attempt_can_be_judged_after_a_crash(box, source, other, when):
    def crash():
        raise SystemExit

    change(source)
    tap, attempts = Tap(box), []
    tap.once(when, writes_manifest, crash)
    draft, base = draft_change(tap.box, source)
    with pytest.raises(SystemExit):
        draft.publish(base=base, on_attempt=attempts.append)
    draft._wait_for_side_work()
    for step in (lambda: None, lambda: upload_change(box, other), lambda: box.cleanup(0)):
        step()
        assert attempts[-1].landed(box.store, box.manifest()) == (when == "after")


def test_side_objects_that_cannot_be_written_do_not_fail_an_upload(box, other, caplog):
    tap = Tap(box)
    tap.before = lambda call: call.key.startswith("_bcv/") and refuse()
    tap.box.upload(other)
    assert query_stored(box, "other.db") == query_file(other)
    assert "could not store the hints" in caplog.text and "could not record the history" in caplog.text
