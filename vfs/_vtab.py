"""The least that APSW asks of a virtual table whose rows are a list."""

from collections.abc import Callable, Sequence
from typing import Any

from bcv.vfs._backend import Row


class Module:
    def __init__(self, schema: str, make: Callable[[], "Table"]) -> None:
        self._schema, self._make = schema, make

    def Connect(self, *_: object) -> tuple[str, "Table"]:
        return self._schema, self._make()


class Table:
    def __init__(self, rows: Callable[[], Sequence[Row]], cursors: set["Cursor"] | None = None) -> None:
        self._rows = rows
        self.cursors = set() if cursors is None else cursors

    def numbered_rows(self) -> Sequence[tuple[int, Row]]:
        return list(enumerate(self._rows()))

    def BestIndex(self, *_: object) -> None:
        """Every query is a scan."""

    def Open(self) -> "Cursor":
        cursor = Cursor(self)
        self.cursors.add(cursor)
        return cursor

    def Disconnect(self) -> None:
        pass


class Cursor:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._rows: Sequence[tuple[int, Row]] | None = None
        self._position = 0

    def Filter(self, *_: object) -> None:
        # Once, though a join filters again for each of its outer rows.
        if self._rows is None:
            self._rows = self._table.numbered_rows()
        self._position = 0

    def Eof(self) -> bool:
        return self._position >= len(self._rows or ())

    def Next(self) -> None:
        self._position += 1

    def Rowid(self) -> int:
        assert self._rows
        return self._rows[self._position][0]

    def Column(self, number: int) -> Any:
        assert self._rows
        return self.Rowid() if number < 0 else self._rows[self._position][1][number]

    def Close(self) -> None:
        self._table.cursors.discard(self)
