"""Requests side by side, on threads that delay neither Ctrl-C nor the exit, as a ThreadPoolExecutor's would."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

# An endless wait misses a Ctrl-C that arrives just as it begins.
_WAIT_STEP_SECONDS = 0.2
_IDLE_SECONDS = 2.0
_BYTES_IN_FLIGHT = 64 << 20


def at_once(requests: int, chunk_size: int) -> int:
    return min(requests, max(2, _BYTES_IN_FLIGHT // chunk_size))


_idle: list[SimpleQueue[Callable[[], None]]] = []
os.register_at_fork(after_in_child=_idle.clear)


def _start(job: Callable[[], None]) -> None:
    """On an idle thread if there is one: starting a new one makes the caller wait until it runs."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = SimpleQueue()
        threading.Thread(target=_work, args=(inbox,), name="bcv-blobs", daemon=True).start()
    inbox.put(job)


def _work(inbox: SimpleQueue[Callable[[], None]]) -> None:
    while True:
        try:
            inbox.get(timeout=_IDLE_SECONDS)()
            _idle.append(inbox)
        except Empty:
            # If it is not in the list, a job is on its way.
            with suppress(ValueError):
                return _idle.remove(inbox)


class Task(Generic[R]):
    _value: R

    def __init__(self, function: Callable[..., R], *arguments: object) -> None:
        self._error: BaseException | None = None
        self._done = threading.Event()
        _start(partial(self._run, function, arguments))

    def _run(self, function: Callable[..., R], arguments: tuple[object, ...]) -> None:
        try:
            self._value = function(*arguments)
        except BaseException as error:
            self._error = error
        finally:
            self._done.set()

    def wait(self, seconds: float | None = None) -> bool:
        return self._done.wait(seconds)

    def result(self) -> R:
        while not self.wait(_WAIT_STEP_SECONDS):
            pass
        if self._error:
            raise self._error
        return self._value


def in_order(function: Callable[[T], R], items: Iterable[T], window: int) -> Iterator[R]:
    """`function` of each item, running up to `window` items ahead of the caller."""
    running: deque[Task[R]] = deque()
    for item in items:
        if len(running) == window:
            yield running.popleft().result()
        running.append(Task(function, item))
    while running:
        yield running.popleft().result()
