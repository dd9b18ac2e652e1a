import math
import sys

import pytest

import bcv
from bcv.blobs import LimitError
from tests.blobs.support import chunk_keys, content, sha256


@pytest.fixture
def store(folder_box, client):
    return client(folder_box)


def test_artifacts_are_found_by_each_detail(either_box, client, tmp_path):
    store, other, odd = client(either_box), client(either_box), "it's 100%_\0 é"
    (tmp_path / "report.pdf").write_bytes(b"one")
    first = store.put(str(tmp_path / "report.pdf"), created_by="ann", tags=["q1", odd], links="task:1")
    with store.artifact_writer(filename=odd, metadata={odd: odd, "k": "v"}, tags=["q1"]) as file:
        file.write(b"two")
    second = file.result
    assert (first.content_type, second.content_type) == ("application/pdf", "application/octet-stream")
    for filters, expected in [
        ({}, [first, second]),
        ({"filename": "report.pdf"}, [first]),
        ({"prefix": "it's 100%_\0 "}, [second]),
        ({"prefix": "%"}, []),
        ({"prefix": ""}, [first, second]),
        ({"content_type": "application/pdf"}, [first]),
        ({"created_by": "ann"}, [first]),
        ({"tag": "q1"}, [first, second]),
        ({"tag": odd}, [first]),
        ({"link": "task:1"}, [first]),
        ({"metadata": {odd: odd, "k": "v"}, "tag": "q1"}, [second]),
        ({"metadata": {odd: odd, "k": "w"}}, []),
        ({"sha256": sha256(b"two")}, [second]),
    ]:
        assert other.artifacts(**filters) == expected, filters
    assert other.load(second.id) == b"two"


def test_details_change_and_a_change_of_nothing_writes_nothing(store, folder_box):
    made = store.put(b"x", metadata={"keep": "1", "drop": "2"}, tags=["a"], links=["e"])
    store.update(made.id, filename="new", metadata={"drop": None, "add": "3"})
    store.tag(made.id, "b", "c")
    store.untag(made.id, "a")
    store.link(made.id, "f")
    now = store.unlink(made.id, "e")
    assert (now.filename, now.metadata, now.tags, now.links) == ("new", {"keep": "1", "add": "3"}, ("b", "c"), ("f",))
    assert now.created == made.created < now.modified
    before = folder_box.databases()
    assert store.tag(made.id, "b") == store.untag(made.id, "z") == store.update(made.id, metadata={"keep": "1"}) == now
    with pytest.raises(bcv.NotFoundError, match="no artifact"):
        store.tag("unknown", "b")
    assert folder_box.databases() == before
    assert store.verify().blobs == 1


def test_content_stays_until_its_save_and_all_its_artifacts_are_gone(store, folder_box):
    data = content(2)
    first, second = store.put(data), store.put(data)
    with pytest.raises(bcv.BusyError, match=first.id):
        store.delete(first.sha256)
    assert store.save(data).already_exists
    store.delete(first.sha256)
    store.delete_artifact(first.id)
    assert store.gc(True, older_than=0).chunks == 0
    assert store.load(second.id) == data
    store.save(data)
    store.delete_artifact(second.id)
    assert store.gc(True, older_than=0).chunks == 0
    assert store.load(first.sha256) == data
    store.delete(first.sha256)
    assert store.gc(older_than=0).chunks == 2
    assert not chunk_keys(folder_box)


def test_the_count_limit_holds_against_a_rival(folder_box, client):
    store = client(folder_box, max_artifacts=1)
    slow = store.artifact_writer()
    slow.write(b"slow")
    quick = client(folder_box).put(b"quick")
    for call in (slow.close, lambda: store.put(b"late")):
        with pytest.raises(LimitError, match="1 artifacts"):
            call()
    assert (store.artifacts(), store.list()) == ([quick], [quick.sha256])


def test_similar_ranks_by_cosine_within_a_model(store):
    east, between, north = (store.put(b"", embedding=v, embedding_model="m") for v in ([2, 0], [1, 1], [0, 5]))
    foreign = store.put(b"", embedding=[1, 0.1], embedding_model="other")
    store.put(b"", embedding=[1, 0, 0], embedding_model="m")
    assert store.similar(east.id) == [(between, pytest.approx(math.sqrt(0.5))), (north, pytest.approx(0))]
    assert [match.artifact for match in store.similar([1, 0], 2)] == [east, foreign]
    assert [match.artifact for match in store.similar([1, 0], 2, model="m")] == [east, between]
    with pytest.raises(bcv.InputError, match="4 dimensions"):
        store.similar([1, 2, 3, 4])
    assert store.embedding(east.id) == [2, 0]
    assert store.set_embedding(east.id, None).dimensions == 0
    with pytest.raises(bcv.InputError, match="no embedding"):
        store.similar(east.id)


def test_only_similar_needs_the_extension(store, monkeypatch):
    monkeypatch.setitem(sys.modules, "sqlite_vec", None)
    made = store.put(b"", embedding=[1, 2])
    with pytest.raises(bcv.InputError, match=r"blockcachevfs\[blobs\]"):
        store.similar(made.id)


def test_bad_details_are_refused_before_anything_is_sent(store):
    vectors = [[], [0, 0], [math.nan], [math.inf], [1e39], ["1"], b"abcd", 1]
    details = [{"tags": [""]}, {"links": [1]}, {"tags": 1}, {"metadata": {"k": 1}}, {"filename": "\udc80"}]
    for options in details + [{"embedding": vector} for vector in vectors]:
        with pytest.raises(bcv.InputError):
            store.put(b"x", **options)
    assert not store.exists()
