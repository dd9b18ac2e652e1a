"""The one layer around every storage module: key prefixes, retries, credential refresh and the request log."""

import copy
import logging
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Self, TypeVar

from bcv import _keys
from bcv._errors import (
    AuthError,
    ConflictError,
    Error,
    NotFoundError,
    ReadOnlyError,
    StoreError,
    UnavailableError,
)
from bcv._parallel import run_all
from bcv._requests import RequestLog
from bcv._retry import Attempts
from bcv._session import Session, without_secret
from bcv._store import Entry, Expect, Reply, Store

T = TypeVar("T")
_logger = logging.getLogger("bcv.http")
_MAX_REFRESHES = 3


class Remote(Store):
    """A container's objects under the store contract, with faults that pass already retried.

    A conditional `put` is resent unchanged when its reply is lost, so its `ConflictError` may be a collision
    with itself. Callers read the object again before they believe it.
    """

    def __init__(self, session: Session, log: RequestLog | None = None) -> None:
        self.session = session
        self.location = session.location
        self.log = log or RequestLog(max_entries=0)
        self._client = ""
        self._note = ""

    def __repr__(self) -> str:
        return f"<store {self.location}>"

    def labelled(self, note: str, client: str | None = None) -> Self:
        """The same store, whose requests are logged with this reason and client name."""
        labelled = copy.copy(self)
        labelled._note, labelled._client = note, self._client if client is None else client
        return labelled

    def get(self, key: str, *, span: range | None = None, unless: str | None = None) -> Reply | None:
        path = self._path(key)
        reply = self._request("GET", path, lambda store: store.get(path, span=span, unless=unless))
        if reply is None or (unless and reply.version == unless):
            return None
        if span is not None and reply.size is None:
            return replace(reply, data=reply.data[span.start : span.stop], size=len(reply.data))
        return reply

    def read(self, key: str, span: range | None = None) -> Reply:
        reply = self.get(key, span=span)
        if reply is None:
            raise StoreError(f"GET {self.url(key)}: the store answered 'not modified' to a plain request")
        return reply

    def exists(self, key: str) -> bool:
        try:
            self.read(key, range(1))
        except NotFoundError:
            return False
        return True

    def put(self, key: str, data: bytes, *, expect: str | Expect = Expect.ANYTHING) -> str:
        if expect is not Expect.ANYTHING:
            self.require_conditions()
        return self._put(key, data, expect)

    def _put(self, key: str, data: bytes, expect: str | Expect) -> str:
        path = self._path(key)
        return self._request("PUT", path, lambda store: store.put(path, data, expect=expect), len(data))

    def put_once(self, new_key: Callable[[], str], data: bytes) -> None:
        """Store `data` under a key that no other request has written: each attempt asks for a new one."""
        self._retrying("PUT", lambda: self._path(new_key()), lambda store, path: store.put(path, data), len(data))

    def delete(self, key: str) -> None:
        path = self._path(key)
        self._request("DELETE", path, lambda store: store.delete(path))

    def list(self, prefix: str = "") -> Iterator[Entry]:
        path, skip = self.session.prefix + prefix, len(self.session.prefix)
        # Read to the end inside the request, so that a fault on a later page is retried too.
        entries = self._request("LIST", path, lambda store: tuple(store.list(path)))
        return (replace(entry, key=entry.key[skip:]) for entry in entries) if skip else iter(entries)

    def create(self) -> None:
        try:
            self._request("PUT", "", lambda store: store.create())
        except AuthError as refusal:
            # Credentials for one bucket may not create it, and need not if it is there.
            try:
                self._request("LIST", self._path(_keys.MANIFEST), self._first_entry)
            except (NotFoundError, AuthError):
                raise refusal from None

    def _first_entry(self, store: Store) -> Entry | None:
        return next(iter(store.list(self._path(_keys.MANIFEST))), None)

    def destroy(self) -> None:
        """Delete the objects, and the bucket unless this is a prefix of it. A folder keeps what is not ours."""
        keys = [entry.key for entry in self.list() if self.session.module.has_buckets or _keys.is_ours(entry.key)]
        # First, so that an interrupted run never leaves a manifest with holes.
        if _keys.MANIFEST in keys:
            keys.remove(_keys.MANIFEST)
            self.delete(_keys.MANIFEST)
        run_all(self._delete_listed, keys, 16)
        if not self.session.prefix:
            with suppress(NotFoundError):
                self._request("DELETE", "", lambda store: store.destroy())

    def _delete_listed(self, key: str) -> None:
        # Unchecked: other tools leave keys, such as "folder/", that we would not write.
        path = self.session.prefix + key
        self._request("DELETE", path, lambda store: store.delete(path))

    def containers(self) -> Sequence[str]:
        return self._request("LIST", "", lambda store: store.containers())

    def url(self, key: str) -> str:
        return self.session.store().url(self.session.prefix + key)

    def close(self) -> None:
        self.session.close()

    def _path(self, key: str) -> str:
        _keys.check_key(key)
        return self.session.prefix + key

    def _request(self, verb: str, path: str, call: Callable[[Store], T], sent: int = 0) -> T:
        return self._retrying(verb, lambda: path, lambda store, _: call(store), sent)

    def _retrying(self, verb: str, next_path: Callable[[], str], call: Callable[[Store, str], T], sent: int) -> T:
        attempts = Attempts(sends_body=sent > 0)
        refreshes = 0
        while True:
            store, path = self.session.store(attempts.timeout_factor), next_path()
            try:
                return self._attempt(store, verb, path, call, sent)
            except Error as error:
                failure = error
            secret = store.config.secret
            advice = ""
            if isinstance(failure, AuthError):
                refreshes += 1
                if refreshes <= _MAX_REFRESHES and self.session.refresh(secret):
                    continue
                advice = "; the credentials are wrong, expired or lack this permission"
            elif isinstance(failure, UnavailableError):
                if (delay := attempts.delay_after(failure)) is not None:
                    time.sleep(delay)
                    continue
                advice = f"; gave up after {attempts.failures} attempts"
            # A new error with no cause: the SDK's own may quote a signed URL or a header.
            message = without_secret(f"{verb} {store.url(path)}: {failure}{advice}", secret)
            clean = type(failure)(" ".join(message.split()))
            if isinstance(clean, StoreError) and isinstance(failure, StoreError):
                clean.status = failure.status
            raise clean from None

    def _attempt(self, store: Store, verb: str, path: str, call: Callable[[Store, str], T], sent: int) -> T:
        request = self.log.begin("GET" if verb == "LIST" else verb, store.url(path), self._client, self._note)
        _logger.debug("request %d: %s %s", request.id, verb, request.url)
        status, received = None, 0
        try:
            result = call(store, path)
            status = _success_status(verb, result)
            received = len(result.data) if isinstance(result, Reply) else 0
            return result
        except Error as error:
            status = _failure_status(error)
            raise
        finally:
            self.log.end(request, status, kind=verb.lower(), sent=sent, received=received)
            _logger.debug("reply %d: %s, %d bytes", request.id, status or "none", received)

    def require_conditions(self) -> None:
        """Refuse to write to a look-alike server on which two writers could overwrite each other."""
        if self.session.bucket in self.session.tested_buckets or self.session.store().honours_conditions:
            return
        with self.session.probe_lock:
            if self.session.bucket not in self.session.tested_buckets:
                if fault := self.labelled("test conditional writes")._probe():
                    raise ReadOnlyError(
                        f"{self.location} cannot be written safely: its server {fault}, so concurrent writers "
                        "would lose data. It can still be read"
                    )
                self.session.tested_buckets.add(self.session.bucket)

    def _probe(self) -> str | None:
        key = _keys.PROBES + secrets.token_hex(16)

        def accepted(data: bytes, expect: str | Expect) -> bool:
            try:
                self._put(key, data, expect)
            except ConflictError:
                return self.read(key).data == data
            return True

        try:
            first = self._put(key, b"first", Expect.ANYTHING)
            if not accepted(b"second", first):
                return "refuses a correct If-Match"
            if accepted(b"third", first):
                return "ignores If-Match"
            return "ignores If-None-Match" if accepted(b"fourth", Expect.NOTHING) else None
        except StoreError as error:
            if error.status in (400, 501):
                return "does not implement conditional writes (If-Match)"
            raise
        finally:
            with suppress(Error):
                self.delete(key)


def _success_status(verb: str, result: object) -> int:
    if verb == "GET" and result is None:
        return 304
    if isinstance(result, Reply) and result.size is not None:
        return 206
    return 204 if verb == "DELETE" else 200


def _failure_status(error: Error) -> int | None:
    if isinstance(error, StoreError):
        return error.status
    return 404 if isinstance(error, NotFoundError) else 412 if isinstance(error, ConflictError) else None
