"""docs/sql.md stays true."""

import re
from pathlib import Path

from tests.support.databases import query_stored

MANUAL = (Path(__file__).parents[2] / "docs" / "sql.md").read_text(encoding="utf-8")


def test_the_examples_run_and_every_column_and_counter_is_described(box, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    try:
        exec("\n".join(re.findall(r"```python\n(.*?)```", MANUAL, re.DOTALL)), names)
        db = names["db"]
        tables = db.execute("SELECT name FROM pragma_module_list WHERE name GLOB 'bcv_*'").get
        columns = [row[1] for table in tables for row in db.pragma("table_info", table)]
        for word in (*tables, *columns, *db.execute("SELECT name FROM bcv_stat").get):
            assert re.search(rf"`{word}[`(]", MANUAL), word
    finally:
        names["vfs"].close()
    assert (names["unsent"], names["is_mine"]) == ([], True)
    assert query_stored(box, sql="SELECT count(*) FROM runs") == 1
