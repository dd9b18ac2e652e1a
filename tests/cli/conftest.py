import io
import json
import sys
from dataclasses import dataclass

import pytest

from bcv.cli import main
from tests.support.databases import make_container


@dataclass
class Result:
    code: int
    out: str
    err: str


class Cli:
    """Runs the command in this process, with its output piped."""

    def __init__(self, capfd, monkeypatch):
        self._capfd, self._monkeypatch = capfd, monkeypatch

    def run(self, *args, stdin=b""):
        data = stdin.encode() if isinstance(stdin, str) else stdin
        self._monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))
        code = main([str(arg) for arg in args])
        return Result(code, *self._capfd.readouterr())

    def __call__(self, *args, **options):
        result = self.run(*args, **options)
        assert (result.code, result.err) == (0, "")
        return result.out

    def json(self, *args, **options):
        return json.loads(self(*args, "-json", **options))

    def fails(self, code, *args, **options):
        """The one line that a failure prints."""
        result = self.run(*args, **options)
        assert result.code == code, result
        assert result.err.startswith("blockcachevfsd: ") and result.err.count("\n") == 1, result
        return result.err


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache-home"))


@pytest.fixture
def cli(capfd, monkeypatch):
    return Cli(capfd, monkeypatch)


@pytest.fixture
def box(tmp_path):
    """./store, holding ./source.db as app.db."""
    return make_container(tmp_path, rows=400)
