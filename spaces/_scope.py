"""The table and column limits of a token, applied to one schema.

SQLite's authorizer reports most uses of a column. It does not report the columns of an INSERT, those that USING and
NATURAL compare, or a view that is read for no column, and is not relied on for RETURNING or `INSERT ... SELECT *`.
For these the text is read, and where it is ambiguous the statement is refused.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from bcv.spaces._schema import Schema
from bcv.spaces._sql_text import Token, list_at, names_in, syntax_at, table_at, tables_read, tokenize
from bcv.spaces._tokens import Grant

Use: TypeAlias = tuple[str, str | None]
"""A table, and one of its columns or none."""

_MOST_APPROVED = 32
_ROWID = frozenset({"rowid", "oid", "_rowid_"})
_SCHEMA_TABLES = frozenset({"sqlite_master", "sqlite_schema", "sqlite_temp_master", "sqlite_temp_schema"})


class Scope:
    def __init__(self, grant: Grant, schema: Schema) -> None:
        self.grant = grant
        self._schema = schema
        self.approved: set[str] = set()
        """Statements whose text has passed."""

    def is_of(self, grant: Grant, schema: Schema) -> bool:
        return grant is self.grant and schema is self._schema

    def objection(self, name: str, column: str | None) -> str | None:
        """Why the token may not use this table or column."""
        table = self._schema.tables.get(name)
        if table is None and name not in _SCHEMA_TABLES:
            # A common table expression, or a function such as json_each. What they read is reported on its own.
            return None
        if table and table.kind == "shadow":
            return self.objection(name.rpartition("_")[0], None)
        if not self.grant.allows(name):
            return f"the token does not cover the table {name}"
        if table and table.kind == "virtual":
            # MATCH, snippet() and the shadow tables each reach every column.
            return self._first_not_granted(name, table.columns)
        if column is None:
            # A column with an empty name is reported just as no column is.
            return self._first_not_granted(name, [""]) if table and "" in table.columns else None
        needed = [table.rowid if table and column in _ROWID and column not in table.columns else column]
        for each in needed:
            needed += [source for source in (table.sources.get(each, ()) if table else ()) if source not in needed]
        return self._first_not_granted(name, needed)

    def objection_to_whole(self, name: str) -> str | None:
        return self._first_objection(self._whole(name))

    def objection_to_text(self, sql: str, written: set[str], contexts: set[str]) -> str | None:
        """`written` are the tables that the statement itself changes, and `contexts` the triggers that it may fire."""
        if sql in self.approved:
            return None
        statement = list(tokenize(sql))
        texts = [statement, *(self._schema.triggers[name] for name in contexts & self._schema.triggers.keys())]
        views = {name: table.definition for name, table in self._schema.tables.items() if table.kind == "view"}
        uses: list[Use] = []
        for text in texts:
            for name in self._tables_in(text) & views.keys():
                uses.append((name, None))
                texts.append(views.pop(name))
        uses += [use for text in texts for finder in (self._joined, self._inserted) for use in finder(text)]
        objection = self._first_objection([*uses, *self._returned(statement, written)])
        if objection is None and len(self.approved) < _MOST_APPROVED:
            self.approved.add(sql)
        return objection

    def _first_not_granted(self, name: str, columns: Iterable[str]) -> str | None:
        refused = next((column for column in columns if not self.grant.allows(name, column)), None)
        return None if refused is None else f"the token does not cover the column {name}.{refused}"

    def _first_objection(self, uses: Iterable[Use]) -> str | None:
        return next(filter(None, (self.objection(*use) for use in dict.fromkeys(uses))), None)

    def _columns(self, name: str) -> list[str]:
        table = self._schema.tables.get(name)
        return table.columns if table else []

    def _whole(self, name: str) -> list[Use]:
        return [(name, None), *((name, column) for column in self._columns(name))]

    def _tables_in(self, text: Sequence[Token]) -> set[str]:
        return {name for name in tables_read(text) if name in self._schema.tables or name in _SCHEMA_TABLES}

    def _joined(self, text: Sequence[Token]) -> Iterator[Use]:
        is_natural = any(token.syntax == "natural" for token in text)
        lists = [list_at(text, at + 1) for at, token in enumerate(text) if token.syntax == "using"]
        compared = {name for items in lists for item in items for name in names_in(item)}
        for name in self._tables_in(text) if is_natural or lists else ():
            yield name, None
            yield from ((name, column) for column in self._columns(name) if is_natural or column in compared)

    def _inserted(self, text: Sequence[Token]) -> Iterator[Use]:
        name = None
        for at, token in enumerate(text):
            if token.syntax == "into":
                name, after = table_at(text, at + 1)
                if name is not None and syntax_at(text, after) == "(":
                    yield from ((name, column) for item in list_at(text, after) for column in names_in(item))
                elif name is not None and syntax_at(text, after) != "default":
                    yield from self._whole(name)
            elif name is None:
                continue
            elif token.name == "excluded" and syntax_at(text, at + 1) == ".":
                yield from ((name, column) for column in names_in(text[at + 2 : at + 3]))
            elif token.syntax == "*" and syntax_at(text, at + 1) == "from":
                start = at + 2
                while syntax_at(text, start) == "(":
                    start += 1
                if (source := table_at(text, start)[0]) is not None:
                    yield from self._whole(source)

    def _returned(self, text: Sequence[Token], written: set[str]) -> Iterator[Use]:
        clause = text[next((at for at, token in enumerate(text) if token.syntax == "returning"), len(text)) :]
        named = names_in(clause)
        has_star = any(
            token.syntax == "*" and syntax_at(clause, at - 1) in ("returning", ",") for at, token in enumerate(clause)
        )
        for name in written:
            yield from ((name, column) for column in self._columns(name) if has_star or column in named)
            yield from ((name, alias) for alias in named & _ROWID)
