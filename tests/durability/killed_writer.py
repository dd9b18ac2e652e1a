"""Works until it is killed: `python -m tests.durability.killed_writer ROOT STEP SEED`. Prints each promise."""

import ctypes
import json
import os
import random
import signal
import struct
import sys
import time
from pathlib import Path

from tests.durability.workload import BLOCK_SIZE, Writer, client


def kill_after(seconds):
    """Have the kernel send SIGKILL. Another process could not aim at a step that lasts under a millisecond."""
    library, timer = ctypes.CDLL("librt.so.1"), ctypes.c_void_p()
    event = struct.pack("Pii", 0, signal.SIGKILL, 0).ljust(64, b"\0")
    assert library.timer_create(time.CLOCK_MONOTONIC, event, ctypes.byref(timer)) == 0
    assert library.timer_settime(timer, 0, struct.pack("4l", 0, 0, *divmod(int(seconds * 1e9) + 1, 10**9)), None) == 0


def main(root, target, seed):
    chance, durations, began = random.Random(seed), [], None

    def promise(step, local, stored):
        nonlocal began
        if began:
            durations.append(time.monotonic() - began)
        os.write(1, json.dumps([step, local, stored]).encode() + b"\n")
        began = time.monotonic() if step == target else None
        if began and durations:
            kill_after(chance.uniform(0, durations[-1]))

    with client(root, cache_size=3 * BLOCK_SIZE) as (vfs, db):
        writer = Writer(root, vfs, db, seed, promise)
        while True:
            chance.choice([writer.commit, writer.vacuum, writer.checkpoint, writer.upload_beside_commit])()
            getattr(writer, target)()


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
