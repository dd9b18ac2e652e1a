import re
import shlex
import shutil

import pytest

from bcv.cli._failures import MEANINGS, Exit
from tests.cli.manual import PAGE, contexts, render

SHARED = "-container -module -user -authentication -file -nrequest -timeout -log -json"
# Users' scripts rely on each of these. Add to the list; never take from it.
PROMISED = {
    "blockcachevfsd": "-version",
    "create": f"{SHARED} -blocksize -namebytes -ifnotexists -clobber -yes",
    "destroy": f"{SHARED} -yes",
    "upload": f"{SHARED} -replace",
    "download": f"{SHARED} -at",
    "restore": f"{SHARED} -at",
    "cleanup": f"{SHARED} -grace -dryrun",
    "stats": f"{SHARED} -grace",
    "verify": f"{SHARED} -integritycheck",
    "sql": f"{SHARED} -create -readonly -at -cachedir -cachesize",
    **dict.fromkeys(("copy", "delete", "list", "files", "manifest", "history"), SHARED),
    "daemon": "-cachesize -pollinterval -addr -port -nrequest -httptimeout -httplogtimeout -httplognentry -log "
    "-notimestamps -autoexit -delay -readymessage -file",
    "status": "-json -file",
    "blob put": f"{SHARED} -filename -type -creator -tag -link -meta -embedding -model -store",
    "blob get": f"{SHARED} -store",
    "blob info": f"{SHARED} -store",
    "blob list": f"{SHARED} -store -filename -prefix -type -creator -tag -link -meta -hashes",
    "blob delete": f"{SHARED} -store",
    "blob tag": f"{SHARED} -store",
    "blob untag": f"{SHARED} -store",
    "blob link": f"{SHARED} -store",
    "blob unlink": f"{SHARED} -store",
    "blob meta": f"{SHARED} -store -remove -filename -type -creator -embedding -model",
    "blob similar": f"{SHARED} -store -limit -model",
    "blob verify": f"{SHARED} -store",
    "blob repair": f"{SHARED} -store",
    "blob gc": f"{SHARED} -store -full -grace -limit",
    "blob stats": f"{SHARED} -store",
    "blob stores": SHARED,
    "blob create": f"{SHARED} -store",
    "blob destroy": f"{SHARED} -store -yes",
    "blob serve": f"{SHARED} -addr -port -maxsize -maxconnections -idletimeout",
    "spaces serve": f"{SHARED} -keyfile -port -addr -staleness -maxrequest -maxresult -maxdatabase -maxdbs "
    "-maxtime -maxwait -maxopen -idle -cachedir -cachesize",
    "spaces keygen": "",
    "spaces token": "-keyfile -space -db -anydb -ability -tables -columns -expires",
    "spaces narrow": "-db -ability -tables -columns -expires",
    "completion": "",
}
COMMANDS = {context.command_path.removeprefix("blockcachevfsd "): context for context in contexts()}


def test_the_page_matches_the_help():
    assert PAGE.read_text() == render(), "docs/command.md is stale: run `make docs`"


@pytest.mark.parametrize("name", PROMISED)
def test_no_command_or_option_has_gone(name):
    context = COMMANDS[name]
    offered = {flag for option in context.command.options(context) for flag in option.opts}
    assert offered >= {*PROMISED[name].split(), "-help"}


def test_exit_codes_keep_their_numbers_and_are_all_explained():
    assert [code.value for code in MEANINGS] == [code.value for code in Exit] == [*range(9), 130, 141]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_shows_examples_that_the_command_accepts(cli, tmp_path, name):
    (tmp_path / "account.txt").write_text("-module s3")
    text = cli(*COMMANDS[name].command_path.split()[1:], "--help")
    examples = re.findall(r"^  blockcachevfsd ([^<>\n]*)", text.partition("\nExample")[2], re.MULTILINE)
    assert examples
    for example in examples:
        words = shlex.split(example)
        depth = max(length for length in (1, 2) if " ".join(words[:length]) in COMMANDS)
        COMMANDS[" ".join(words[:depth])].command.make_context(name, words[depth:])


def test_help_has_several_spellings(cli):
    assert cli("daemon", "-h") == cli("daemon", "-help") == cli("help", "daemon")
    assert cli.run().code == 2 and cli.run().err == cli("-h")


def test_the_pages_first_example_runs(cli, box):
    shutil.rmtree("store")
    shutil.move("source.db", "app.db")
    lines = re.search(r"```sh\n(.*?)```", PAGE.read_text(), re.DOTALL)[1].splitlines()
    assert [cli(*shlex.split(line)[1:]).partition(" ")[0] for line in lines] == ["", "", "2\n", "1"]
