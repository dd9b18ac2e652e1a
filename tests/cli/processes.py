"""The command as a real process, in pipes or on a pseudo-terminal."""

import os
import pty
import re
import select
import subprocess
import sys
from contextlib import contextmanager, suppress

COMMAND = [sys.executable, "-m", "bcv.cli"]
_PATIENCE_SECONDS = 60


@contextmanager
def started(*args, **options):
    options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    with subprocess.Popen([*COMMAND, *map(str, args)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


class Terminal:
    def __init__(self, process, descriptor):
        self.process, self._descriptor = process, descriptor
        self.raw = b""
        self._seen = 0

    @property
    def text(self):
        """What was printed, less colours and cursor movements."""
        return re.sub(r"\x1b\[[0-9;?]*[A-Za-z]|\r", "", self.raw.decode(errors="replace"))

    def type(self, keys):
        os.write(self._descriptor, keys.encode())

    def expect(self, text):
        while (position := self.text.find(text, self._seen)) < 0:
            assert self._read(), f"no {text!r} in {self.text!r}"
        self._seen = position + len(text)

    def finish(self):
        while self._read():
            pass
        return self.process.wait()

    def _read(self):
        assert select.select([self._descriptor], [], [], _PATIENCE_SECONDS)[0], f"stuck after {self.text!r}"
        # Linux reports the other end's exit as an error.
        with suppress(OSError):
            data = os.read(self._descriptor, 65536)
            self.raw += data
            return bool(data)
        return False


@contextmanager
def on_terminal(*args):
    ours, theirs = pty.openpty()
    env = {**os.environ, "TERM": "xterm", "COLUMNS": "120", "HOME": os.getcwd(), "PYTHONUTF8": "1"}
    try:
        with started(*args, stdin=theirs, stdout=theirs, stderr=theirs, env=env) as process:
            os.close(theirs)
            yield Terminal(process, ours)
    finally:
        os.close(ours)


def shown(*args):
    """The terminal after a command that succeeded."""
    with on_terminal(*args) as terminal:
        assert terminal.finish() == 0, terminal.text
        return terminal
