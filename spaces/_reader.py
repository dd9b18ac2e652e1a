"""Reads a space. It has an attachment apart from the writer's, so it sees only what the store holds."""

import os
import secrets
import threading
from contextlib import closing
from typing import BinaryIO

import bcv
from bcv.spaces._limits import READERS_PER_SPACE
from bcv.spaces._names import stored_name
from bcv.spaces._refusals import Refusal
from bcv.spaces._session import Session
from bcv.spaces._site import Site
from bcv.spaces._tokens import Grant
from bcv.spaces._wire import Call


class Reader:
    """Many threads may read at once, while one refreshes."""

    def __init__(self, site: Site, box: bcv.Container) -> None:
        self._site = site
        self._box = box
        self._alias: str | None = None
        self._exists = False
        self._idle: list[tuple[str, Session]] = []
        self._lock = threading.Lock()

    def refresh(self) -> None:
        try:
            if self._alias is None:
                self._alias = self._site.attach(self._box)
            else:
                self._site.vfs.poll(self._alias)
        except bcv.NotFoundError:
            self._exists = False
        else:
            self._exists = True

    def read(self, call: Call, grant: Grant) -> bytes:
        if self._alias and self._exists:
            try:
                return self._read_stored(self._alias, call, grant)
            except bcv.NotFoundError:
                pass
        with closing(self._site.open_empty()) as session:
            return session.read(call, grant)

    def export(self, db: str) -> BinaryIO:
        """The file has no name, so its room is freed when it is closed."""
        path = self._site.folder / f"export-{secrets.token_hex(8)}"
        try:
            self._box.download(stored_name(db), path)
        except bcv.NotFoundError:
            raise Refusal("not_found", "nothing has been written to this database") from None
        try:
            return path.open("rb")
        finally:
            os.unlink(path)

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[1].close()
        if self._alias:
            self._site.detach(self._alias)

    def _read_stored(self, alias: str, call: Call, grant: Grant) -> bytes:
        session = self._take(call.db) or self._site.open(alias, call.db, writable=False)
        try:
            answer = session.read(call, grant)
        except Refusal:
            self._keep(call.db, session)
            raise
        except BaseException:
            session.close()
            raise
        self._keep(call.db, session)
        return answer

    def _take(self, db: str) -> Session | None:
        with self._lock:
            for index in reversed(range(len(self._idle))):
                if self._idle[index][0] == db:
                    return self._idle.pop(index)[1]
        return None

    def _keep(self, db: str, session: Session) -> None:
        with self._lock:
            self._idle.append((db, session))
            oldest = self._idle.pop(0)[1] if len(self._idle) > READERS_PER_SPACE else None
        if oldest:
            oldest.close()
