"""Keeps a storage module open with current credentials."""

import os
import threading
from collections.abc import Callable
from typing import TypeAlias
from urllib.parse import quote, unquote

from bcv._errors import AuthError, Error, InputError
from bcv._location import Location
from bcv._registry import find_module
from bcv._store import Store, StoreConfig

Auth: TypeAlias = str | Callable[[str, str, str], str | None] | None
"""A secret, a callable (storage, user, container) that returns one, or None for the SDK's own lookup."""

# Hints, history and the checks of an upload run beside the transfers, however few those are.
_FEWEST_CONNECTIONS = 32


class Session:
    def __init__(self, location: Location, auth: Auth, *, timeout: float, connections: int) -> None:
        self.location = location
        self.auth = auth
        self.timeout = timeout
        self._connections = max(connections, _FEWEST_CONNECTIONS)
        self.module = find_module(location.module)
        if unknown := sorted(location.params.keys() - self.module.parameters):
            accepted = ", ".join(sorted(self.module.parameters)) or "none"
            # After a password with a raw & in it, the name is the rest of that password.
            hidden = "url" in location.params and isinstance(auth, str)
            name = "by one of these names (in a password, write & as %26)" if hidden else repr(unknown[0])
            raise InputError(f"the {location.module} module has no parameter {name}; it takes: {accepted}")
        self.bucket, self.prefix = location.container, ""
        if self.module.has_buckets and "/" in location.container:
            self.bucket, _, prefix = location.container.partition("/")
            self.prefix = f"{prefix}/"
        self.tested_buckets: set[str] = set()
        """Those whose conditional writes have passed the test. A container shares this with its children."""
        self._secret: str | None = None
        self._asked = False
        self._reset()

    def _reset(self) -> None:
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self.probe_lock = threading.Lock()
        self._stores: dict[int, Store] = {}

    def store(self, timeout_factor: int = 1) -> Store:
        if self._pid != os.getpid():
            # A forked child must not talk on its parent's sockets.
            self._reset()
        with self._lock:
            if timeout_factor not in self._stores:
                config = StoreConfig(
                    container=self.bucket,
                    params=self.location.params,
                    user=self.location.user,
                    secret=self.secret(),
                    timeout=self.timeout * timeout_factor,
                    connections=self._connections,
                )
                self._stores[timeout_factor] = self.module(config)
            return self._stores[timeout_factor]

    def secret(self) -> str | None:
        with self._lock:
            if not self._asked:
                self._secret, self._asked = self._ask(), True
            return self._secret

    def refresh(self, refused: str | None) -> bool:
        """Ask for new credentials after `refused` failed. True if there are different ones to try."""
        with self._lock:
            # Of the many requests that fail together, only the first asks.
            if self._secret == refused:
                self._secret, self._asked = self._ask(), True
                if self._secret != refused:
                    self._stores = {}
            return self._secret != refused

    def use_auth(self, auth: Auth) -> None:
        with self._lock:
            if auth != self.auth:
                self.auth, self._asked, self._stores = auth, False, {}

    def _ask(self) -> str | None:
        if not callable(self.auth):
            return self.auth
        try:
            secret = self.auth(self.location.storage, self.location.user, self.location.container)
        except Error:
            raise
        except Exception as error:
            raise AuthError(f"the auth callback for {self.location} raised {type(error).__name__}") from error
        if secret is not None and not isinstance(secret, str):
            raise InputError(f"the auth callback must return text or None, not {type(secret).__name__}")
        return secret

    def close(self) -> None:
        if self._pid == os.getpid():
            with self._lock:
                stores, self._stores = self._stores, {}
            for store in stores.values():
                store.close()


def without_secret(text: str, secret: str | None) -> str:
    """Blank the secret, and the signature inside a signed query, however an SDK has quoted them."""
    if not secret:
        return text
    secret = secret.strip()
    signatures = (pair.partition("=")[2] for pair in secret.split("&") if "sig" in pair.lower())
    # S3 takes KEY_ID:SECRET:SESSION_TOKEN.
    for part in (secret.lstrip("?"), *signatures, *secret.split(":")[1:]):
        for form in (part, unquote(part), quote(part), quote(part, safe=""), repr(part)[1:-1]):
            # Blanking a dummy secret such as "x" would only garble the message.
            if len(form) >= 5:
                text = text.replace(form, "***")
    return text
