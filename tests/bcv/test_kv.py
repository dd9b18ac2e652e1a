import pytest

import bcv
from bcv._kv import KeyValues
from tests.support.faults import Tap, drop_connection, skip_backoff


@pytest.fixture
def box(tmp_path, monkeypatch):
    skip_backoff(monkeypatch)
    box = bcv.Container(tmp_path / "store")
    box.create()
    return box


def write(box, **values):
    snapshot = KeyValues.read(box.store)
    for name, value in values.items():
        snapshot.set(name, value)
    snapshot.write()


def rows(box):
    return dict(KeyValues.read(box.store).db.execute("SELECT k, v FROM kv"))


def test_values_keep_their_types(box):
    values = {"i": 1, "f": 1.0, "t": "1", "b": b"1", "n": None}
    write(box, **values)
    assert repr(rows(box)) == repr(values)


@pytest.mark.parametrize("missing", [False, True])
def test_of_two_writers_of_one_snapshot_the_second_loses(box, missing):
    if missing:
        box.store.delete("bcv_kv.bcv")
    loser = KeyValues.read(box.store)
    write(box, lock="taken")
    loser.set("lock", "taken")
    with pytest.raises(bcv.ConflictError):
        loser.write()


def test_the_same_rows_never_give_the_same_bytes(box):
    seen = set()
    for _ in range(3):
        write(box, k=1)
        seen.add(box.store.get("bcv_kv.bcv").data)
    assert len(seen) == 3


def test_a_write_whose_reply_is_lost_is_recognised_after_others_have_written(box):
    tap = Tap(box)
    tap.once("after", lambda call: call.verb == "put", lambda: (write(box, k="theirs"), drop_connection()))
    write(tap.box, k="ours", more=1)
    assert rows(box) == {"k": "theirs", "more": 1}


def test_a_damaged_object_is_named(box):
    whole = box.store.get("bcv_kv.bcv").data
    for data in (b"text" * 999, whole[:200], whole.replace(b"kv", b"vk")):
        box.store.put("bcv_kv.bcv", data)
        with pytest.raises(bcv.DamagedError, match=r"bcv_kv\.bcv"):
            KeyValues.read(box.store)
