"""The main job, start to finish, in a temporary folder: python examples/tour.py [DATABASE]

The container here is a folder. Give bcv.Container an s3://, gs:// or az:// URL and nothing else changes.
"""

import sys
import tempfile
from contextlib import closing
from pathlib import Path

import apsw

import bcv


def make_sample(path: Path) -> Path:
    with closing(apsw.Connection(str(path))) as db:
        db.execute("""
            CREATE TABLE reading(id INTEGER PRIMARY KEY, sensor INTEGER, raw TEXT);
            WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 50000)
            INSERT INTO reading SELECT i, i % 97, hex(randomblob(100)) FROM n;
        """)
    return path


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def tour(folder: Path, source: Path) -> None:
    box = bcv.Container(folder / "container")
    box.create(block_size=128 << 10)
    stored = box.upload(source, "app.db")
    print(f"1. Uploaded a copy of {source.name} as {stored.blocks} blocks.")

    with bcv.VFS(folder / "first", name="first") as first, bcv.VFS(folder / "second", name="second") as second:
        first.attach(box, alias="prod")
        second.attach(box, alias="prod")
        db = apsw.Connection("/prod/app.db", vfs="first")
        other = apsw.Connection("/prod/app.db", vfs="second")

        tables = [name for (name,) in db.execute("SELECT name FROM sqlite_schema WHERE type='table' AND rootpage > 0")]
        query = f"SELECT * FROM {quoted(tables[0]) if tables else 'sqlite_schema'} LIMIT 1"
        print(f"2. From an empty cache: {query} -> {ascii(db.execute(query).fetchone())[:60]}")
        fetched, blocks = db.execute("SELECT ncache, nblock FROM bcv_database").get
        print(f"   That fetched {fetched} of its {blocks} blocks.")

        notes = "tour_note"
        while db.execute("SELECT count(*) FROM sqlite_schema WHERE name = ? COLLATE NOCASE", (notes,)).get:
            notes += "_"
        db.execute(f"CREATE TABLE {notes}(text); INSERT INTO {notes} VALUES('hello from the first client')")
        db.execute("PRAGMA bcv_upload")
        print(f"3. Added the table {notes} and uploaded: that is version {box.databases()[0].version}.")

        print(f"4. Before it polls, does a second client see the table? {other.table_exists('main', notes)}.")
        other.execute("PRAGMA bcv_poll")
        print(f"5. After a poll it reads: {other.execute(f'SELECT text FROM {notes}').get!r}")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        try:
            tour(Path(folder), Path(sys.argv[1]) if sys.argv[1:] else make_sample(Path(folder, "sample.db")))
        except (bcv.Error, apsw.Error) as error:
            sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
