"""Tells gc that an upload is still going, by an object that is written again every few seconds.

This only spares an upload from failing. What keeps the catalogue whole is the check that its commit makes.
"""

import json
import os
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

import bcv
from bcv.blobs._chunks import Chunks
from bcv.blobs._tasks import Task, in_order

_BEAT_SECONDS = 10.0
_SILENCE_SECONDS = 120.0


class Heartbeat:
    def __init__(self, chunks: Chunks, upload: str, revision: int, settle: Callable[[], None]) -> None:
        """`settle` waits for the upload's requests, so that none lands after the session has ended."""
        self._objects, self._key = chunks.objects, f"{chunks.prefix}sessions/{upload}"
        self._body = json.dumps({"revision": revision, "host": socket.gethostname(), "pid": os.getpid()}).encode()
        self._stop = threading.Event()
        self._objects.put(self._key, self._body)
        self._task = Task(self._beat, settle)

    def _beat(self, settle: Callable[[], None]) -> None:
        while not self._stop.wait(_BEAT_SECONDS):
            with suppress(bcv.Error):
                self._objects.put(self._key, self._body)
        settle()
        with suppress(bcv.Error):
            self._objects.delete(self._key)

    def stop(self, wait_seconds: float) -> None:
        self._stop.set()
        self._task.wait(wait_seconds)


@dataclass(frozen=True)
class Session:
    key: str
    revision: int
    """The catalogue's when it began. It may share any chunk that was in use then or since."""
    beat: datetime | None
    has_died: bool

    @property
    def upload(self) -> str:
        return self.key.rpartition("/")[2]

    def is_live(self, now: datetime, older_than: float) -> bool:
        patience = older_than if self.has_died else max(older_than, _SILENCE_SECONDS)
        return is_younger(self.beat, now, patience)


def is_younger(moment: datetime | None, now: datetime, seconds: float) -> bool:
    return seconds > 0 and (moment is None or (now - moment).total_seconds() < seconds)


def read_sessions(chunks: Chunks) -> list[Session]:
    def read(entry: bcv.Entry) -> Session | None:
        try:
            reply = chunks.objects.get(entry.key)
            body = json.loads(reply.data if reply else b"")
            has_died = body["host"] == socket.gethostname() and not _is_running(body["pid"])
            return Session(entry.key, int(body["revision"]), entry.modified, has_died)
        except bcv.NotFoundError:
            return None
        except (bcv.DamagedError, ValueError, KeyError, TypeError, OverflowError):
            return Session(entry.key, 0, entry.modified, has_died=False)

    entries = chunks.objects.list(f"{chunks.prefix}sessions/")
    return [session for session in in_order(read, entries, chunks.requests) if session]


def _is_running(pid: int) -> bool:
    try:
        os.getpgid(pid)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True
