"""Threads for the event loop. `run_in_executor` costs more than a warm query, with its second future and its locks."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")


class _Job:
    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args
        self.future: asyncio.Future[Any] = asyncio.get_running_loop().create_future()
        self.outcome: SimpleQueue[tuple[Callable[[Any], None], object]] = SimpleQueue()
        self.first = threading.Lock()
        """Taken by the worker as it finishes, or by the loop as it stops waiting. The second has the job settled."""


class Workers:
    def __init__(self, most: int) -> None:
        self._most = most
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._unfinished = 0

    @property
    def is_busy(self) -> bool:
        return self._unfinished >= self._most

    def run(self, function: Callable[..., T], *args: Any, hold_seconds: float = 0) -> "asyncio.Future[T]":
        """The loop stands still for up to `hold_seconds`, and the future is done if that was enough.

        A short job costs far less so than when it and the loop pass the GIL to and fro at each call into SQLite.
        """
        if len(self._threads) <= min(self._unfinished, self._most - 1):
            thread = threading.Thread(target=self._work, name="bcv-spaces", daemon=True)
            thread.start()
            self._threads.append(thread)
        job = _Job(function, args)
        self._unfinished += 1
        self._jobs.put(job)
        if hold_seconds:
            with suppress(Empty):
                job.outcome.put(job.outcome.get(timeout=hold_seconds))
        if not job.first.acquire(blocking=False):
            self._finish(job)
        return job.future

    def close(self) -> None:
        """Waits for the jobs given so far."""
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _work(self) -> None:
        while job := self._jobs.get():
            self._do(job)
            # Or an idle thread would keep a request and its result in memory.
            del job

    def _do(self, job: _Job) -> None:
        try:
            job.outcome.put((job.future.set_result, job.function(*job.args)))
        except Exception as error:
            job.outcome.put((job.future.set_exception, error))
        except BaseException as error:
            # A panic in a Rust library is no Exception, and must not leave a space waiting for ever.
            job.outcome.put((job.future.set_exception, RuntimeError(type(error).__name__)))
        if not job.first.acquire(blocking=False):
            # At shutdown the loop may have closed.
            with suppress(RuntimeError):
                job.future.get_loop().call_soon_threadsafe(self._finish, job)

    def _finish(self, job: _Job) -> None:
        self._unfinished -= 1
        settle, outcome = job.outcome.get_nowait()
        if not job.future.cancelled():
            settle(outcome)
