"""Requests and results as JSON."""

import base64
import json
import math
import re
from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

from bcv.spaces._names import NAME_RULE, is_name
from bcv.spaces._refusals import Refusal

Value: TypeAlias = int | float | str | bytes | None
Result: TypeAlias = dict[str, Any]

_COMMON = {"space", "db", "action", "safe_integers"}
_STATEMENT = {"sql", "params"}
_FIELDS = {
    "query": _COMMON | _STATEMENT,
    "execute": _COMMON | _STATEMENT,
    "batch": _COMMON | {"statements"},
    "export": _COMMON,
}
_INFINITIES = {"Infinity": math.inf, "-Infinity": -math.inf}
_LARGEST_SAFE_INTEGER = (1 << 53) - 1
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(slots=True)
class Statement:
    sql: str
    params: list[Value] | dict[str, Value]


@dataclass(slots=True)
class Call:
    space: str
    db: str
    action: str
    statements: list[Statement]
    safe_integers: bool
    size: int


def _refuse(message: str) -> NoReturn:
    raise Refusal("bad_request", message) from None


_decoder = json.JSONDecoder(parse_constant=lambda name: _refuse(f"{name} is not JSON"))


def parse_call(body: bytes) -> Call:
    try:
        fields = _decoder.decode(body.decode())
    except (UnicodeDecodeError, json.JSONDecodeError) as error:
        _refuse(f"the body is not JSON in UTF-8: {error}")
    except (ValueError, RecursionError):
        _refuse("the body holds a number that is too long, or is nested too deeply")
    if not isinstance(fields, dict):
        _refuse("the body must be a JSON object")
    space, db, action = fields.get("space"), fields.get("db", "default"), fields.get("action")
    if not isinstance(action, str) or action not in _FIELDS:
        _refuse(f'"action" must be one of {", ".join(_FIELDS)}')
    if not (is_name(space) and is_name(db)):
        _refuse(f'"space" and "db" must each be {NAME_RULE}')
    _check_known(fields, _FIELDS[action], action)
    if not isinstance(safe_integers := fields.get("safe_integers", False), bool):
        _refuse('"safe_integers" must be true or false')
    if action == "batch":
        statements = _batch(fields.get("statements"))
    else:
        statements = [] if action == "export" else [_statement(fields)]
    return Call(str(space), db, action, statements, safe_integers, len(body))


def _check_known(fields: dict[str, Any], known: set[str], what: str) -> None:
    for name, value in fields.items():
        if name not in known and value is not None:
            _refuse(f"{what} takes no field {name[:40]!a}")


def _batch(items: object) -> list[Statement]:
    if not isinstance(items, list) or not items:
        _refuse('"statements" must be a list of one statement or more')
    statements: list[Statement] = []
    try:
        for item in items:
            fields = item if isinstance(item, dict) else {"sql": item}
            _check_known(fields, _STATEMENT, "a statement")
            statements.append(_statement(fields))
    except Refusal as refusal:
        refusal.statement = len(statements)
        raise
    return statements


def _statement(fields: dict[str, Any]) -> Statement:
    sql, params = fields.get("sql"), fields.get("params")
    if not isinstance(sql, str) or "\0" in sql:
        _refuse('"sql" must be text, with no NUL character')
    _check_text(sql)
    if isinstance(params, dict):
        return Statement(sql, {name: _parameter(value) for name, value in params.items()})
    if not isinstance(params, list | None):
        _refuse('"params" must be a list, or an object of named values')
    return Statement(sql, [_parameter(value) for value in params or ()])


def _check_text(text: str) -> None:
    if not text.isascii() and _SURROGATE.search(text):
        _refuse("a text holds half of a surrogate pair, which is not Unicode; send bytes as a blob")


def _parameter(value: object) -> Value:
    match value:
        case None:
            return None
        case int():
            if not -(1 << 63) <= value < 1 << 63:
                _refuse("an integer does not fit in 64 bits")
            return value
        case str():
            _check_text(value)
            return value
        case float():
            if math.isinf(value):
                _refuse('a number is too large for a double; for infinity send {"real": "Infinity"}')
            return value
        case {"base64": str(text), **rest} if not rest:
            try:
                return base64.b64decode(text, validate=True)
            except ValueError:
                _refuse("a blob is not valid base64, in the standard alphabet with padding")
        case {"integer": str(text), **rest} if not rest and re.fullmatch(r"-?[0-9]{1,30}", text):
            return _parameter(int(text))
        case {"real": str(text), **rest} if not rest and text in _INFINITIES:
            return _INFINITIES[text]
    _refuse('a parameter must be null, a boolean, a number, text, {"base64": "..."} or {"integer": "..."}')


def _blob(value: bytes) -> dict[str, str]:
    return {"base64": base64.b64encode(value).decode()}


_encoder = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, check_circular=False, separators=(",", ":"), default=_blob
)


def encode_results(call: Call, results: list[Result]) -> bytes:
    answer = {"results": results} if call.action == "batch" else results[0]
    if not call.safe_integers:
        try:
            return _encoder.encode(answer).encode()
        except ValueError:
            # There is an infinity, which is too rare to look for in every result.
            pass
    return _encoder.encode(_tagged(answer, call.safe_integers)).encode()


def _tagged(value: object, safe_integers: bool) -> object:
    match value:
        case dict():
            return {name: _tagged(item, safe_integers) for name, item in value.items()}
        case list() | tuple():
            return [_tagged(item, safe_integers) for item in value]
        case int() if safe_integers and abs(value) > _LARGEST_SAFE_INTEGER:
            return {"integer": str(value)}
        case float() if math.isinf(value):
            return {"real": "Infinity" if value > 0 else "-Infinity"}
    return value


def least_size(row: tuple[Value, ...]) -> int:
    """The row takes at least this many bytes as JSON."""
    size = 2 * len(row) + 2
    for value in row:
        if isinstance(value, (str, bytes)):
            size += len(value)
    return size


def encode_refusal(refusal: Refusal) -> bytes:
    error: dict[str, object] = {"code": refusal.code, "message": str(refusal)[:1000]}
    if refusal.statement is not None:
        error["statement"] = refusal.statement
    return json.dumps({"error": error}, separators=(",", ":")).encode()
