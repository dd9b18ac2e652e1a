"""A record of the requests made to a store."""

import itertools
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass


@dataclass(slots=True)
class Request:
    id: int
    started: float
    method: str
    client: str
    note: str
    url: str
    ended: float | None = None
    status: int | None = None


class RequestLog:
    """Recent requests, and totals that outlive them. A negative limit means none."""

    def __init__(self, *, max_age: float = 3600, max_entries: int = -1) -> None:
        self._max_age = max_age
        self._entries: deque[Request] = deque(maxlen=max_entries if max_entries >= 0 else None)
        self._totals: Counter[str] = Counter()
        self._ids = itertools.count(1)
        self._lock = threading.Lock()

    def begin(self, method: str, url: str, client: str, note: str) -> Request:
        with self._lock:
            self._expire()
            request = Request(next(self._ids), time.time(), method, client, note, url)
            self._entries.append(request)
        return request

    def end(self, request: Request, status: int | None, *, kind: str, sent: int, received: int) -> None:
        with self._lock:
            request.ended, request.status = time.time(), status
            self._totals.update({"requests": 1, f"requests_{kind}": 1, "bytes_up": sent, "bytes_down": received})

    def entries(self) -> list[Request]:
        with self._lock:
            self._expire()
            return list(self._entries)

    def totals(self) -> dict[str, int]:
        names = ("requests", *(f"requests_{kind}" for kind in ("get", "put", "list", "delete")))
        with self._lock:
            return {name: self._totals[name] for name in (*names, "bytes_down", "bytes_up")}

    def _expire(self) -> None:
        while self._max_age >= 0 and self._entries and self._entries[0].started < time.time() - self._max_age:
            self._entries.popleft()
