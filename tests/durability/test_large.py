import shutil
from contextlib import closing

import pytest

import bcv
from tests.durability.workload import client

MEBIBYTE = 1 << 20


def body(number):
    return number.to_bytes(8) * (MEBIBYTE // 8)


@pytest.mark.soak
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("gibibytes", [1, 4], ids=["past SQLite's lock page", "past 32-bit offsets"])
def test_a_large_database_is_written_restarted_uploaded_changed_and_read_cold(tmp_path, gibibytes):
    count = gibibytes * 1024 + 40
    bcv.Container(tmp_path / "store").create()
    try:
        with client(tmp_path, cache_size=64 * MEBIBYTE) as (_, db):
            db.execute("CREATE TABLE big(id INTEGER PRIMARY KEY, body BLOB)")
            for number in range(count):
                db.execute("INSERT INTO big VALUES(?, ?)", (number, body(number)))
        with client(tmp_path, cache_size=64 * MEBIBYTE) as (vfs, db):
            vfs.upload("box")
            db.execute("UPDATE big SET body = ? WHERE id = ?", (body(count), count - 1))
            vfs.upload("box")
        with client(tmp_path, "other", cache_size=64 * MEBIBYTE) as (_, db):
            assert db.pragma("page_count") * db.pragma("page_size") > gibibytes << 30
            with closing(db.execute("SELECT id, body FROM big")) as rows:
                right = sum(data == body(number + (number == count - 1)) for number, data in rows)
            assert right == count
            assert db.pragma("integrity_check") == "ok"
    finally:
        shutil.rmtree(tmp_path)
