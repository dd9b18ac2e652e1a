"""Cuts the power before every sync of a workload: `python -m tests.durability.power_loss ROOT SEED [IGNORED]`.

It runs with sync_hook.c preloaded. A file's content is durable once the file is synced, and its name once its folder
is. Of the rest, each name, length and sector may or may not have reached the disk. Syncs of the paths that match
IGNORED count for nothing, as if they had been taken out of the source.
"""

import ctypes
import os
import random
import re
import shutil
import stat
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path

from tests.durability.workload import BLOCK_SIZE, Writer, check_recovery, client, prepare

SECTOR = 512
SyncHook = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)


class Disk:
    def __init__(self, root):
        self._descriptors = {}
        self._durable = {}
        self._root = self._hold(root)
        self._sync_tree(self._root)

    def sync(self, descriptor):
        inode = self._hold(f"/proc/self/fd/{descriptor}")
        self._durable[inode] = self._current(inode)

    def after_power_loss(self, survives, inode=None):
        """A folder as a dict, a file as bytes. `survives()` decides the fate of each thing that was not synced."""
        inode = inode or self._root
        new = self._current(inode)
        old = self._durable.get(inode, type(new)())
        if isinstance(new, dict):
            names = {name: (new if survives() else old).get(name) for name in sorted(old | new)}
            return {name: self.after_power_loss(survives, found) for name, found in names.items() if found}
        if old == new:
            return old
        size = len(new if survives() else old)
        sectors = ((new if survives() else old)[at : at + SECTOR] for at in range(0, size, SECTOR))
        kept = [old[at : at + SECTOR] for at in range(0, size, SECTOR)]
        return b"".join((a + b[len(a) :]).ljust(SECTOR, b"\0") for a, b in zip(sectors, kept, strict=True))[:size]

    def _hold(self, path):
        """Keep it open, so that its inode's number is never given to another file."""
        if (inode := os.stat(path).st_ino) not in self._descriptors:
            descriptor = os.open(path, os.O_RDONLY)
            self._descriptors[inode := os.fstat(descriptor).st_ino] = descriptor
        return inode

    def _current(self, inode):
        descriptor = self._descriptors[inode]
        status = os.fstat(descriptor)
        if not stat.S_ISDIR(status.st_mode):
            return os.pread(descriptor, status.st_size, 0)
        names = {}
        for name in os.listdir(descriptor):
            with suppress(FileNotFoundError):
                names[name] = self._hold(f"/proc/self/fd/{descriptor}/{name}")
        return names

    def _sync_tree(self, inode):
        content = self._durable[inode] = self._current(inode)
        for child in content.values() if isinstance(content, dict) else ():
            self._sync_tree(child)


def write_tree(path, content):
    if isinstance(content, dict):
        path.mkdir()
        for name, child in content.items():
            write_tree(path / name, child)
    else:
        path.write_bytes(content)


def record_crashes(root, seed, ignored):
    """Each is a promise and what the disk holds."""
    disk, chance, lock = Disk(root), random.Random(seed), threading.Lock()
    crashes, promised, failures = [], [], []

    def crash():
        for odds in (0,) if ignored else (0, chance.choice([0.2, 0.5, 0.8, 0.98])):
            tree = disk.after_power_loss(lambda odds=odds: chance.random() < odds)
            tree.pop("other", None)
            if (found := (promised[-1], tree)) not in crashes[-2:]:
                crashes.append(found)

    @SyncHook
    def on_sync(descriptor):
        path = os.readlink(f"/proc/self/fd/{descriptor}")
        try:
            if path.startswith(str(root)) and not path.startswith(str(root / "other")):
                with lock:
                    if promised and not ignored:
                        crash()
                    if not (ignored and re.search(ignored, path)):
                        disk.sync(descriptor)
        except Exception as error:
            failures.append(error)
        return 0

    def promise(*terms):
        with lock:
            promised.append(terms)
            if terms[0] == "rest":
                crash()

    hook = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "on_sync")
    hook.value = ctypes.cast(on_sync, ctypes.c_void_p).value
    try:
        for steps in (
            ["commit", "checkpoint", "checkpoint", "upload_beside_commit", "vacuum"],
            ["poll", "checkpoint", "revert", "commit", "evict"],
        ):
            with client(root, cache_size=3 * BLOCK_SIZE) as (vfs, db):
                writer = Writer(root, vfs, db, chance.random(), promise)
                for step in steps:
                    getattr(writer, step)()
    finally:
        hook.value = None
    assert not failures, failures
    return crashes


def main(root, seed, ignored=None):
    prepare(root)
    crashes = record_crashes(root, int(seed), ignored)
    for number, (promise, tree) in enumerate(crashes):
        shutil.rmtree(root)
        write_tree(root, tree)
        try:
            check_recovery(root, *promise, random.Random(number))
        except Exception:
            traceback.print_exc()
            return print(f"broken by crash {number}, in {promise[0]}")
    print(f"survived {len(crashes)} crashes")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), *sys.argv[2:])
