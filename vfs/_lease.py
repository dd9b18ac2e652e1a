"""One writer at a time across machines, as an entry in bcv_kv that lapses by the store's clock.

A lease spares writers from conflicts. It is not what keeps data safe: the manifest's compare-and-swap is.
"""

import json
import logging
import math
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime

from bcv._errors import BusyError, ConflictError, Error
from bcv._kv import KeyValues
from bcv._remote import Remote
from bcv._retry import backoff

_logger = logging.getLogger("bcv")
# HTTP dates are cut to the second.
_CLOCK_STEP_SECONDS = 1
_RACES_PER_WRITE = 50


@dataclass(frozen=True)
class Claim:
    holder: str
    token: str
    expires: float

    @classmethod
    def parse(cls, value: object) -> "Claim | None":
        """None for anything that we did not write, which holds no lease."""
        with suppress(ValueError, TypeError, KeyError, OverflowError, RecursionError):
            fields = json.loads(value) if isinstance(value, str) else {}
            if math.isfinite(expires := float(fields["expires"])) and 0 <= expires < 1e11:
                return cls(str(fields["holder"]), str(fields["token"]), expires)
        return None


class Lease:
    def __init__(self, remote: Remote, name: str, seconds: float, holder: str) -> None:
        self._remote = remote
        self._name, self._key = name, f"lease:{name}"
        self._seconds, self._holder = seconds, holder
        self._token = secrets.token_hex(8)

    @contextmanager
    def held(self, timeout: float) -> Iterator[None]:
        self._acquire(timeout)
        stop = threading.Event()
        renewer = threading.Thread(target=self._renew_until, args=(stop,), name="bcv-lease", daemon=True)
        try:
            renewer.start()
            yield
        finally:
            stop.set()
            try:
                self._update(release=True)
            except Error as error:
                _logger.warning("the lease on %r was not released, and will lapse: %s", self._name, error)

    def _acquire(self, timeout: float) -> None:
        deadline, attempt = time.monotonic() + timeout, 0
        while True:
            values, claim, now = self._read()
            if values.date is None and not attempt:
                # A missing object comes with no date, and this machine's clock must not set the expiry.
                with suppress(ConflictError):
                    values.write()
                values, claim, now = self._read()
            if claim and claim.expires > now:
                if time.monotonic() >= deadline:
                    until = datetime.fromtimestamp(claim.expires, UTC)
                    raise BusyError(f"{self._name!r} is leased to {claim.holder} until {until:%Y-%m-%d %H:%M:%S} UTC")
            else:
                try:
                    return self._write(values, now)
                except ConflictError:
                    if time.monotonic() >= deadline and attempt >= _RACES_PER_WRITE:
                        raise
            attempt += 1
            time.sleep(backoff(attempt, first=0.01, longest=0.5))

    def _renew_until(self, stop: threading.Event) -> None:
        while not stop.wait(self._seconds / 3):
            try:
                if not self._update(release=False):
                    if not stop.is_set():
                        _logger.warning("the lease on %r lapsed and was lost; the upload may conflict", self._name)
                    return
            except Error as error:
                _logger.warning("the lease on %r was not renewed: %s", self._name, error)

    def _update(self, *, release: bool) -> bool:
        """False if the lease is no longer ours."""
        for attempt in range(1, _RACES_PER_WRITE):
            values, claim, now = self._read()
            if claim is None or claim.token != self._token:
                return False
            with suppress(ConflictError):
                if release:
                    values.remove(self._key)
                    values.write()
                else:
                    self._write(values, now)
                return True
            time.sleep(backoff(attempt, first=0.01, longest=0.2))
        raise BusyError("other clients keep changing bcv_kv")

    def _read(self) -> tuple[KeyValues, Claim | None, float]:
        values = KeyValues.read(self._remote)
        return values, Claim.parse(values.get(self._key)), values.date.timestamp() if values.date else time.time()

    def _write(self, values: KeyValues, now: float) -> None:
        expires = now + self._seconds + _CLOCK_STEP_SECONDS
        values.set(self._key, json.dumps({"holder": self._holder, "token": self._token, "expires": expires}))
        values.write()
