from contextlib import closing

import pytest

import bcv
from tests.blobs.support import chunk_keys, content, sha256

DATA = content(3)
MIDDLE = DATA[1000:2000]


def edit_catalogue(box, sql):
    with closing(bcv.connect(box, name="blobs-default.db")) as db:
        db.execute(sql).fetchall()


@pytest.mark.parametrize("damage", [None, MIDDLE[:-1], bytes(1000)], ids=["missing", "short", "changed"])
def test_a_damaged_chunk_is_reported_and_saving_again_heals_it(either_box, client, damage):
    store = client(either_box)
    artifact, sound = store.put(DATA), store.save(b"sound")
    (key,) = chunk_keys(either_box, MIDDLE)
    either_box.store.put(key, damage) if damage else either_box.store.delete(key)
    with pytest.raises(bcv.DamagedError, match=key):
        store.load(artifact.id)
    with pytest.raises(bcv.DamagedError) as caught:
        store.verify()
    assert [key in line and artifact.sha256 in line for line in caught.value.problems] == [True]
    assert store.verify(sound.sha256).bytes == 5
    assert store.repair().damaged == (artifact.sha256,)
    assert client(either_box).save(DATA).already_exists
    store.gc(True, older_than=0)
    assert (store.load(artifact.id), store.verify().chunks, len(chunk_keys(either_box))) == (DATA, 4, 4)


def test_gc_keeps_a_spare_copy_until_repair_has_healed_from_it(folder_box, client):
    store = client(folder_box)
    store.delete(store.save(DATA).sha256)
    spare = chunk_keys(folder_box, MIDDLE)
    store.save(DATA)
    (used,) = set(chunk_keys(folder_box, MIDDLE)) - set(spare)
    folder_box.store.put(used, b"rot")
    report = store.gc(True, older_than=0)
    assert (report.chunks, report.remaining) == (2, 1)
    report = store.repair()
    assert (report.chunks, report.healed, report.damaged) == (3, 1, ())
    assert store.gc(True, older_than=0).chunks == 2
    assert store.load(sha256(DATA)) == DATA


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM artifact",
        "INSERT INTO garbage SELECT sha256, upload, size, 0, 0 FROM chunk",
        "INSERT INTO piece VALUES(99, 0, 1)",
        "INSERT INTO chunk VALUES(99, 'ab', 'cd', 1)",
    ],
)
def test_repair_mends_the_catalogue_and_keeps_the_content(folder_box, client, sql):
    store = client(folder_box)
    store.put(DATA, tags=["a"])
    edit_catalogue(folder_box, sql)
    with pytest.raises(bcv.DamagedError, match="catalogue"):
        store.verify()
    assert store.repair().records_fixed
    store.gc(True, older_than=0)
    assert (store.verify().blobs, store.load(sha256(DATA))) == (1, DATA)


@pytest.mark.parametrize("sql", ["DELETE FROM piece WHERE position = 1", "DELETE FROM blob"])
def test_a_lost_record_is_damage_and_its_chunks_are_kept(folder_box, client, sql):
    store = client(folder_box)
    artifact = store.put(DATA)
    edit_catalogue(folder_box, sql)
    with pytest.raises(bcv.DamagedError):
        store.load(artifact.id)
    assert store.repair().damaged == (artifact.sha256,)
    assert store.gc(True, older_than=0).chunks == 0
    store.save(DATA)
    assert (store.verify().blobs, store.load(artifact.id)) == (1, DATA)


def test_verify_checks_the_order_of_the_chunks(folder_box, client):
    store = client(folder_box)
    store.save(DATA)
    edit_catalogue(folder_box, "UPDATE piece SET position = -1 WHERE position = 2")
    with pytest.raises(bcv.DamagedError, match="do not make up"):
        store.verify()


def test_a_blob_that_is_deleted_during_verify_or_a_read_is_not_damage(folder_box, client):
    store, other = client(folder_box, requests=1), client(folder_box)
    reader = store.open(store.save(DATA).sha256)

    def delete(*_):
        if other.list():
            other.delete(sha256(DATA))
            other.gc(older_than=0)

    store.verify(progress=delete)
    with pytest.raises(bcv.NotFoundError):
        reader.read()


@pytest.mark.parametrize(
    ("sql", "message"), [("PRAGMA user_version = 2", "format 2"), ("PRAGMA application_id = 0", "not a blob store")]
)
def test_a_newer_format_or_a_foreign_database_is_left_alone(folder_box, client, sql, message):
    store = client(folder_box)
    store.save(DATA)
    edit_catalogue(folder_box, sql)
    before = folder_box.files()
    for call in (store.list, store.destroy, lambda: store.save(b"x"), lambda: store.gc(True, older_than=0)):
        with pytest.raises(bcv.InputError, match=message):
            call()
    assert folder_box.files() == before
