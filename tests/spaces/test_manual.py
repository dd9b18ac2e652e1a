"""docs/spaces.md is true."""

import os
import re
import subprocess
import sys
from pathlib import Path

from bcv.cli._spaces import serve
from bcv.spaces import Limits
from bcv.spaces._refusals import STATUSES
from tests.spaces.harness import Client, running

PAGE = (Path(__file__).parents[2] / "docs/spaces.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", PAGE, re.DOTALL | re.MULTILINE)


def test_the_examples_print_what_the_page_shows(tmp_path):
    def run(*command):
        env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        return subprocess.run(command, cwd=tmp_path, env=env, check=True, capture_output=True, text=True).stdout

    keygen, start = blocks("sh")[0].splitlines()
    run("bash", "-ec", keygen)
    options = serve.make_context("serve", start.split()[3:]).params
    lines = "".join(blocks("console")).splitlines()
    script = "\n".join(line.removeprefix("$ ") for line in lines if line.startswith(("$ ", " ")))
    with running(tmp_path, tmp_path / options["container"], tmp_path / options["keyfile"]) as server:
        printed = run("bash", "-ec", script.replace(f":{options['port']}/", f":{server.http.base_url.port}/"))
        assert printed == "".join(line for line in lines if not line.startswith(("$ ", " ")))
        token = run(sys.executable, "-c", blocks("python")[0]).strip()
        assert Client(server, "acme", "notes", token).rows("SELECT count(*) FROM note") == [[2]]


def test_the_stated_limits_are_the_defaults_of_the_command_and_of_the_library():
    stated = re.findall(r"^\| `(-\w+)` \| (\w+) \|", PAGE, re.MULTILINE)
    assert len(stated) == len(vars(Limits()))
    for words in ([], [word for pair in stated for word in pair]):
        options = serve.make_context("serve", ["-keyfile", "key", *words]).params
        assert vars(Limits()).items() <= options.items()


def test_every_error_is_listed_with_its_status():
    rows = re.findall(r"^\| ([\d, ]+) \| (`.*?`) \|", PAGE, re.MULTILINE)
    listed = {code: statuses for statuses, codes in rows for code in re.findall(r"\w+", codes)}
    assert listed.keys() == STATUSES.keys()
    assert all(str(status) in listed[code] for code, status in STATUSES.items())
