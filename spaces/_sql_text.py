"""Splits SQL into tokens as SQLite does, for the few things that its authorizer does not report."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bcv.spaces._names import fold

_LETTER = r"[\w$\x80-\U0010ffff]"
_TOKEN = re.compile(
    rf"""
    (?P<blank> [\s\ufeff]+ | --[^\n]* | /\*.*?(?:\*/|\Z) )
    | (?P<quoted> (?:'[^']*')++ | (?:"[^"]*")++ | (?:`[^`]*`)++ | \[[^\]]*\] )
    | (?P<variable> \?\d* | [$@:\#] (?:{_LETTER}|::)++ (?:\([^\s)]*\))? )
    | (?P<word> [A-Za-z_\x80-\U0010ffff] {_LETTER}* )
    | .
    """,
    re.VERBOSE | re.DOTALL | re.ASCII,
)

# Only reserved words, because any other could be an alias with more tables after it.
_ENDS_FROM = frozenset({"select", "values", "where", "group", "having", "order", "limit", "set", "returning", ";"})
_BEFORE_A_TABLE = frozenset({"from", "join", "in", "update"})


class Token(NamedTuple):
    syntax: str
    """The keyword or the sign that it may be, in lower case. Empty if it is quoted."""
    name: str | None
    """The folded name that it may be. SQLite takes even a 'string' as a name where it needs one."""


def tokenize(sql: str) -> Iterator[Token]:
    for found in _TOKEN.finditer(sql):
        text = found[0]
        if found.lastgroup == "word":
            yield Token(fold(text), fold(text))
        elif found.lastgroup == "quoted":
            yield Token("", fold(text[1:-1] if text[0] == "[" else text[1:-1].replace(text[0] * 2, text[0])))
        elif found.lastgroup != "blank":
            yield Token(text, None)


def first_token(sql: str) -> Token | None:
    return next((token for token in tokenize(sql) if token.syntax != ";"), None)


def syntax_at(tokens: Sequence[Token], position: int) -> str:
    return tokens[position].syntax if 0 <= position < len(tokens) else ""


def list_at(tokens: Sequence[Token], position: int) -> list[list[Token]]:
    """The items between the parenthesis at `position` and the one that closes it."""
    items: list[list[Token]] = [[]]
    depth = 0
    for index in range(position + 1, len(tokens)):
        token = tokens[index]
        depth += (token.syntax == "(") - (token.syntax == ")")
        if depth < 0:
            break
        if depth == 0 and token.syntax == ",":
            items.append([])
        else:
            items[-1].append(token)
    return items


def table_at(tokens: Sequence[Token], position: int) -> tuple[str | None, int]:
    """The table in `[schema.]table [AS alias]`, and the position after that."""
    if syntax_at(tokens, position + 1) == ".":
        position += 2
    name = tokens[position].name if position < len(tokens) else None
    return name, position + (3 if syntax_at(tokens, position + 1) == "as" else 1)


def tables_read(tokens: Sequence[Token]) -> set[str]:
    """Every table that FROM, JOIN, IN or UPDATE names, and perhaps more."""
    names = set()
    is_in_from = [False]
    for at, token in enumerate(tokens):
        if token.syntax == "(":
            is_in_from.append(is_in_from[-1])
        elif token.syntax == ")" and len(is_in_from) > 1:
            is_in_from.pop()
        elif token.syntax == "from" or token.syntax in _ENDS_FROM:
            is_in_from[-1] = token.syntax == "from"
        if token.syntax in _BEFORE_A_TABLE or (is_in_from[-1] and token.syntax in ("(", ",")):
            has_conflict_clause = token.syntax == "update" and syntax_at(tokens, at + 1) == "or"
            names.add(table_at(tokens, at + (3 if has_conflict_clause else 1))[0])
    return {name for name in names if name is not None}


def names_in(tokens: Sequence[Token]) -> set[str]:
    return {token.name for token in tokens if token.name is not None}
