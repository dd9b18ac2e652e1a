"""Eight bytes that the daemon changes and its clients map, so that a warm transaction needs no message.

The low half changes with any manifest or attachment. The high half changes as the cache turns over.
"""

import os
import secrets
import struct
import threading
from pathlib import Path

from bcv._disk import write_at
from bcv._errors import DaemonError, disk_errors
from bcv.vfs._mappings import map_file

_HALF = (1 << 32) - 1


def manifests_part(value: int) -> int:
    return value & _HALF


def ageing_part(value: int) -> int:
    return value >> 32


class Signal:
    def __init__(self, path: Path) -> None:
        """The last daemon's value stays until the first change."""
        self._lock = threading.Lock()
        self._manifests, self._ageing = secrets.randbits(32), secrets.randbits(32)
        # Written in place and never replaced, because clients of the last daemon still have it mapped.
        with disk_errors(f"write {path}"):
            self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
            os.ftruncate(self._descriptor, 8)

    def manifests_changed(self) -> None:
        self._raise(manifests=1)

    def cache_aged(self) -> None:
        self._raise(ageing=1)

    def _raise(self, manifests: int = 0, ageing: int = 0) -> None:
        with self._lock:
            self._manifests, self._ageing = (self._manifests + manifests) & _HALF, (self._ageing + ageing) & _HALF
            if self._descriptor >= 0:
                write_at(self._descriptor, struct.pack("=Q", self._ageing << 32 | self._manifests), 0)

    def close(self) -> None:
        with self._lock:
            os.close(self._descriptor)
            self._descriptor = -1


def watch(path: Path) -> memoryview:
    with disk_errors(f"read {path}"):
        mapped = map_file(path)
    if len(mapped) != 8:
        raise DaemonError(f"{path} is damaged; restart the daemon")
    return mapped.cast("Q")
