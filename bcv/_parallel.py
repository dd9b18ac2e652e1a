"""Runs requests side by side on threads that never delay Ctrl-C or the process's exit.

ThreadPoolExecutor joins its threads at exit, which would wait out a stalled transfer and its retries.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_BYTES_IN_FLIGHT = 64 << 20
_WAIT_STEP_SECONDS = 0.2


def transfers_at_once(requests: int, block_size: int) -> int:
    """Fewer transfers of very large blocks, so that memory stays bounded."""
    return min(requests, max(2, _BYTES_IN_FLIGHT * max(1, requests // 16) // block_size))


class Outcome(Future[R]):
    """Waits in short steps, because an endless wait misses a Ctrl-C that arrives just as it begins."""

    def result(self, timeout: float | None = None) -> R:
        if timeout is None:
            self.exception()
        return super().result(timeout)

    def exception(self, timeout: float | None = None) -> BaseException | None:
        while timeout is None:
            with suppress(TimeoutError):
                return super().exception(_WAIT_STEP_SECONDS)
        return super().exception(timeout)


def in_background(function: Callable[[], R]) -> Future[R]:
    future: Outcome[R] = Outcome()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name="bcv-request", daemon=True).start()
    except RuntimeError:
        # Python 3.12.0 to 3.12.2 start no thread in an exit handler, where an upload may still have to run.
        run()
    return future


def run_all(function: Callable[[T], R], items: Sequence[T], workers: int) -> list[R]:
    """Return `function` of each item, in order. After a failure or Ctrl-C no further item is started."""
    if workers <= 1 or len(items) <= 1:
        return [function(item) for item in items]
    results: dict[int, R] = {}
    positions = iter(range(len(items)))
    stop = threading.Event()

    def work() -> None:
        try:
            while not stop.is_set() and (position := next(positions, None)) is not None:
                results[position] = function(items[position])
        except BaseException:
            stop.set()
            raise

    try:
        futures = [in_background(work) for _ in range(min(workers, len(items)))]
        # Wait for all, so that after a failure nothing still runs behind the caller's back.
        for failure in [future.exception() for future in futures]:
            if failure:
                raise failure
    finally:
        stop.set()
    return [results[position] for position in range(len(items))]
