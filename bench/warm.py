"""Work that needs no network, beside a plain WAL file. The contenders alternate within one process."""

import random
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

import apsw

import bcv
from bench import data
from bench.cold import SCAN
from bench.harness import Result, container, daemon, median, print_table, ratio, scratch

_LOOKUPS = 20_000


def _scan(db: apsw.Connection) -> None:
    db.execute(SCAN).fetchall()


def _look_up(keys: list[int], db: apsw.Connection) -> None:
    for key in keys:
        db.execute("SELECT body FROM t WHERE k = ?", (key,)).fetchall()


def _commit(count: int, db: apsw.Connection) -> None:
    for number in range(count):
        db.execute("INSERT INTO t(k, body) VALUES(?, ?)", (number, "x" * 230))


def _timed(work: Callable[[apsw.Connection], None], connections: list[apsw.Connection]) -> Result:
    threads = [threading.Thread(target=work, args=(db,)) for db in connections]
    began = time.perf_counter()
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return {"seconds": time.perf_counter() - began}


def _row(
    title: str, work: Callable[[apsw.Connection], None], contenders: list[list[apsw.Connection]], rounds: int
) -> list[str]:
    # The first round warms each one up.
    runs = list(zip(*[[_timed(work, each) for each in contenders] for _ in range(rounds + 1)][1:], strict=True))
    plain, *others = map(list, runs)
    return [title, f"{median(plain, 'seconds'):.3f}", *(ratio(other, plain) for other in others)]


def _prefetched(stack: ExitStack, name: str, *, shared: bool) -> None:
    folder = stack.enter_context(scratch())
    if shared:
        stack.enter_context(daemon(folder))
    vfs = stack.enter_context(bcv.VFS(folder, name))
    vfs.attach(container(data.uploaded("plain")), "box")
    vfs.prefetch("box", "app.db").wait()


def warm(rounds: int) -> None:
    keys = random.Random(3).sample(range(data.ROWS), _LOOKUPS)
    with ExitStack() as stack:
        _prefetched(stack, "own", shared=False)
        _prefetched(stack, "shared", shared=True)
        places = [(str(data.database("plain")), "unix"), ("/box/app.db", "own"), ("/box/app.db", "shared")]
        pools = [[stack.enter_context(closing(apsw.Connection(p, vfs=v))) for _ in range(8)] for p, v in places]
        rows = []
        for threads in (1, 2, 8):
            label = "1 thread" if threads == 1 else f"{threads} threads"
            contenders = [pool[:threads] for pool in pools]
            rows.append(_row(f"scan, {label}", _scan, contenders, 2 * rounds - 1 if threads == 1 else rounds))
            work = partial(_look_up, keys[: _LOOKUPS // threads])
            rows.append(_row(f"{_LOOKUPS:,} lookups, {label}", work, contenders, 2 * rounds - 1))
    print_table("Warm reads", ["", "plain file, seconds", "ours ÷ plain", "through the daemon ÷ plain"], rows)


def commits(rounds: int) -> None:
    with ExitStack() as stack:
        _prefetched(stack, "own", shared=False)
        copy = shutil.copy(data.database("plain"), stack.enter_context(scratch()))
        pair = [
            stack.enter_context(closing(db))
            for db in (apsw.Connection(copy), apsw.Connection("/box/app.db", vfs="own"))
        ]
        rows = []
        for level, count in (("FULL", 1000), ("NORMAL", 10_000), ("OFF", 10_000)):
            for db in pair:
                db.pragma("synchronous", level)
            work = partial(_commit, count)
            rows.append(_row(f"{count:,} at synchronous={level}", work, [[db] for db in pair], 2 * rounds - 1))
    print_table("Single-row commits", ["", "plain WAL file, seconds", "ours ÷ plain"], rows)
