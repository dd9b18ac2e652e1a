"""Takes turns among calls and spaces. All of it runs on the event loop, and hands whatever may block to threads."""

import asyncio
import math
import time
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

from bcv.spaces._limits import LARGEST_REQUESTS_WAITING_PER_SPACE, READERS_PER_SPACE, WAITING_PER_SPACE
from bcv.spaces._quick_reads import QuickReads
from bcv.spaces._reader import Reader
from bcv.spaces._refusals import Refusal
from bcv.spaces._site import Site
from bcv.spaces._tokens import Ability, Grant
from bcv.spaces._wire import Call
from bcv.spaces._workers import Workers
from bcv.spaces._writer import Writer

_THREADS = 64
_MOST_CLOSING = 8


@dataclass
class _Write:
    call: Call
    grant: Grant
    answer: "asyncio.Future[bytes]"
    queued_at: float


class Space:
    """It takes a few threads at most: its readers, one that refreshes and one that writes."""

    def __init__(
        self, site: Site, readers: Workers, quick: QuickReads, writers: Workers, name: str, staleness: float
    ) -> None:
        self._limits = site.limits
        self._readers, self._quick, self._writers = readers, quick, writers
        self._staleness = staleness
        self._box = site.container(name)
        self._reader, self._writer = Reader(site, self._box), Writer(site, self._box)
        # A quick read that turns out slow is the last.
        self._reading = asyncio.Semaphore(READERS_PER_SPACE - 1)
        self._exporting = asyncio.Semaphore(1)
        self._writes: list[_Write] = []
        self._committing: asyncio.Task[None] | None = None
        self._refreshing: asyncio.Task[None] | None = None
        self._refreshed_at = self._written_at = -math.inf
        self._calls = self._call_bytes = 0
        self.used_at = time.monotonic()

    @property
    def is_idle(self) -> bool:
        return not (self._calls or self._committing or self._refreshing)

    def enter(self, call: Call) -> None:
        most_bytes = LARGEST_REQUESTS_WAITING_PER_SPACE * self._limits.request_bytes
        if self._calls >= WAITING_PER_SPACE or self._call_bytes + call.size > most_bytes:
            raise _too_many()
        self._calls += 1
        self._call_bytes += call.size

    def leave(self, call: Call) -> None:
        self._calls -= 1
        self._call_bytes -= call.size
        self.used_at = time.monotonic()

    def close(self) -> None:
        self._reader.close()
        self._writer.close()
        self._box.close()

    async def read(self, call: Call, grant: Grant) -> bytes:
        now = time.monotonic()
        needed = max(now - self._staleness, self._written_at)
        while self._refreshed_at < needed:
            await asyncio.shield(self._refresh())
        if self._staleness and self._refreshed_at < now - self._staleness / 2:
            # Ahead of need, so that a busy space never waits for the store.
            self._refresh()
        if answer := await self._quick.attempt(self._reader, call, grant):
            return answer
        async with self._reading:
            if self._has_waited_too_long(now):
                raise _too_many()
            return await self._readers.run(self._reader.read, call, grant)

    async def write(self, call: Call, grant: Grant) -> bytes:
        answer: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._writes.append(_Write(call, grant, answer, time.monotonic()))
        self._committing = self._committing or asyncio.create_task(self._commit_all())
        return await asyncio.shield(answer)

    @asynccontextmanager
    async def export(self, db: str) -> AsyncIterator[BinaryIO]:
        try:
            await asyncio.wait_for(self._exporting.acquire(), self._limits.wait_seconds)
        except TimeoutError:
            raise _too_many() from None
        try:
            with await self._readers.run(self._reader.export, db) as file:
                yield file
        finally:
            self._exporting.release()

    def _has_waited_too_long(self, queued_at: float) -> bool:
        return time.monotonic() - queued_at > self._limits.wait_seconds

    def _refresh(self) -> "asyncio.Task[None]":
        async def refresh() -> None:
            started_at = time.monotonic()
            try:
                await self._readers.run(self._reader.refresh)
                self._refreshed_at = started_at
            finally:
                self._refreshing = None

        if self._refreshing is None:
            self._refreshing = asyncio.create_task(refresh())
            # Nobody awaits one that was begun ahead of need. If its failure lasts, a later read reports it.
            self._refreshing.add_done_callback(lambda task: task.cancelled() or task.exception())
        return self._refreshing

    async def _commit_all(self) -> None:
        try:
            while self._writes:
                await self._commit_group()
                self._writes = [write for write in self._writes if not write.answer.done()]
        finally:
            self._committing = None

    async def _commit_group(self) -> None:
        first = self._writes[0]
        if self._has_waited_too_long(first.queued_at):
            return first.answer.set_exception(_too_many())
        group = [write for write in self._writes if write.call.db == first.call.db]
        answers: list[Any]
        try:
            answers = await self._writers.run(self._writer.commit, first.call.db, [(w.call, w.grant) for w in group])
        except Exception as error:
            answers = [error] * len(group)
        self._written_at = time.monotonic()
        for write, answer in zip(group, answers, strict=False):
            if isinstance(answer, Exception):
                write.answer.set_exception(answer)
            else:
                write.answer.set_result(answer)


class Spaces:
    """The open spaces, the least recently used first."""

    def __init__(self, site: Site, staleness: float) -> None:
        self._site = site
        self._staleness = staleness
        # Apart, so that writes which wait for the store leave reads alone.
        self._readers, self._writers = Workers(_THREADS), Workers(_THREADS)
        self._quick = QuickReads(self._readers)
        self._closers = Workers(_MOST_CLOSING)
        self._closing: set[asyncio.Future[None]] = set()
        self._open: OrderedDict[str, Space] = OrderedDict()

    async def run(self, call: Call, grant: Grant) -> bytes:
        space = await self._enter(call)
        try:
            if call.action == "query" or grant.ability < Ability.WRITE:
                return await space.read(call, grant)
            return await space.write(call, grant)
        finally:
            space.leave(call)

    @asynccontextmanager
    async def export(self, call: Call, grant: Grant) -> AsyncIterator[BinaryIO]:
        if grant.is_limited:
            raise Refusal("forbidden", "a token with table or column limits cannot export the database")
        space = await self._enter(call)
        try:
            async with space.export(call.db) as file:
                yield file
        finally:
            space.leave(call)

    async def close_idle_for_ever(self) -> None:
        while True:
            await asyncio.sleep(min(1, self._site.limits.idle_seconds))
            self._close_idle()

    def close(self) -> None:
        """Call it once the event loop has ended."""
        self._readers.close()
        self._writers.close()
        self._closers.close()
        while self._open:
            self._open.popitem()[1].close()

    async def _enter(self, call: Call) -> Space:
        # A space holds its memory and descriptors until it has closed, so opening must not run ahead of that.
        while call.space not in self._open and len(self._closing) >= _MOST_CLOSING:
            await asyncio.wait(self._closing, return_when=asyncio.FIRST_COMPLETED)
        if space := self._open.get(call.space):
            self._open.move_to_end(call.space)
            space.enter(call)
        else:
            space = self._open[call.space] = Space(
                self._site, self._readers, self._quick, self._writers, call.space, self._staleness
            )
            space.enter(call)
            self._close_idle()
        return space

    def _close_idle(self) -> None:
        limits = self._site.limits
        for name, space in list(self._open.items()):
            is_unwanted = len(self._open) > limits.open_spaces or time.monotonic() - space.used_at > limits.idle_seconds
            if is_unwanted and space.is_idle:
                del self._open[name]
                self._closing.add(closing := self._closers.run(space.close))
                closing.add_done_callback(self._closing.discard)


def _too_many() -> Refusal:
    return Refusal("too_many_requests", "too many requests are waiting for this space; try again later")
