"""What only a real process shows: terminals, signals, pipes and start-up."""

import os
import re
import signal
import subprocess
import sys
import sysconfig
import threading
from pathlib import Path

import pytest

import bcv
from tests.cli.processes import COMMAND, on_terminal, shown, started
from tests.support.databases import TESTDATA, query_stored
from tests.support.proxy import stall

SCRIPTS = sysconfig.get_path("scripts")


def test_help_imports_no_sdk():
    program = "import sys, bcv.cli; bcv.cli.main(['--help']); print(*sys.modules, file=sys.stderr)"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert "blockcachevfsd upload s3://" in result.stdout
    heavy = r"\b(boto\w+|azure\.\w+|google\.(cloud|auth)|sqlalchemy|cryptography|rich|bcv\.vfs|bcv\.modules)\b"
    assert not re.findall(heavy, result.stderr)


def test_the_installed_program_knows_its_version():
    output = subprocess.check_output([Path(SCRIPTS, "blockcachevfsd"), "--version"], text=True)
    assert output == f"blockcachevfsd {bcv.__version__}\n"


def test_bash_completes_commands_and_options():
    script = """
        eval "$(blockcachevfsd completion bash)"
        try() {
            COMPREPLY=() COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
            _blockcachevfsd_completion "$1"
            echo "${COMPREPLY[@]}"
        }
        try blockcachevfsd dow
        try blockcachevfsd upload -f nowhere.txt -rep
        try blockcachevfsd cleanup --dry
    """
    env = {**os.environ, "PATH": f"{SCRIPTS}:{os.environ['PATH']}"}
    assert subprocess.check_output(["bash", "-c", script], text=True, env=env) == "download\n-replace\n--dryrun\n"


def test_a_pipe_gets_utf8_in_any_locale():
    env = {**os.environ, "PYTHONIOENCODING": "ascii", "LC_ALL": "C"}
    output = subprocess.check_output([*COMMAND, "manifest", TESTDATA / "ids16/container"], env=env)
    assert output == (TESTDATA / "ids16/manifest.txt").read_bytes()


def test_a_path_that_the_locale_cannot_spell_is_explained():
    Path("account.txt").write_text("-container ./größe", encoding="utf-8")
    env = {**os.environ, "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    with started("list", "-f", "account.txt", env=env) as process:
        assert b"use a UTF-8 locale" in process.stderr.read() and process.wait() == 2


def test_a_reader_that_has_gone_ends_the_command_quietly(box):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe, started("manifest", box, stdout=pipe) as process:
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_output_that_cannot_be_written_is_a_failure(box):
    with open("/dev/full", "wb") as full, started("manifest", box, stdout=full) as process:
        assert re.fullmatch(rb"blockcachevfsd: .*No space left.*\n", process.stderr.read())
        assert process.wait() == 8


@pytest.mark.parametrize(
    ("number", "method", "args"),
    [(signal.SIGINT, "PUT", ("upload", "source.db", "new.db")), (signal.SIGTERM, "GET", ("download", "app.db"))],
)
def test_a_signal_ends_a_stalled_transfer_and_leaves_nothing_half_done(
    box, s3_url, s3_server, fault_proxy, number, method, args
):
    cloud = bcv.Container(s3_url)
    cloud.create(32768)
    cloud.upload("source.db", "app.db")
    proxy, stalled = fault_proxy(s3_server), threading.Event()
    is_block = re.compile(r"[0-9A-F]{32}\.bcv").search
    proxy.inject(lambda e: stalled.set() or stall(e), method=method, when=lambda seen: is_block(seen.path), times=None)
    with started(*args, "-timeout", "1h", "-container", s3_url.replace(s3_server, proxy.address)) as process:
        assert stalled.wait(60)
        process.send_signal(number)
        assert process.wait(60) == 128 + number
        assert process.stderr.read().count(b"\n") == 1
    assert [database.name for database in cloud.databases()] == ["app.db"]
    assert query_stored(cloud) == query_stored(box)
    assert sorted(os.listdir()) == ["source.db", "store"]


@pytest.mark.parametrize("command", ["create", "destroy"])
def test_a_terminal_is_asked_before_databases_are_lost(box, command):
    for answer, code in (("\n", 1), ("y\n", 0)):
        assert box.databases()
        with on_terminal(command, box) as terminal:
            terminal.expect("1 database (app.db)")
            terminal.expect("[y/N]")
            terminal.type(answer)
            assert terminal.finish() == code
    assert box.databases() == [] if command == "create" else not box.exists()


def test_nothing_is_asked_with_yes_or_when_nothing_is_lost(box):
    for args in (("create", "./new"), ("create", "-yes", box), ("destroy", "-y", box)):
        assert "?" not in shown(*args).text
    assert not box.exists()


def test_a_terminal_gets_a_bar_with_rate_and_time_left(box):
    text = shown("upload", box, "source.db", "[b]x").text
    assert re.search(r"Uploading \[b\]x .* 128\.0/128\.0 KiB .+ \d:\d\d:\d\d", text)
    assert "version 1, 4 blocks" in text


def test_names_reach_a_terminal_as_text(box):
    box.copy("app.db", "[red]:smile:[on nope]\x9b2J\u202e")
    Path("store/\x1b]0;title\x07").touch()
    assert re.search(r"\[red\]:smile:\[on nope\]\\x9b2J\\u202e +1 +4 +128 KiB", shown("list", box).text)
    for command in ("files", "manifest"):
        assert not re.search("[\x1b\x07\x9b\u202e]", shown(command, box).raw.decode())


def test_an_error_shows_control_characters_as_escapes(cli, box):
    assert "\\x1b[2J\\n" in cli.fails(3, "upload", box, "\x1b[2J\n", "name")
