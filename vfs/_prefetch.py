"""Fetches a database's blocks in the background."""

import logging
import threading

from bcv._errors import Error
from bcv._parallel import run_all
from bcv._publish import Progress, Tally
from bcv.vfs._backend import Mount

_logger = logging.getLogger("bcv")


class Prefetch:
    """A running prefetch, from `VFS.prefetch`. `done` and `total` count blocks.

    Of a database that is larger than the cache, only the first blocks that fit are fetched.
    """

    def __init__(self, mount: Mount, name: str, progress: Progress | None) -> None:
        layout = mount.stored_layout(name)
        self._reader = mount.reader(layout) if layout else None
        self.total = self._reader.blocks_that_fit() if self._reader else 0
        self.done = 0
        self._name = name
        self._users = mount.users
        self._progress = progress
        self._cancelled = False
        self._failure: BaseException | None = None
        self._ended = threading.Event()
        self._users.prefetches.append(name)
        self._users.on_change()
        threading.Thread(target=self._run, name="bcv-prefetch", daemon=True).start()

    def cancel(self) -> None:
        """Start no further request. `wait` returns once those under way have ended."""
        self._cancelled = True

    def wait(self, timeout: float | None = None) -> bool:
        """True once it has ended, False if the time ran out first. Raises the error that stopped it, if any."""
        ended = self._ended.wait(timeout)
        if self._failure:
            raise self._failure
        return ended

    def _run(self) -> None:
        try:
            if reader := self._reader:
                size = reader.layout.block_size
                tally = Tally(self._report, self.total * size)

                def fetch(index: int) -> None:
                    if not self._cancelled:
                        reader.prefetch(index)
                        tally.add(size)

                run_all(fetch, range(self.total), reader.prefetch_requests)
        except Exception as error:
            if not (self._cancelled and isinstance(error, Error)):
                _logger.warning("the prefetch of %r failed: %s", self._name, error)
                self._failure = error
        finally:
            self._users.prefetches.remove(self._name)
            self._users.on_change()
            self._ended.set()

    def _report(self, done: int, total: int) -> None:
        self.done = self.total * done // total if total else 0
        if self._progress:
            self._progress(done, total)
