"""Moments and durations as people type them."""

import re
import time
from datetime import UTC, datetime, timedelta
from typing import TypeAlias

from bcv._errors import InputError

At: TypeAlias = int | datetime | str
"""A version number, a moment, or text for either."""

_UNITS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
    **dict.fromkeys(("w", "week", "weeks"), 604800),
}
_AMOUNT = r"(\d{1,9}(?:\.\d{1,9})?) ?([a-z]*) ?"


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def parse_duration(text: str) -> float:
    """Seconds, from `90`, `10m` or `1h30m`."""
    seconds, rest = 0.0, text.strip().lower()
    while (found := re.match(_AMOUNT, rest, re.ASCII)) and found[2] in _UNITS and len(text) <= 100:
        seconds, rest = seconds + float(found[1]) * _UNITS[found[2]], rest[found.end() :]
        if not rest:
            return seconds
        if not found[2]:
            break
    raise InputError(f"{text[:100]!r} is not a duration; write it as 90s, 10m, 2h or 7d")


def parse_at(at: At) -> int | datetime:
    """A time with no zone is local time, as it is for `datetime` itself."""
    try:
        if isinstance(at, str):
            at = _parse_text(at.strip())
        if isinstance(at, datetime):
            return at.astimezone(UTC)
        if isinstance(at, int) and not isinstance(at, bool):
            return at
    except (ValueError, OverflowError):
        pass
    raise InputError(
        f"{at!r:.100} is neither a version nor a time; write a number, an ISO 8601 time such as "
        "2026-01-31T12:00:00Z, or an age such as 10m"
    )


def _parse_text(text: str) -> int | datetime:
    if re.fullmatch(r"v?[0-9]{1,10}", text):
        return int(text.removeprefix("v"))
    try:
        return datetime.fromisoformat(re.sub(r" ?(UTC|Z)$", "Z", text.upper()))
    except ValueError:
        age = text.lower().removesuffix("ago").rstrip()
        # Without a unit, "1.5" is more likely a mistyped version than seconds.
        if not age[-1:].isalpha():
            raise
        return datetime.now(UTC) - timedelta(seconds=parse_duration(age))
