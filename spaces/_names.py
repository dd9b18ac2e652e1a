"""The names of spaces and databases, and what stands for them in the store."""

import hashlib
import re

_MOST_CHARACTERS = 255
_UNFIT = re.compile("[\x00-\x1f\x7f\ud800-\udfff]")
_PLAIN = re.compile(r"[a-z0-9][a-z0-9_.-]{0,62}[a-z0-9]|[a-z0-9]")
_LOWER_ASCII = {letter: letter + 32 for letter in range(ord("A"), ord("Z") + 1)}

NAME_RULE = f"text of 1 to {_MOST_CHARACTERS} characters, none of them a control character"


def is_name(name: object) -> bool:
    return isinstance(name, str) and 0 < len(name) <= _MOST_CHARACTERS and not _UNFIT.search(name)


def stored_name(name: str) -> str:
    """Distinct for distinct names, even on a disk that folds case or normalises Unicode."""
    return name if _PLAIN.fullmatch(name) else "_" + hashlib.sha256(name.encode()).hexdigest()


def fold(identifier: str) -> str:
    """SQLite ignores the case of ASCII letters only."""
    return identifier.lower() if identifier.isascii() else identifier.translate(_LOWER_ASCII)
