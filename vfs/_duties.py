"""What a connection owes on a timer and at its end. Kept apart from the connection, so as to outlive a dropped one."""

import atexit
import logging
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from bcv._errors import BusyError
from bcv.vfs._alerts import alert
from bcv.vfs._slots import Slot

_logger = logging.getLogger("bcv")
_unfinished: set["Duties"] = set()
_watched_pid = 0
_PATIENCE_AT_EXIT_SECONDS = 0.5


class Duties:
    def __init__(self, slot: Slot, name: str, *, writer: bool, uploads_at_end: bool) -> None:
        self.slot, self.name = slot, name
        self.version_key: str | None = None
        self.upload_error: Exception | None = None
        self.upload_on_commit: Callable[[], None] = lambda: None
        self.end_transaction: Callable[[], None] = lambda: None
        self._writer, self._uploads_at_end = writer, uploads_at_end
        self._has_committed = False
        self._pid = os.getpid()
        self._finished = threading.Event()
        self._finishing = threading.Lock()
        _unfinished.add(self)
        _watch_worker_exit()

    @property
    def is_inherited(self) -> bool:
        return self._pid != os.getpid()

    def note_commit(self) -> bool:
        """A commit hook that lets every commit through."""
        self._has_committed = True
        if not self.is_inherited:
            self.slot.count_commit()
        return False

    def upload(self, timeout: float | None = None) -> None:
        try:
            self.slot.vfs.upload(self.slot.alias, timeout=timeout)
        except Exception as error:
            # Without its traceback, whose frames would keep a dropped connection alive.
            self.upload_error = _bare(error)
            raise
        self.upload_error = None

    def upload_every(self, seconds: float) -> None:
        self._repeat(self._upload_unattended, seconds, "bcv-upload")

    def poll_every(self, seconds: float) -> None:
        last_failure: type | None = None

        def poll() -> None:
            nonlocal last_failure
            try:
                self.slot.vfs.poll(self.slot.alias)
                last_failure = None
            except Exception as error:
                if type(error) is not last_failure and not self._finished.is_set():
                    last_failure = type(error)
                    _logger.warning("the background poll of %r failed: %s", self.name, error)

        self._repeat(poll, seconds, "bcv-poll")

    def finish(self, *, upload: bool = True, timeout: float | None = None) -> None:
        if self.is_inherited:
            return
        with self._finishing:
            if self._finished.is_set():
                return
            self._finished.set()
            try:
                # One that only read does not wait for, or fail on, the work of another writer that is still open.
                if upload and self._uploads_at_end and (self._has_committed or self.slot.writers == 1):
                    self.upload(timeout)
            finally:
                self.slot.vfs._sqlite.old_versions.pop(self.version_key or "", None)
                self.slot.release(writer=self._writer)
                _unfinished.discard(self)

    def finish_soon(self) -> None:
        """Not in this thread: the garbage collector may have interrupted code that holds a lock that uploads need."""

        def finish() -> None:
            try:
                self.finish()
            except Exception as error:
                self._report(error)

        if not self._finished.is_set() and not self.is_inherited:
            # Some Pythons start no thread while they exit. `upload_at_exit` does the work then.
            with suppress(RuntimeError):
                threading.Thread(target=finish, name="bcv-close", daemon=True).start()

    def upload_at_exit(self) -> None:
        with self._finishing:
            if self._uploads_at_end and not self._finished.is_set():
                try:
                    self._upload_past_transactions()
                except Exception as error:
                    self._report(error)
                # Exit handlers that run after this one may still commit.
                self.upload_on_commit()

    def _upload_past_transactions(self) -> None:
        try:
            self.upload(_PATIENCE_AT_EXIT_SECONDS)
        except BusyError:
            # A transaction or query that the program left unfinished would keep its earlier commits from the store.
            for other in list(_unfinished):
                if other.slot is self.slot:
                    other.end_transaction()
            self.upload()

    def _repeat(self, action: Callable[[], None], seconds: float, name: str) -> None:
        def run() -> None:
            while not self._finished.wait(seconds):
                action()

        threading.Thread(target=run, name=name, daemon=True).start()

    def _upload_unattended(self) -> None:
        last_failure = self.upload_error
        try:
            self.upload()
        except Exception as error:
            if type(error) is not type(last_failure) and not self._finished.is_set():
                self._report(error)

    def _report(self, error: Exception) -> None:
        alert(f"{self.name!r} was not uploaded, and its changes are only in the local cache: {error}")


def _bare(error: Exception) -> Exception:
    copy = type(error).__new__(type(error))
    copy.args = error.args
    vars(copy).update(vars(error))
    return copy


def _upload_at_exit() -> None:
    for duties in list(_unfinished):
        duties.upload_at_exit()


def _watch_worker_exit() -> None:
    """A worker that multiprocessing forked ends with `os._exit`, and runs no `atexit` handler."""
    global _watched_pid
    if _watched_pid != os.getpid() and (module := sys.modules.get("multiprocessing")) and module.parent_process():
        from multiprocessing.util import Finalize

        _watched_pid = os.getpid()
        atexit.unregister(_upload_at_exit)
        Finalize(None, _upload_at_exit, exitpriority=0)


atexit.register(_upload_at_exit)
os.register_at_fork(after_in_child=_unfinished.clear)
