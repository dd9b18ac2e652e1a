"""A store in memory that several clients share, each through a line of its own that fails to plan."""

import hashlib
import itertools
import threading
import time
import weakref
from collections import Counter
from datetime import UTC, datetime
from typing import NamedTuple

import bcv
from tests.support.faults import is_block

MANIFEST = "manifest.bcv"
PASSING_FAULTS = ("dropped", "reply lost", "slow", "late")
LASTING_FAULTS = ("refused", "refused after", "down", "down after", "down and late")
_lines = weakref.WeakValueDictionary()
_numbers = itertools.count()


class Fault(NamedTuple):
    """Threads interleave and ids are random, so a call is known by its kind and by how many such came before."""

    call: str
    number: int
    what: str


def kind_of(verb, key, span=None):
    if verb == "list":
        return verb
    if is_block(key):
        return "find block" if span == range(1) else f"{verb} block"
    return f"{verb} {key.removeprefix('_bcv/').partition('/')[0].removesuffix('.bcv')}"


class Bucket:
    """As on S3, an object's version is a hash of its content."""

    def __init__(self):
        self.objects = {}
        self.late_requests = []
        self._lock = threading.Lock()

    def get(self, key, span, unless):
        if (found := self.objects.get(key)) is None:
            raise bcv.NotFoundError("no such key")
        data, version, modified = found
        if version == unless:
            return None
        part, size = (data, None) if span is None else (data[span.start : span.stop], len(data))
        return bcv.Reply(data=part, size=size, version=version, date=datetime.now(UTC), modified=modified)

    def put(self, key, data, expect):
        with self._lock:
            current = self.objects[key][1] if key in self.objects else bcv.Expect.NOTHING
            if expect not in (current, bcv.Expect.ANYTHING):
                raise bcv.ConflictError("the object was written by someone else")
            self.objects[key] = bytes(data), hashlib.sha256(data).hexdigest(), datetime.now(UTC)
            return self.objects[key][1]

    def delete(self, key):
        with self._lock:
            self.objects.pop(key, None)

    def list(self, prefix):
        with self._lock:
            return [bcv.Entry(k, len(data), at) for k, (data, _, at) in self.objects.items() if k.startswith(prefix)]

    def deliver_late_requests(self):
        while self.late_requests:
            try:
                self.late_requests.pop(0)()
            except (bcv.ConflictError, bcv.NotFoundError):
                continue


class Line:
    """One client's way to the bucket."""

    def __init__(self, bucket, *, spares_block_reads=False):
        """A read-ahead outlives the step that began it, so with `spares_block_reads` no lasting fault hits one."""
        number = str(next(_numbers))
        _lines[number] = self
        self.bucket = bucket
        self.box = bcv.Container(number, module="planned")
        self.on_manifest_sent = lambda data, expect: lambda: None
        """Called as a manifest is sent. What it returns is called if and when that manifest is stored."""
        self._spares_block_reads = spares_block_reads
        self._lock = threading.Lock()
        self.plan()

    def plan(self, faults=(), *, before=None, after=None):
        """`before` and `after` run once, around the next write of the manifest."""
        with self._lock:
            self.calls, self.fired = Counter(), []
            self._faults = {(fault.call, fault.number): fault.what for fault in faults}
            self._down = False
            self._before, self._after = before, after

    @property
    def has_failed(self):
        return any(what in LASTING_FAULTS for what in self.fired)

    def call(self, kind, action):
        what = self._choose_fault(kind)
        if kind == "put manifest" and self._before:
            rival, self._before = self._before, None
            rival()
        if what == "slow":
            time.sleep(0.003)
        if what in ("late", "down and late"):
            self.bucket.late_requests.append(action)
        if what in ("dropped", "late"):
            raise bcv.UnavailableError("the connection was dropped")
        if what in ("refused", "down", "down and late"):
            raise bcv.StoreError("the store refused", status=400)
        try:
            result = action()
        except (bcv.NotFoundError, bcv.ConflictError):
            self._lose_reply(what)
            raise
        if kind == "put manifest" and self._after:
            rival, self._after = self._after, None
            rival()
        self._lose_reply(what)
        return result

    def _choose_fault(self, kind):
        with self._lock:
            what = "down" if self._down else self._faults.get((kind, self.calls[kind]))
            self.calls[kind] += 1
            if what is None or (what in LASTING_FAULTS and kind == "get block" and self._spares_block_reads):
                return None
            self.fired.append(what)
            self._down = what.startswith("down")
            return what

    def _lose_reply(self, what):
        if what == "reply lost":
            raise bcv.UnavailableError("the reply was lost")
        if what in ("refused after", "down after"):
            raise bcv.StoreError("the reply was an error", status=400)


class PlannedStore(bcv.Store):
    def __init__(self, config):
        super().__init__(config)
        self._line = _lines[config.container]
        self._bucket = self._line.bucket

    def get(self, key, *, span=None, unless=None):
        return self._line.call(kind_of("get", key, span), lambda: self._bucket.get(key, span, unless))

    def put(self, key, data, *, expect=bcv.Expect.ANYTHING):
        on_stored = self._line.on_manifest_sent(data, expect) if key == MANIFEST else lambda: None

        def store():
            version = self._bucket.put(key, data, expect)
            on_stored()
            return version

        return self._line.call(kind_of("put", key), store)

    def delete(self, key):
        self._line.call(kind_of("delete", key), lambda: self._bucket.delete(key))

    def list(self, prefix=""):
        return iter(self._line.call("list", lambda: self._bucket.list(prefix)))

    def create(self):
        """The bucket is always there."""

    destroy = create


bcv.register_module("planned", PlannedStore)
