"""Options and kinds of value that several commands share."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from bcv._errors import InputError
from bcv._times import parse_at, parse_duration
from bcv.cli._words import FILE_OPTION, ClassicOption

F = TypeVar("F", bound=Callable[..., Any])


def classic_option(*names: str, **attributes: Any) -> Callable[[F], F]:
    return click.option(*names, cls=ClassicOption, **attributes)


def parse_size(text: str) -> int:
    found = re.fullmatch(r"([0-9]{1,15}) ?(?:([kmgt])i?)?b?", text.strip().lower())
    if not found or not int(found[1]):
        raise InputError(f"{text[:40]!r} is not a size; write a whole number above 0, as in 2097152, 2048k, 2M or 1G")
    return int(found[1]) << 10 * " kmgt".index(found[2] or " ")


def _parsed_by(parse: Callable[[str], object], metavar: str) -> dict[str, Any]:
    def convert(_context: click.Context, _parameter: click.Parameter, text: str | None) -> object:
        try:
            return None if text is None else parse(text)
        except InputError as error:
            raise click.BadParameter(str(error)) from None

    return {"type": str, "callback": convert, "metavar": metavar, "show_default": True}


# Attributes for an option, as in `click.option("-limit", default="1M", **SIZE)`.
SIZE = _parsed_by(parse_size, "SIZE")
DURATION = _parsed_by(parse_duration, "DURATION")
MOMENT = _parsed_by(parse_at, "WHEN")
MOMENT_HELP = "a version number, an ISO 8601 time (local unless it has a zone), or an age such as 10m."


def file_option(function: F) -> F:
    return classic_option(
        FILE_OPTION, type=click.Path(), expose_value=False, help="Read more options from this account file (-f)."
    )(function)


def json_option(function: F) -> F:
    return click.option("-json", "as_json", is_flag=True, help="Print the result as JSON.")(function)


def yes_option(function: F) -> F:
    return click.option("-yes", is_flag=True, help="Do not ask first. Only a terminal is ever asked.")(function)


def requests_option(function: F) -> F:
    return click.option(
        "-nrequest",
        "requests",
        type=click.IntRange(1, 1024),
        metavar="N",
        default=16,
        show_default=True,
        help="How many requests may run at once.",
    )(function)
