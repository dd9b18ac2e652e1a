"""The manual's examples run, its links lead somewhere, and nothing public goes away."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bcv
from tests import public_api
from tests.support.databases import make_container, make_database
from tests.support.emulators import fresh_name

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
STAY_ON_LOOPBACK = """
import sys
def refuse_other_hosts(event, arguments):
    if event == "socket.getaddrinfo" and arguments[0] not in ("127.0.0.1", "localhost"):
        raise SystemExit(f"an example names the host {arguments[0]}")
sys.addaudithook(refuse_other_hosts)
"""


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/sql.md"])
def test_the_python_examples_run_in_order(page, tmp_path, s3_server):
    examples = [code for language, code in FENCE.findall((ROOT / page).read_text()) if language == "python"]
    assert examples
    make_container(tmp_path, rows=100)
    make_database(tmp_path / "my.db", rows=100)
    script = "\n".join([STAY_ON_LOOPBACK, *examples]).replace("s3://bucket/", f"s3://{fresh_name()}/")
    (tmp_path / "examples.py").write_text(script)
    env = os.environ | {"AWS_ENDPOINT_URL": f"http://{s3_server}"}
    result = subprocess.run([sys.executable, "examples.py"], cwd=tmp_path, env=env, text=True, capture_output=True)
    assert (result.returncode, result.stderr) == (0, "")


def prose(path):
    return FENCE.sub("", path.read_text())


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_relative_links_lead_to_a_file_and_a_heading(page):
    path, broken = ROOT / page, []
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(path))):
        file, _, anchor = link.partition("#")
        target = path.parent / file if file else path
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_api_page_names_every_method_option_and_error():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    lines = public_api.current()
    wanted = {name for name in bcv.__all__ if name.endswith("Error")}
    wanted |= {name for cls in (bcv.Container, bcv.VFS) for name in public_api.members(cls)} - {"__init__"}
    for name in ("bcv.connect", "bcv.Container.__init__", "bcv.VFS.__init__"):
        wanted |= public_api.arguments(lines[name])[1].keys()
    assert not wanted - words


def test_no_public_name_or_argument_has_gone():
    assert "bcv.connect" in public_api.promised()
    assert not public_api.broken_promises()


@pytest.mark.parametrize(
    ("new", "serves"),
    [
        ("f(a, b=, *, c=)", True),
        ("f(a=, b=, d=, *, c=, e=)", True),
        ("f(a, b=)", False),
        ("f(a, *, b=, c=)", False),
        ("f(b, a=, *, c=)", False),
        ("f(a, b, *, c=)", False),
        ("f(a, b=, *, c=, d)", False),
        ("f", False),
        (None, False),
    ],
)
def test_a_signature_may_grow_and_not_shrink(new, serves):
    assert public_api.still_serves("f(a, b=, *, c=)", new) is serves


def test_the_services_are_reached_from_the_front_door():
    script = "import bcv; print(bcv.blobs.BlobStore.__name__, bcv.spaces.__name__)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "BlobStore bcv.spaces\n"
