"""What one request, one database and one space may take."""

import math
from dataclasses import dataclass, fields

import bcv

READERS_PER_SPACE = 4
WAITING_PER_SPACE = 256
LARGEST_REQUESTS_WAITING_PER_SPACE = 16
SQL_BYTES = 1 << 20
SQLITE_HEAP_BYTES = 512 << 20


@dataclass(frozen=True, kw_only=True)
class Limits:
    """`request_bytes` also bounds each value and row. `statement_seconds` covers all the statements of a batch."""

    request_bytes: int = 4 << 20
    result_bytes: int = 8 << 20
    database_bytes: int = 1 << 30
    databases_per_space: int = 1000
    statement_seconds: float = 5
    wait_seconds: float = 30
    """How long a request may take to arrive or wait for its turn, a write go on trying, and an export stall."""
    open_spaces: int = 64
    idle_seconds: float = 60

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if type(value) not in (int, field.type) or not 0 < value < math.inf:
                kind = "whole number" if field.type is int else "number"
                raise bcv.InputError(f"the limit {field.name} must be a {kind} above 0, not {value!r}")
