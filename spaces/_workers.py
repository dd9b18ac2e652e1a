"""Threads for the event loop. `run_in_executor` costs more than a warm query, with its second future and its locks."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
_Job: TypeAlias = tuple["asyncio.Future[Any]", Callable[..., Any], tuple[Any, ...]]


class Workers:
    def __init__(self, most: int) -> None:
        self._most = most
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._unfinished = 0

    def run(self, function: Callable[..., T], *args: Any) -> "asyncio.Future[T]":
        if len(self._threads) <= min(self._unfinished, self._most - 1):
            thread = threading.Thread(target=self._work, name="bcv-spaces", daemon=True)
            thread.start()
            self._threads.append(thread)
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._unfinished += 1
        self._jobs.put((future, function, args))
        return future

    def close(self) -> None:
        """Waits for the jobs given so far."""
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join()

    def _work(self) -> None:
        while job := self._jobs.get():
            self._do(*job)
            # Or an idle thread would keep a request and its result in memory.
            del job

    def _do(self, future: "asyncio.Future[Any]", function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        settle: Callable[[Any], None]
        try:
            settle, outcome = future.set_result, function(*args)
        except Exception as error:
            settle, outcome = future.set_exception, error
        except BaseException as error:
            # A panic in a Rust library is no Exception, and must not leave a space waiting for ever.
            settle, outcome = future.set_exception, RuntimeError(type(error).__name__)
        # At shutdown the loop may have closed.
        with suppress(RuntimeError):
            future.get_loop().call_soon_threadsafe(self._finish, future, settle, outcome)

    def _finish(self, future: "asyncio.Future[Any]", settle: Callable[[Any], None], outcome: object) -> None:
        self._unfinished -= 1
        if not future.cancelled():
            settle(outcome)
