"""Splits an account file into words, however an editor has saved it. No error quotes it: it holds secrets."""

import codecs
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from bcv._errors import InputError

MAX_BYTES = 64 << 10

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CLOSING_QUOTES = {'"': '"', "'": "'", "\u201c": "\u201d", "\u2018": "\u2019"}
# Byte-order marks, also where two files were joined; zero-width spaces from web pages; DOS's end of file.
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a]")
_UNDECODED = re.compile("[\ud800-\udfff]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_WORD = re.compile(r"(?P<option>--?\w+=)?(?P<bare>\S*)")


@dataclass(frozen=True)
class Word:
    text: str = field(repr=False)
    origin: str = ""
    """The file and line that it is from. Empty if it was typed."""


def read_account_file(path: str) -> list[Word]:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the account file {path!r}: {error.strerror}; check the path after -f") from None
    return parse_account_file(data, path)


def parse_account_file(data: bytes, name: str) -> list[Word]:
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{name} is over {MAX_BYTES >> 10} KiB, too large for an account file; check the path after -f"
        )
    lines = re.split(r"\r*\n|\r", _INVISIBLE.sub("", _decode(data, name)))
    return [word for number, line in enumerate(lines, 1) for word in _split(line, f"{name}, line {number}")]


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    # A file starts with a dash, a # or a blank, so UTF-16 shows itself by a zero byte even without a mark.
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    if encoding is None:
        # A comment in an old code page does no harm. In a word, the escaped bytes are refused.
        return data.decode(errors="surrogateescape")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        raise InputError(f"{name} is not a text file, or is cut short; save it as UTF-8") from None


def _split(line: str, origin: str) -> Iterator[Word]:
    """Unlike in a shell, a backslash is plain text, and so is a quote or a # inside a word: secrets hold them."""
    rest = line.strip()
    # A backslash alone at the end is a shell's line continuation, pasted along with the options.
    while rest not in ("", "\\") and not rest.startswith("#") and (word := _WORD.match(rest)):
        value, end = word["bare"], word.end()
        if closing := _CLOSING_QUOTES.get(value[:1]):
            quoted = re.compile(rf".(.*?){closing}(?!\S)").match(rest, word.start("bare"))
            if quoted is None:
                raise InputError(f"{origin}: a quote is not closed; end the value with the same quote, on that line")
            value, end = quoted[1], quoted.end()
        if _UNDECODED.search(value):
            raise InputError(f"{origin}: this is not UTF-8 or UTF-16 text; save the file as UTF-8")
        if _CONTROL.search(value):
            raise InputError(f"{origin}: there is a control character, such as a colour code; type the line anew")
        yield Word((word["option"] or "") + value, origin)
        rest = rest[end:].lstrip()
