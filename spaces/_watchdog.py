"""Interrupts statements that run too long. A progress handler would take the GIL from other tenants all the while."""

import threading
import time

import apsw

_TICK_SECONDS = 0.05


class Watchdog:
    def __init__(self) -> None:
        self._deadlines: dict[apsw.Connection, float] = {}
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._patrol, name="bcv-spaces-watchdog", daemon=True)
        self._thread.start()

    def watch(self, db: apsw.Connection, deadline: float) -> None:
        with self._lock:
            self._deadlines[db] = deadline

    def release(self, db: apsw.Connection) -> None:
        """No interrupt comes after this returns."""
        with self._lock:
            del self._deadlines[db]

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _patrol(self) -> None:
        while not self._closed.wait(_TICK_SECONDS):
            with self._lock:
                now = time.monotonic()
                for db, deadline in self._deadlines.items():
                    if now > deadline:
                        db.interrupt()
