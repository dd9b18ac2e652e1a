import codecs
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bcv
from bcv.cli._account_file import MAX_BYTES, parse_account_file

ACCOUNT = "-module azure?sas=1\n-user größe\n-auth sv=1&sig=a/b+c==\n"
WORDS = ["-module", "azure?sas=1", "-user", "größe", "-auth", "sv=1&sig=a/b+c=="]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


def words(data):
    return [word.text for word in parse_account_file(data.encode() if isinstance(data, str) else data, "account.txt")]


@pytest.mark.parametrize(
    "saved",
    [
        *(ACCOUNT.encode(encoding) for encoding in ENCODINGS),
        codecs.BOM_UTF16_BE + ACCOUNT.encode("utf-16-be"),
        *(ACCOUNT.replace("\n", ending) for ending in ("\r\n", "\r", "\r\r\n", " ", "\n\n", " \\\n", "\n\ufeff")),
        *(ACCOUNT.replace(" ", blank) for blank in ("\t", "\xa0", "\n", " \u200b")),
        ACCOUNT.rstrip(),
        ACCOUNT + "\x1a",
        "# Bob's account\n" + ACCOUNT.replace("\n", '  # "why\n'),
        "# für Jörg\n".encode("cp1252") + ACCOUNT.encode(),
        ACCOUNT.replace("größe", "\u201cgröße\u201d"),
    ],
)
def test_an_account_file_reads_the_same_however_it_was_saved(saved):
    assert words(saved) == WORDS


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ('-auth "two words"', ["-auth", "two words"]),
        ("-auth='a # b'", ["-auth=a # b"]),
        ('-auth ""', ["-auth", ""]),
        ("-auth it's#1\"", ["-auth", "it's#1\""]),
        ("-auth 'it's'", ["-auth", "it's"]),
        (r"-container C:\new\table", ["-container", r"C:\new\table"]),
    ],
)
def test_quotes_and_comments_count_only_at_the_start_of_a_word(line, expected):
    assert words(line) == expected


@settings(deadline=None, database=None)
@given(
    values=st.lists(st.text(st.characters(categories=["L", "N", "P", "S", "Zs"], exclude_characters='"')), max_size=4),
    gap=st.sampled_from([" ", "\t", "\n", "\r\n", "\r", " # note\n", "\n\n"]),
    encoding=st.sampled_from(ENCODINGS),
)
def test_any_quoted_value_comes_back_unchanged(values, gap, encoding):
    text = gap.join(f'-auth "{value}"' for value in values)
    assert words(text.encode(encoding)) == [word for value in values for word in ("-auth", value)]


@settings(deadline=None, database=None, max_examples=300)
@given(st.binary() | st.text("-a=\"'# \\\n\0\u201c").map(str.encode))
def test_any_bytes_give_clean_words_or_an_input_error(data):
    with suppress(bcv.InputError):
        for word in words(data):
            assert b"\0" not in word.encode() and "\n" not in word


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b'-user me\n-auth "hunter2', "line 2: a quote is not closed"),
        (b"-auth two hunter2", "line 1: expected an option"),
        (b"hunter2", "line 1: expected an option"),
        (b"-auth #hunter2\n-user me", "line 1: -authentication needs a value; quote"),
        (b"-user me\r\n\r\n-authhunter2", "line 3: unknown option"),
        ("-auth hunter2ö".encode("cp1252"), "line 1: this is not UTF-8"),
        (b"-auth \x1b[1mhunter2", "line 1: there is a control character"),
        ("-auth hunter2".encode("utf-16")[:-1], "cut short"),
        (b"-f account.txt -f account.txt", "in a circle"),
        (b"#" * (MAX_BYTES + 1), "too large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_file_is_named_but_never_quoted(cli, content, message):
    Path("account.txt").write_bytes(content)
    line = cli.fails(2, "list", "-f", "account.txt", "./store")
    assert "account.txt" in line and message in line and "hunter2" not in line


@pytest.mark.parametrize(
    ("path", "cause"), [("nowhere", "No such file"), (".", "directory"), ("/dev/zero", "too large")]
)
def test_a_path_that_is_no_account_file_is_refused(cli, path, cause):
    assert cause in cli.fails(2, "list", "-f", path)


def test_files_nest_and_the_last_option_counts(cli, box):
    Path("inner.txt").write_text("-container ./store")
    Path("outer.txt").write_text("-container ./wrong\n--file inner.txt")
    assert cli("list", "-container", "./wrong", "-f", "outer.txt") == "app.db 4 blocks\n"
    assert "wrong" in cli.fails(3, "list", "-f", "outer.txt", "-container", "./wrong")
    assert "wrong" in cli.fails(3, "list", "-f", "outer.txt", "./wrong")
