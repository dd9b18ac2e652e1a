"""Hands a worker all the reads of one pass of the event loop at once, as waking a thread costs several warm queries.

They never run on the loop itself: any of them may have to wait for the store, and one function call can take seconds.
"""

import asyncio
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from bcv.spaces._reader import Reader
from bcv.spaces._tokens import Grant
from bcv.spaces._wire import Call
from bcv.spaces._workers import Workers

_HOLD_SECONDS = 0.002


@dataclass(slots=True)
class _Read:
    reader: Reader
    call: Call
    grant: Grant
    answer: "asyncio.Future[bytes | None]"
    outcome: bytes | Exception | None = None

    def settle(self) -> None:
        if self.answer.cancelled():
            return
        if isinstance(self.outcome, Exception):
            self.answer.set_exception(self.outcome)
        else:
            self.answer.set_result(self.outcome)


class QuickReads:
    """A slow read keeps the worker, and the reads behind it are given back. A space can so keep one worker at most."""

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._gathered: list[_Read] = []
        self._slow: set[Reader] = set()

    async def attempt(self, reader: Reader, call: Call, grant: Grant) -> bytes | None:
        """None if the read was not run."""
        if reader in self._slow:
            return None
        loop = asyncio.get_running_loop()
        if not self._gathered:
            loop.call_soon(self._hand_over)
        self._gathered.append(read := _Read(reader, call, grant, loop.create_future()))
        return await read.answer

    def _hand_over(self) -> None:
        reads, self._gathered = self._gathered, []
        waiting = deque(read for read in reads if read.reader not in self._slow)
        offered, slow = list(waiting), None
        try:
            if offered and not self._workers.is_busy:
                job = self._workers.run(_run_all, waiting, hold_seconds=_HOLD_SECONDS)
                # One at a time, as the worker may be taking from the other end.
                with suppress(IndexError):
                    while waiting.pop():
                        offered.pop()
                if offered and not job.done():
                    slow = last = offered[-1]
                    self._slow.add(last.reader)
                    job.add_done_callback(lambda _: self._finish_slow(last))
        finally:
            for read in reads:
                if read is not slow:
                    read.settle()

    def _finish_slow(self, read: _Read) -> None:
        self._slow.discard(read.reader)
        read.settle()


def _run_all(waiting: deque[_Read]) -> None:
    with suppress(IndexError):
        while read := waiting.popleft():
            try:
                read.outcome = read.reader.read(read.call, read.grant)
            except Exception as error:
                read.outcome = error
