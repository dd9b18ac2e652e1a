"""What table and column limits need to know of a database's schema. All names are folded."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import apsw

from bcv.spaces._names import fold
from bcv.spaces._sql_text import Token, list_at, names_in, tokenize

_HIDDEN, _GENERATED = 1, (2, 3)


@dataclass
class Table:
    kind: str
    """table, view, virtual or shadow."""
    definition: list[Token]
    columns: list[str] = field(default_factory=list)
    sources: dict[str, set[str]] = field(default_factory=dict)
    """For each generated column, the others that its definition names."""
    rowid: str = "rowid"
    """The column that is the rowid, if there is one."""


@dataclass
class Schema:
    version: int
    tables: dict[str, Table]
    triggers: dict[str, list[Token]]


def read_schema(version: int, rows: Callable[..., list[Any]]) -> Schema:
    definitions = rows("SELECT type, name, sql FROM sqlite_schema WHERE type != 'index'")
    triggers = {fold(name): list(tokenize(sql)) for kind, name, sql in definitions if kind == "trigger"}
    texts = {fold(name): sql for kind, name, sql in definitions if kind != "trigger"}
    tables = {}
    for name, kind, has_no_rowid in rows("SELECT name, type, wr FROM pragma_table_list WHERE schema = 'main'"):
        table = tables[fold(name)] = Table(kind, list(tokenize(texts.get(fold(name), ""))))
        try:
            columns = rows("SELECT name, type, pk, hidden FROM pragma_table_xinfo(?)", name)
        except apsw.SQLError:
            # A view of a table that has been dropped. No statement can use it either.
            continue
        table.columns = [fold(column) for column, _, _, hidden in columns if hidden != _HIDDEN]
        table.sources = {
            fold(column): _sources(table, fold(column)) for column, _, _, hidden in columns if hidden in _GENERATED
        }
        keys = [(fold(column), fold(declared)) for column, declared, in_key, _ in columns if in_key]
        if len(keys) == 1 and keys[0][1] == "integer" and not has_no_rowid:
            table.rowid = keys[0][0]
    return Schema(version, tables, triggers)


def _sources(table: Table, column: str) -> set[str]:
    items = list_at(table.definition, table.definition.index(Token("(", None)))
    named = next((names_in(item) for item in items if item and item[0].name == column), set(table.columns))
    return named.intersection(table.columns) - {column}
