"""Writes a space: runs a group of calls, uploads once, and only then lets any of them be answered.

Between groups nothing is unsent. Whatever goes wrong, the local changes are discarded before the answer is given.
"""

import itertools
import random
import re
import time
from collections.abc import Sequence
from contextlib import suppress

import bcv
from bcv.spaces._names import stored_name
from bcv.spaces._refusals import Refusal
from bcv.spaces._session import Session
from bcv.spaces._site import Site, logger
from bcv.spaces._tokens import Grant
from bcv.spaces._wire import Call

_GROUP_SECONDS = 0.5
_LOST_RACE = (bcv.ConflictError, bcv.ExistsError)
_BLOCK_OR_PROBE_FAILED = re.compile(r"(PUT|GET) .*?/([0-9A-F]{32,64}\.bcv|_bcv/probes/\w+): ")


class Writer:
    """For one thread at a time."""

    def __init__(self, site: Site, box: bcv.Container) -> None:
        self._site = site
        self._box = box
        self._alias: str | None = None
        self._open: tuple[str, Session] | None = None

    def commit(self, db: str, calls: Sequence[tuple[Call, Grant]]) -> list[bytes | Refusal]:
        """The answers to the first calls: at least one, and fewer than all if they are slow. An error is for all."""
        deadline = time.monotonic() + self._site.limits.wait_seconds
        try:
            for attempt in itertools.count():
                alias = self._catch_up()
                answers = self._run(alias, db, calls)
                is_refused = all(isinstance(answer, Refusal) for answer in answers)
                if is_refused or self._upload(alias, db, deadline):
                    break
                self._discard(alias)
                if not _pause(attempt, deadline):
                    raise Refusal("conflict", "other servers kept writing this database first; nothing was written")
            if is_refused:
                # Opening may have made the database, which a refused write must not do.
                self._discard(alias)
        except BaseException:
            self.close()
            raise
        return answers

    def close(self) -> None:
        alias, self._alias = self._alias, None
        self._close_session()
        if alias:
            self._site.detach(alias)

    def _catch_up(self) -> str:
        """Even a call that fails or changes nothing must be judged on the newest version."""
        if self._alias:
            try:
                self._site.vfs.poll(self._alias)
                return self._alias
            except bcv.NotFoundError:
                self.close()
        try:
            self._alias = self._site.attach(self._box)
        except bcv.NotFoundError:
            self._site.create(self._box)
            self._alias = self._site.attach(self._box)
        return self._alias

    def _run(self, alias: str, db: str, calls: Sequence[tuple[Call, Grant]]) -> list[bytes | Refusal]:
        answers: list[bytes | Refusal] = []
        end, room = time.monotonic() + _GROUP_SECONDS, self._site.limits.result_bytes
        for call, grant in calls:
            try:
                answers.append(answer := self._write(alias, db, call, grant, is_first=not answers))
                room -= len(answer)
            except Refusal as refusal:
                answers.append(refusal)
            if time.monotonic() > end or room < 0:
                break
        return answers

    def _write(self, alias: str, db: str, call: Call, grant: Grant, *, is_first: bool) -> bytes:
        if self._open and self._open[0] == db:
            try:
                return self._open[1].write(call, grant)
            except bcv.NotFoundError:
                # The database was deleted from the store since the last group, and this write makes it anew.
                if not is_first:
                    raise
        self._close_session()
        self._open = db, self._open_or_create(alias, db)
        return self._open[1].write(call, grant)

    def _open_or_create(self, alias: str, db: str) -> Session:
        with suppress(bcv.NotFoundError):
            return self._site.open(alias, db, writable=True)
        most = self._site.limits.databases_per_space
        if sum(other.name != stored_name(db) for other in self._box.databases()) >= most:
            raise Refusal("too_many_databases", f"a space can have at most {most} databases")
        return self._site.open(alias, db, writable=True, create=True)

    def _upload(self, alias: str, db: str, deadline: float) -> bool:
        """False if another writer was first. Uploading again is how to learn whether a failed upload took effect."""
        for attempt in itertools.count():
            try:
                self._site.vfs.upload(alias, stored_name(db))
                return True
            except _LOST_RACE:
                return False
            except Exception as error:
                if attempt == 0 and failed_before_the_manifest(error):
                    raise
                if not _pause(attempt + 3, deadline):
                    logger.warning("cannot tell whether a write reached %s: %s", self._box, error)
                    break
        raise Refusal(
            "outcome_unknown", "the store stopped answering; the write may or may not take effect, as a whole"
        )

    def _discard(self, alias: str) -> None:
        self._close_session()
        self._site.vfs.revert(alias)

    def _close_session(self) -> None:
        opened, self._open = self._open, None
        if opened:
            opened[1].close()


def failed_before_the_manifest(error: Exception) -> bool:
    """An upload stores its blocks first. In doubt this is False, which at worst calls a known outcome unknown."""
    text = str(error)
    # A store's own words follow the URL, and could name a block too.
    if "manifest.bcv" in text:
        return False
    return isinstance(error, bcv.ReadOnlyError) or bool(_BLOCK_OR_PROBE_FAILED.match(text))


def _pause(attempt: int, deadline: float) -> bool:
    """Wait before another try, at random so that rivals drift apart. False if there is no time for one."""
    if time.monotonic() >= deadline:
        return False
    time.sleep(random.uniform(0, min(0.01 * 2 ** min(attempt, 10), 0.25)))
    return True
