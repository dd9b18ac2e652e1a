import shlex
from pathlib import Path

import click
import pytest

import bcv
from bcv.cli._command import Group
from bcv.cli._main import root
from bcv.cli._words import read_command_line
from tests.cli.manual import contexts

COMMON = "-file -log -module -user -authentication"
CLASSIC = {
    "create": f"{COMMON} -blocksize -namebytes",
    **dict.fromkeys(("destroy", "files", "manifest"), COMMON),
    **dict.fromkeys(("copy", "delete", "list"), f"{COMMON} -container"),
    **dict.fromkeys(("upload", "download"), f"{COMMON} -container -nrequest"),
    "daemon": "-file -log -addr -cachesize -httptimeout -notimestamps -port -httplogtimeout -httplognentry "
    "-autoexit -delay -readymessage",
}


@pytest.mark.parametrize("name", CLASSIC)
def test_every_prefix_keeps_the_meaning_it_has_in_cloud_backed_sqlite(name):
    context = next(context for context in contexts() if context.info_name == name)
    options, classic = context.command.options(context), CLASSIC[name].split()
    flags = {option.opts[0] for option in options if option.is_flag}
    Path("value").write_text("-log from-file")
    for option in classic:
        for prefix in (option[:length] for length in range(2, len(option) + 1)):
            if sum(other.startswith(prefix) for other in classic) == 1:
                for typed in (prefix, f"-{prefix}"):
                    line = read_command_line([typed] if option in flags else [typed, "value"], options)
                    expected = {"-file": "-log=from-file"}.get(option, option if option in flags else f"{option}=value")
                    assert line.for_click() == [expected, "--"]


@pytest.mark.parametrize("size", ["2M", "2m", "2048k", "2048K", "2097152", "2MiB", "2 MB"])
def test_sizes_take_units(cli, size):
    cli("create", "-b", size, "-n", "24", "./new")
    manifest = bcv.Container("new").manifest()
    assert (manifest.block_size, manifest.name_bytes) == (2 << 20, 24)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("create -blocksize 3M ./new", "power of two"),
        ("create -blocksize 1.5M ./new", "is not a size"),
        ("create -blocksize -4 ./new", "is not a size"),
        ("create -namebytes 15 ./new", "16<=x<=32"),
        ("create -nrequest 0 ./new", "1<=x<=1024"),
        ("create -blocksise 2M ./new", "unknown option -blocksise (did you mean -blocksize?)"),
        ("create -yes=no ./new", "-yes takes no value"),
        ("create ./new -blocksize", "-blocksize needs a value"),
        ("create -module nonesuch new", "no storage module named 'nonesuch'"),
        ("create -user me -auth key new", "no -module"),
        ("create ./new ./other", "one argument too many"),
        ("create -container ./new ./other", "already names the container"),
        ("create", "no container was named"),
        ("create ''", "no container was named"),
        ("craete ./new", "unknown command craete (did you mean create?)"),
        ("-yes create ./new", "options go after the command"),
        ("upload a.db name", "no container was named"),
        ("copy -container ./new a.db", "missing argument 'TARGET'; see `blockcachevfsd copy -help`"),
        ("cleanup -grace soon ./new", "not a duration"),
        ("download -at yesterdayish ./new a.db b.db", "neither a version nor a time"),
        ("restore -container ./new a.db", "missing option '-at'"),
        ("daemon -a cache", "-a could be -addr or -autoexit"),
    ],
)
def test_misuse_is_one_line_that_names_the_cause_and_makes_nothing(cli, tmp_path, line, message):
    assert message in cli.fails(2, *shlex.split(line))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "line",
    [
        "list -authSECRET ./store",
        "list -authsecret ./store",
        "list '-auth SECRET' ./store",
        "list --password=SECRET ./store",
        "list -auth part SECRET ./store",
        "list -user -auth SECRET",
        "list -nrequest --auth=SECRET",
        "list -json=SECRET",
        "list -SECRET",
        "-auth SECRET list",
        "--auth=SECRET list",
        "SECRET list",
        "daemon -auth SECRET cache",
        "list s3://key:SECRET@bucket",
        "list -module 'azure?SECRET' name",
        "list -f https://me:SECRET@127.0.0.1/account",
        "delete ./store 'https://127.0.0.1/db?sv=1&sig=SECRET'",
    ],
)
def test_a_misplaced_key_is_not_repeated(cli, box, line):
    result = cli.run(*shlex.split(line))
    assert result.code in (2, 3) and result.err.count("\n") == 1
    assert "secret" not in (result.out + result.err).lower()


def test_the_container_is_an_option_an_argument_or_a_variable(cli, box, monkeypatch):
    cli("upload", "store", "source.db")
    cli("upload", f"file://{box}", "source.db", "b.db")
    cli("upload", "source.db", "c.db", "--container=store")
    monkeypatch.setenv("BCV_CONTAINER", "./store")
    cli("copy", "c.db", "store")
    cli("download", "store", "out.db")
    cli("create", "./other")
    cli("upload", "./other", "out.db")
    cli("copy", "--", "c.db", "-dash.db")
    assert [d.name for d in box.databases()] == ["app.db", "source.db", "b.db", "c.db", "store", "-dash.db"]
    assert [d.name for d in bcv.Container("other").databases()] == ["out.db"]


def test_an_empty_argument_does_not_fall_back_on_the_variable(cli, box, monkeypatch):
    monkeypatch.setenv("BCV_CONTAINER", "./store")
    cli.fails(2, "destroy", "")
    assert box.exists()


@pytest.fixture
def opened_with():
    configs = []

    class Recording(bcv._registry.find_module("file")):
        def __init__(self, config):
            super().__init__(config)
            configs.append(config)

    bcv.register_module("recording", Recording)
    return configs


def test_variables_fill_in_what_no_option_gives(cli, box, monkeypatch, opened_with):
    for name, value in {"MODULE": "recording", "USER": "me", "AUTH": "key\n", "CONTAINER": "store"}.items():
        monkeypatch.setenv(f"BCV_{name}", value)
    cli("list")
    cli("list", "-u", "you", "-a", "other", "-nrequest", "100", "-timeout", "1m")
    assert [(c.container, c.user, c.secret, c.connections, c.timeout) for c in opened_with] == [
        ("store", "me", "key", 32, 5),
        ("store", "you", "other", 200, 60),
    ]


def test_one_accounts_variables_do_not_reach_another_module(cli, box, monkeypatch, opened_with):
    for name, value in {"MODULE": "nonesuch", "USER": "me", "AUTH": "key"}.items():
        monkeypatch.setenv(f"BCV_{name}", value)
    assert cli("list", "./store") == cli("list", "recording://store") == cli("list", "-m", "recording", "store")
    assert [(config.user, config.secret) for config in opened_with] == [("", None)] * 2


def test_a_nested_group_has_the_same_syntax(cli, box, monkeypatch):
    group = Group("more", lazy_commands={"list": "bcv.cli._listings:list_databases"}, examples=["more list ./store"])
    monkeypatch.setitem(root.commands, "more", group)
    assert isinstance(group, click.Group) and cli("more", "list", "--c", "store") == "app.db 4 blocks\n"
    assert "see `blockcachevfsd more list -help`" in cli.fails(2, "more", "list", "-nonesuch")
    assert "more list ./store" in cli("more", "--help")
