"""The `file` module with a hook before and after every call, for faults and for counting."""

import itertools
import os
import time
from collections import namedtuple
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import bcv
from bcv.modules.file import FileStore

Call = namedtuple("Call", "verb key span")
_taps = {}
_numbers = itertools.count()


class Tap:
    """A second view of a folder container. Set `before` or `after` to a function of a Call; it may raise or wait."""

    def __init__(self, box, **options):
        number = str(next(_numbers))
        _taps[number] = self
        self.calls = []
        self.before = self.after = None
        self.box = bcv.Container(str(box), module=f"tapped?tap={number}", **options)

    def keys(self, verb):
        return [call.key for call in self.calls if call.verb == verb]

    def blocks(self, verb):
        return [key for key in self.keys(verb) if is_block(key)]

    def once(self, when, matches, action):
        """Run `action` before or after the first call that `matches`."""
        unfired = [True]

        def hook(call):
            if matches(call) and unfired and unfired.pop():
                action()

        setattr(self, when, hook)

    def run(self, call, action):
        self.calls.append(call)
        if before := self.before:
            before(call)
        result = action()
        if after := self.after:
            after(call)
        return result


def is_block(key):
    return key.endswith(".bcv") and key not in ("manifest.bcv", "bcv_kv.bcv")


def writes_manifest(call):
    return call.verb == "put" and call.key == "manifest.bcv"


def drop_connection(*_):
    raise bcv.UnavailableError("the connection was dropped")


def refuse(*_):
    raise bcv.StoreError("the store refused", status=400)


def skip_backoff(monkeypatch):
    for module in ("bcv._retry", "bcv._commit"):
        monkeypatch.setattr(f"{module}.backoff", lambda *_, **__: 0)


@contextmanager
def in_the_past(box, seconds):
    """What the block does to a folder container, and all that it held before, is dated `seconds` ago."""
    with mock.patch("bcv._times.time", SimpleNamespace(time_ns=lambda: time.time_ns() - seconds * 10**9)):
        yield
    then = time.time() - seconds
    for path in Path(str(box)).rglob("*"):
        if path.stat().st_mtime > then:
            os.utime(path, (then, then))


class TappedStore(FileStore):
    parameters = frozenset({"tap"})

    def __init__(self, config):
        super().__init__(config)
        # Only the `file` module's containers keep their leading slash.
        self._root = "/" / self._root

    def _run(self, call, action):
        return _taps[self.config.params["tap"]].run(call, action)

    def get(self, key, *, span=None, unless=None):
        return self._run(Call("get", key, span), lambda: FileStore.get(self, key, span=span, unless=unless))

    def put(self, key, data, *, expect=bcv.Expect.ANYTHING):
        return self._run(Call("put", key, None), lambda: FileStore.put(self, key, data, expect=expect))

    def delete(self, key):
        return self._run(Call("delete", key, None), lambda: FileStore.delete(self, key))

    def list(self, prefix=""):
        return iter(self._run(Call("list", prefix, None), lambda: tuple(FileStore.list(self, prefix))))


bcv.register_module("tapped", TappedStore)
