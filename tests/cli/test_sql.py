import json
import os
import re
import shlex
import signal
import tempfile
from pathlib import Path

import pytest

from tests.cli.processes import on_terminal, shown, started
from tests.support.databases import query_file, query_stored
from tests.support.faults import Tap, is_block, refuse, writes_manifest

COUNT = "SELECT count(*) FROM t"
TRIM = "DELETE FROM t WHERE id > 100"
ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT {} FROM n"
VALUES = "SELECT 1 a, 2.5 a, NULL n, 'größe' t, x'00ff' b"


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    """Where throw-away caches go."""
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


@pytest.fixture(params=["argument", "stdin"])
def script(request):
    """The arguments and options that hand a script to `cli`, in each of the two ways."""
    if request.param == "argument":
        return lambda text: (("sql", "./store", "app.db", text), {})
    return lambda text: (("sql", "./store", "app.db"), {"stdin": text})


def run(cli, script, text):
    args, options = script(text)
    return cli.run(*args, **options)


def version(box):
    return box.databases()[0].version


def test_a_query_prints_plain_rows_and_uploads_nothing(cli, box, script, temporary):
    result = run(cli, script, f"-- a comment\n{VALUES};\n{COUNT}")
    assert (result.code, result.out) == (0, "1|2.5||größe|X'00FF'\n400\n")
    assert version(box) == 1 and not os.listdir(temporary)


def test_json_is_one_array_that_loses_no_column(cli, box, script):
    args, options = script(f"{VALUES}; SELECT 1 WHERE 0; SELECT 9e999 big")
    assert cli.json(*args, **options) == [
        {"a": 1, "a:1": 2.5, "n": None, "t": "größe", "b": "00ff"},
        {"big": float("inf")},
    ]
    assert cli.json("sql", box, "app.db", "") == []


def test_changes_are_uploaded_as_one_version(cli, box, script):
    assert run(cli, script, f"{TRIM};\nUPDATE t SET k = 0;").code == 0
    assert (query_stored(box, sql="SELECT count(*), sum(k) FROM t"), version(box)) == ((100, 0), 2)


@pytest.mark.parametrize(
    ("ending", "cause"),
    [("SELECT nonesuch", "no such column: nonesuch"), ("BEGIN; DELETE FROM t", "add COMMIT"), ("SELECT 'a", "token")],
)
def test_a_script_that_fails_uploads_nothing_now_or_later(cli, box, script, temporary, ending, cause):
    result = run(cli, script, f"{TRIM};\n{ending};\nDELETE FROM t;")
    assert result.code == 1 and re.fullmatch(f"blockcachevfsd: .*{cause}.*; no change was uploaded\n", result.err)
    assert cli("sql", box, "app.db", COUNT) == "400\n"
    assert version(box) == 1 and not os.listdir(temporary)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_piped_script_may_use_dot_commands_and_come_from_windows(cli, box, encoding):
    text = f".mode csv\r\n-- why\r\n.headers on\r\n{TRIM};\r\nSELECT 'ö' a,\r\n2 b;\r\n.quit\r\nDELETE FROM t;"
    assert cli("sql", box, "app.db", stdin=text.encode(encoding)).split() == ["a,b", "ö,2"]
    assert query_stored(box, sql=COUNT) == 100


@pytest.mark.parametrize(("command", "code"), [(".exit 9", 9), (".close", 1), (".nonesuch", 1), (".read nowhere", 8)])
def test_a_dot_command_that_fails_the_script_uploads_nothing(cli, box, command, code):
    assert "no change was uploaded" in cli.fails(code, "sql", box, "app.db", stdin=f"{TRIM};\n{command}\n")
    assert version(box) == 1


def test_only_create_makes_a_database_and_nothing_makes_a_container(cli, box):
    assert "new.db" in cli.fails(3, "sql", box, "new.db", "CREATE TABLE t(a)")
    cli.fails(3, "sql", "-create", "-c", "./stroe", "new.db", "CREATE TABLE t(a)")
    assert not Path("stroe").exists()
    cli("sql", "-cr", box, "new.db", "CREATE TABLE t(a); INSERT INTO t VALUES (1)")
    assert query_stored(box, "new.db", COUNT) == 1


def test_an_old_version_and_readonly_refuse_writes(cli, box):
    cli("sql", box, "app.db", TRIM)
    assert cli("sql", "-at", "1", box, "app.db", COUNT) == "400\n"
    assert cli("sql", "-readonly", box, "app.db", COUNT) == "100\n"
    for option in ("-at=1", "-readonly"):
        assert "leave out -readonly" in cli.fails(5, "sql", option, box, "app.db", "DELETE FROM t")
    assert version(box) == 2


def through(tap):
    return "sql", "-module", tap.box.store.location.storage, "-container", str(tap.box)


def test_a_cache_directory_stays_warm(cli, box):
    tap = Tap(box)
    for fetches in (True, False):
        tap.calls.clear()
        assert cli(*through(tap), "-cachedir", "cache", "app.db", "SELECT sum(length(body)) FROM t") == "80000\n"
        assert bool(tap.blocks("get")) is fetches


def test_a_failed_upload_keeps_the_changes_and_says_how_to_send_them(cli, box):
    tap = Tap(box)
    tap.once("before", writes_manifest, refuse)
    line = cli.fails(6, *through(tap), "app.db", TRIM)
    assert version(box) == 1
    directory = shlex.split(re.search("-cachedir (.*?)`", line)[1])[0]
    cli(*through(tap), "-cachedir", directory, "app.db", "")
    assert query_stored(box, sql=COUNT) == 100


def test_a_conflict_saves_our_version_and_leaves_theirs(cli, box, temporary):
    tap = Tap(box)
    tap.once("before", writes_manifest, lambda: box.upload("source.db", "app.db", replace=True))
    line = cli.fails(4, *through(tap), "app.db", TRIM)
    assert query_file(line.split()[-1], COUNT) == 100
    assert query_stored(box, sql=COUNT) == 400 and not os.listdir(temporary)


def test_damage_met_by_a_query_is_one_line_that_names_the_block(box):
    for name in filter(is_block, box.files()):
        Path(str(box), name).write_bytes(bytes(32768))
    with started("sql", box, "app.db", "SELECT sum(length(body)) FROM t") as process:
        assert re.fullmatch(rb"blockcachevfsd: block \w+\.bcv .*damaged.*\n", process.stderr.read())
        assert process.wait() == 7


def test_rows_stream_and_a_reader_may_leave_early(box, temporary):
    with started("sql", box, "app.db", ENDLESS.format("i") + "; SELECT 1", "-json") as process:
        assert json.loads(process.stdout.readline().strip(b"[,\n")) == {"i": 1}
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)
    assert not os.listdir(temporary)


def test_ctrl_c_stops_a_query_that_never_leaves_sqlite(box):
    # The long row overflows the output's buffer, so its arrival shows that the script is running.
    with started(
        "sql", box, "app.db", f"{TRIM}; SELECT zeroblob(9000); SELECT 1; {ENDLESS.format('max(i)')}"
    ) as process:
        process.stdout.read(1)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
        assert process.stderr.read() == b"blockcachevfsd: interrupted; no change was uploaded\n"
    assert version(box) == 1


def test_a_terminal_gets_a_table_of_harmless_text(box):
    terminal = shown("sql", box, "app.db", "SELECT '[/b]' || char(27) || '[2J' AS \"[i]\", 7 AS n")
    assert re.search(r"\[i\] +n *\n─+\n\[/b\]\\x1b\[2J +7", terminal.text) and b"\x1b[2J" not in terminal.raw


@pytest.mark.parametrize("hang_up", [False, True])
def test_the_shell_survives_errors_and_uploads_what_was_committed(box, hang_up):
    with on_terminal("sql", box, "app.db") as terminal:
        for line in ("SELECT nonesuch;", f"{TRIM};", "SELECT char(27) || '[2J';", "BEGIN; DELETE FROM t;"):
            terminal.expect("sqlite> ")
            terminal.type(f"{line}\n")
        terminal.expect("sqlite> ")
        if hang_up:
            terminal.process.send_signal(signal.SIGHUP)
        terminal.type(".quit\n")
        assert terminal.finish() == (129 if hang_up else 0)
    assert "rolled back" in terminal.text and "\\x1b[2J" in terminal.text and b"\x1b[2J" not in terminal.raw
    assert query_stored(box, sql=COUNT) == 100
