"""A block whose PUT is repeated goes under a new id."""

import threading

import pytest

from tests.support.databases import change, contents, make_container, query_file, stored_blocks, used_blocks
from tests.support.faults import Tap, drop_connection, is_block, skip_backoff


def puts_block(call):
    return call.verb == "put" and is_block(call.key)


@pytest.mark.parametrize("name_bytes", [16, 24])
def test_two_overlapping_cleanups_cannot_take_a_resent_block(tmp_path, monkeypatch, name_bytes):
    skip_backoff(monkeypatch)
    box = make_container(tmp_path, 200, names=(), name_bytes=name_bytes)
    writer, slow = Tap(box, requests=1), Tap(box)
    about_to_delete, uploaded = threading.Event(), threading.Event()
    slow.once("before", lambda call: call.verb == "delete", lambda: (about_to_delete.set(), uploaded.wait(60)))
    slow_cleanup = threading.Thread(target=slow.box.cleanup, args=(0,))

    def clean_up_twice_and_lose_the_reply():
        slow_cleanup.start()
        assert about_to_delete.wait(60)
        assert box.cleanup(0).blocks == 1
        drop_connection()

    writer.once("after", puts_block, clean_up_twice_and_lose_the_reply)
    try:
        writer.box.upload(tmp_path / "source.db", "app.db")
    finally:
        uploaded.set()
        slow_cleanup.join()
    assert contents(box) == {"app.db": query_file(tmp_path / "source.db")}


def test_positions_that_share_a_resent_block_all_get_its_new_id(tmp_path, monkeypatch):
    skip_backoff(monkeypatch)
    box = make_container(tmp_path, 10, names=(), name_bytes=24)
    source = tmp_path / "source.db"
    answer = change(source, "PRAGMA secure_delete=ON; CREATE TABLE z AS SELECT zeroblob(400000); DROP TABLE z")
    tap, seen = Tap(box), set()

    def drop_first_of_each_content(call):
        if puts_block(call) and call.key[:32] not in seen:
            seen.add(call.key[:32])
            drop_connection()

    tap.before = drop_first_of_each_content
    stored = tap.box.upload(source, "app.db")
    assert contents(box) == {"app.db": answer}
    assert stored_blocks(box) == used_blocks(box) and len(seen) < stored.blocks
    assert len(set(tap.blocks("put"))) == len(tap.blocks("put")) == 2 * len(seen)
