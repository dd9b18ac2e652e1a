"""Runs SQL and prints its rows as they come, so that a result may be larger than memory."""

from __future__ import annotations

import itertools
import json
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apsw

from bcv.cli._output import Output

_ROWS_PER_TABLE = 500

Row = tuple[Any, ...]
Result = tuple[list[str], Iterator[Row]]


def print_results(db: apsw.Connection, script: str, out: Output) -> None:
    results = _results(db, script)
    if out.as_json:
        _print_json(results)
    elif out.on_terminal:
        for position, (columns, rows) in enumerate(_in_pages(results)):
            out.lines([""] if position else [])
            out.table(columns, [[_shown(value) for value in row] for row in rows])
    else:
        out.lines("|".join(map(plain_value, row)) for _, rows in results for row in rows)


def plain_value(value: apsw.SQLiteValue) -> str:
    return "" if value is None else apsw.format_sql_value(value) if isinstance(value, bytes) else str(value)


def _results(db: apsw.Connection, script: str) -> Iterator[Result]:
    """The column names and rows of each statement that gives any."""
    statement, columns = 0, []

    def begin(cursor: apsw.Cursor, _sql: str, _bindings: object) -> bool:
        nonlocal statement, columns
        statement, columns = statement + 1, [name for name, _ in cursor.get_description()]
        return True

    cursor = db.cursor()
    cursor.exec_trace = begin
    for _, rows in itertools.groupby(cursor.execute(script), key=lambda _: statement):
        yield columns, rows


def _in_pages(results: Iterable[Result]) -> Iterator[tuple[list[str], list[Row]]]:
    for columns, rows in results:
        while page := list(itertools.islice(rows, _ROWS_PER_TABLE)):
            yield columns, page


def _shown(value: apsw.SQLiteValue) -> object:
    if isinstance(value, bytes):
        return plain_value(value) if len(value) <= 32 else f"({len(value):,} bytes)"
    return value


def _print_json(results: Iterable[Result]) -> None:
    """One array of objects, whatever the number of statements. An error leaves it unclosed, so that it cannot parse."""
    separator = "["
    for columns, rows in results:
        keys = [json.dumps(name) for name in _distinct(columns)]
        for row in rows:
            members = ", ".join(f"{key}: {_json_value(value)}" for key, value in zip(keys, row, strict=True))
            sys.stdout.write(f"{separator}{{{members}}}")
            separator = ",\n "
    sys.stdout.write("[]\n" if separator == "[" else "]\n")


def _distinct(columns: Sequence[str]) -> list[str]:
    """A join often has two columns of one name, and a JSON reader would keep only the last."""
    names: dict[str, None] = {}
    for column in columns:
        numbered = (f"{column}:{number}" for number in itertools.count(1))
        names[next(name for name in itertools.chain([column], numbered) if name not in names)] = None
    return list(names)


def _json_value(value: apsw.SQLiteValue) -> str:
    if isinstance(value, float) and math.isinf(value):
        return "9e999" if value > 0 else "-9e999"
    return json.dumps(value.hex() if isinstance(value, bytes) else value)
