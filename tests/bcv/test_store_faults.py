"""Fails each store call of each operation in turn, before and after it takes effect."""

import re
import shutil
import threading
from collections import Counter

import pytest

import bcv
from bcv._kv import KeyValues
from tests.support.databases import (
    block_path,
    change,
    contents,
    make_container,
    query_file,
    query_stored,
    stored_blocks,
    upload_change,
    used_blocks,
)
from tests.support.faults import Tap, drop_connection, refuse, skip_backoff


def write_key(box, _):
    snapshot = KeyValues.read(box.store)
    snapshot.set("key", "set")
    snapshot.write()


# Each with what it makes of {"app.db": "second"}.
OPERATIONS = {
    "upload": (lambda box, path: box.upload(path, "new.db"), {"app.db": "second", "new.db": "third"}),
    "replace": (lambda box, path: box.upload(path, "app.db", replace=True), {"app.db": "third"}),
    "change": (upload_change, {"app.db": "third"}),
    "copy": (lambda box, _: box.copy("app.db", "new.db"), {"app.db": "second", "new.db": "second"}),
    "delete": (lambda box, _: box.delete("app.db"), {}),
    "restore": (lambda box, _: box.restore("app.db", 1), {"app.db": "first"}),
    "create": (lambda box, _: box.create(4096, 24), {}),
    "cleanup": (lambda box, _: box.cleanup(0), {"app.db": "second"}),
    "write a key": (write_key, {"app.db": "second", "key": "set"}),
}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A container with two versions and an orphan, a file with a third, and the names of their three answers."""
    folder = tmp_path_factory.mktemp("template")
    box, source = make_container(folder, 200), folder / "source.db"
    names = {query_file(source): "first", change(source): "second"}
    upload_change(box, source)
    block_path(box, bytes(16)).write_bytes(b"orphan")
    return str(box), source, names | {change(source): "third"}


def kind(call):
    """Threads interleave and ids are random, so a call is known by its kind and by how many such came before."""
    return call.verb, re.sub(r"^[0-9A-F]+\.bcv$|[^/]*(?<!\.bcv)$", "*", call.key)


def inject(tap, when, fault, target):
    """Fail the call `target`, and after a "crash" every later one. Return a list that is empty until it fires."""
    seen, lock, fired = Counter(), threading.Lock(), []

    def hook(call):
        with lock:
            seen[kind(call)] += 1
            if (kind(call), seen[kind(call)]) == target:
                fired.append(call)
                if fault == "crash":
                    tap.before = refuse
                (drop_connection if fault == "dropped" else refuse)()

    setattr(tap, when, hook)
    return fired


@pytest.mark.parametrize("fault", ["dropped", "refused", "crash"])
@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("operation", OPERATIONS)
def test_the_container_stays_healthy_and_a_retry_succeeds(template, tmp_path, monkeypatch, operation, when, fault):
    skip_backoff(monkeypatch)
    monkeypatch.setattr("os.fsync", lambda _: None)
    (folder, source, names), (run, after), before = template, OPERATIONS[operation], {"app.db": "second"}

    def fresh(number):
        return bcv.Container(shutil.copytree(folder, tmp_path / str(number)))

    def state(box):
        value = KeyValues.read(box.store).get("key")
        return {name: names[answer] for name, answer in contents(box).items()} | ({"key": value} if value else {})

    tap, calls = Tap(fresh("whole")), []
    setattr(tap, when, calls.append)
    run(tap.box, source)
    targets = [(k, n + 1) for k, count in Counter(map(kind, calls)).items() for n in range(count)]
    assert len(targets) >= 2
    for number, target in enumerate(targets):
        tap = Tap(box := fresh(number))
        fired = inject(tap, when, fault, target)
        try:
            run(tap.box, source)
        except bcv.StoreError:
            assert fault != "dropped", target
            found = state(box)
            assert found in (before, after), target
            if found == before:
                run(box, source)
        assert fired and state(box) == after, target

        # It took effect once, and every version on offer is one that was.
        if operation != "cleanup":
            offered = [names[query_stored(box, at=revision.version)] for revision in box.history("app.db")]
            newest = [after["app.db"]] if after.get("app.db", "second") != "second" else []
            assert offered == ["first", "second", *newest], target
        assert all(d.version == 1 for d in box.databases() if d.name == "new.db"), target
        box.cleanup(0)
        assert (stored_blocks(box), box.manifest().delete_list()) == (used_blocks(box), []), target
        box.verify()
