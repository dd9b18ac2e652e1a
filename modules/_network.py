"""What the modules that speak HTTP have in common: settings, shared clients, errors and the hiding of secrets."""

import http.client
import logging
import os
import re
import ssl
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar
from urllib.parse import urlsplit

from bcv._errors import AuthError, Error, InputError, StalledError, StoreError, UnavailableError
from bcv._store import StoreConfig

_SECRET_VALUE = re.compile(r"(?i)(\bsig=|signature=|security-token['\"]?:\s*(?:b?['\"])?)[^\s&'\",]+")


class _Closable(Protocol):
    def close(self) -> None: ...


Client = TypeVar("Client", bound=_Closable)


@dataclass
class Share(Generic[Client]):
    """A claim on a client, whose idle connections are closed when the last store lets go of it."""

    client: Client


class Clients(Generic[Client]):
    """One client for all the stores that differ only in their container."""

    def __init__(self, connect: Callable[[StoreConfig], Client]) -> None:
        self._connect = connect
        self._reset()
        # A forked child must not talk on its parent's sockets.
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._shares: weakref.WeakValueDictionary[object, Share[Client]] = weakref.WeakValueDictionary()

    def share(self, config: StoreConfig) -> Share[Client]:
        # The SDKs take credentials, endpoints and proxies from the environment.
        settings = frozenset(config.params.items()), frozenset(os.environ.items())
        key = (*settings, config.user, config.secret, config.timeout, config.connections)
        with self._lock:
            if (share := self._shares.get(key)) is None:
                share = self._shares[key] = Share(self._connect(config))
                weakref.finalize(share, _close_own, share.client, os.getpid()).atexit = False
            return share


def _close_own(client: _Closable, owner: int) -> None:
    # In a forked child the pool's lock may be held by a thread that no longer exists.
    if os.getpid() == owner:
        client.close()


def flag(config: StoreConfig, name: str) -> bool:
    value = config.params.get(name, "0")
    if value not in ("0", "1"):
        raise InputError(f"the parameter {name} must be 0 or 1, not {value!r}")
    return value == "1"


def service_url(text: str, what: str, *, scheme: str) -> str:
    """Check the address of a service, to which `scheme` is added if it has none."""
    url = (text if "://" in text else f"{scheme}://{text}").rstrip("/")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    # The text is not quoted: what is wrong with it may be a password.
    if not valid or re.search(r"[?#]", url) or re.search(r"[@\s]", parts.netloc):
        raise InputError(f"{what} must have the form host:port or http(s)://host[:port], with no password or query")
    return url


def bucket_name(config: StoreConfig) -> str:
    if not config.container:
        raise InputError("no container was named")
    if not re.fullmatch(r"[\w$][\w.$:-]*", config.container, re.ASCII):
        raise InputError(f"{config.container!r} cannot name a bucket: use lower-case letters, digits and hyphens")
    return config.container


def token(secret: str) -> str:
    """A secret as it can go into a header. One read from a file often ends in a newline."""
    if not re.fullmatch(r"[!-~]+", secret := secret.strip()):
        raise AuthError("the secret is empty, or holds a space or a character that is not ASCII")
    return secret


@contextmanager
def translated(translate: Callable[[Exception], Error | None] = lambda _: None) -> Iterator[None]:
    """Let only our own errors out. `translate` knows those of one SDK."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        raise translate(error) or _network_error(error) from None


def _network_error(error: BaseException) -> Error:
    """Judge by the standard library's error underneath: each SDK wraps it differently, and quotes signed URLs."""
    chain = [error]
    while (cause := _cause_of(chain[-1])) and cause not in chain:
        chain.append(cause)
    for cause in chain:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return StoreError(f"the server's certificate is not trusted: {cause.verify_message}")
        if isinstance(cause, TimeoutError):
            return StalledError("timed out")
        if isinstance(cause, http.client.IncompleteRead):
            return UnavailableError("the reply was cut short")
        if isinstance(cause, OSError) and cause.strerror and not cause.filename:
            return UnavailableError(f"the connection failed: {cause.strerror}")
        if isinstance(cause, ConnectionError | http.client.HTTPException):
            return UnavailableError("the connection was closed without a proper reply")
    if any(type(cause).__name__ in ("ProtocolError", "ProxyError", "ClosedPoolError") for cause in chain):
        return UnavailableError("the connection broke")
    return StoreError(f"{type(error).__name__}: {brief(str(error))}")


def _cause_of(error: BaseException) -> BaseException | None:
    # Azure's SDK raises outside the except block, and keeps the cause in an attribute.
    return getattr(error, "inner_exception", None) or error.__cause__ or error.__context__


def brief(message: str) -> str:
    """The first line of a server's or an SDK's message, fit for a terminal."""
    line = _SECRET_VALUE.sub(r"\1***", message.strip().partition("\n")[0])
    return "".join(filter(str.isprintable, line))[:300]


def hide_secrets_in_logs(*loggers: str) -> None:
    """At DEBUG level the SDKs log signed URLs and session tokens."""
    for name in loggers:
        logging.getLogger(name).addFilter(_hide_secrets)


def _hide_secrets(record: logging.LogRecord) -> bool:
    hidden, count = _SECRET_VALUE.subn(r"\1***", record.getMessage())
    if count:
        record.msg, record.args = hidden, None
    return True
