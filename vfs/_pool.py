"""Runs fetches: one per thing however many ask for it, and those that a query waits for first."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field

from bcv._errors import InputError
from bcv._parallel import Outcome

_IDLE_SECONDS = 5


@dataclass
class _Task:
    key: str
    run: Callable[[], bytes]
    urgent: bool
    future: Future[bytes] = field(default_factory=Outcome)


class Pool:
    """Urgent tasks have threads of their own, so that they never queue behind read-ahead."""

    def __init__(self, workers: int) -> None:
        self._limit = workers
        self._tasks: dict[str, _Task] = {}
        self._waiting: dict[bool, OrderedDict[str, _Task]] = {True: OrderedDict(), False: OrderedDict()}
        self._running = {True: 0, False: 0}
        self._idle = 0
        self._closed = False
        # Taken directly: a Condition's `with` is Python code, where Ctrl-C could leave the lock held.
        self._lock = threading.Lock()
        self._work, self._calm = threading.Condition(self._lock), threading.Condition(self._lock)

    def submit(self, key: str, run: Callable[[], bytes], *, urgent: bool) -> Future[bytes]:
        with self._lock:
            if self._closed:
                raise InputError("the VFS has been closed")
            task = self._tasks.get(key)
            if task is None:
                task = self._tasks[key] = _Task(key, run, urgent)
            elif urgent and key in self._waiting[False]:
                del self._waiting[False][key]
            else:
                return task.future
            task.urgent = urgent
            self._waiting[urgent][key] = task
            self._work.notify()
            startable = sum(min(len(self._waiting[kind]), self._limit - self._running[kind]) for kind in (True, False))
            if startable <= self._idle:
                return task.future
            self._idle += 1
        try:
            threading.Thread(target=self._serve, name="bcv-fetch", daemon=True).start()
        except RuntimeError:
            # Early releases of Python 3.12 start no thread in an exit handler, where `connect` uploads.
            self._serve(patience=0)
        except BaseException:
            # Ctrl-C: the thread may not exist. Counting one too few only starts a spare later.
            with self._lock:
                self._idle -= 1
            raise
        return task.future

    def has(self, key: str) -> bool:
        return key in self._tasks

    def backlog(self) -> int:
        return len(self._waiting[False])

    def yield_to_urgent(self, seconds: float) -> None:
        with self._lock:
            self._calm.wait_for(lambda: not self._running[True] and not self._waiting[True], seconds)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for waiting in self._waiting.values():
                while waiting:
                    self._tasks.pop(waiting.popitem()[0]).future.set_exception(InputError("the VFS has been closed"))
            self._work.notify_all()

    def _next_kind(self) -> bool | None:
        return next((kind for kind in (True, False) if self._waiting[kind] and self._running[kind] < self._limit), None)

    def _serve(self, patience: float = _IDLE_SECONDS) -> None:
        while self._run_one(patience):
            pass

    def _run_one(self, patience: float) -> bool:
        with self._lock:
            self._work.wait_for(lambda: self._closed or self._next_kind() is not None, patience)
            self._idle -= 1
            if (urgent := self._next_kind()) is None:
                return False
            task = self._waiting[urgent].popitem(last=False)[1]
            self._running[urgent] += 1
        outcome: bytes | BaseException
        try:
            outcome = task.run()
        except BaseException as error:
            outcome = error
        with self._lock:
            del self._tasks[task.key]
            self._running[urgent] -= 1
            self._idle += 1
            self._calm.notify_all()
        if isinstance(outcome, BaseException):
            task.future.set_exception(outcome)
        else:
            task.future.set_result(outcome)
        return True
