"""The contract between blockcachevfs and a storage system. It knows nothing of SQLite."""

import enum
import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from types import ModuleType
from typing import ClassVar

from bcv._errors import AuthError, Error, InputError, NotFoundError, StalledError, StoreError, UnavailableError


class Expect(enum.Enum):
    """What `put` requires of the key, when that is not a version."""

    ANYTHING = enum.auto()
    NOTHING = enum.auto()


@dataclass(frozen=True, kw_only=True)
class StoreConfig:
    """What a module is opened with. It is opened anew when the secret or the timeout changes."""

    container: str
    params: Mapping[str, str] = field(default_factory=dict)
    user: str = ""
    secret: str | None = field(default=None, repr=False)
    """None: use the SDK's own lookup."""
    timeout: float = 5.0
    """Seconds that connecting, or a transfer, may make no progress."""
    connections: int = 32
    """How many requests may run at once."""


@dataclass(frozen=True, kw_only=True)
class Reply:
    data: bytes = field(repr=False)
    version: str
    """An opaque token that differs whenever the content does."""
    size: int | None = None
    """The length of the whole object, when `data` is only the range that was asked for."""
    date: datetime | None = None
    """The store's clock as it answered."""
    modified: datetime | None = None
    md5: bytes | None = None
    """The MD5 that the store keeps of the whole object, if it keeps one."""
    crc32: int | None = None
    """Likewise, its CRC-32."""


@dataclass(frozen=True)
class Entry:
    key: str
    size: int
    modified: datetime | None = None


class Store(ABC):
    """One container of objects. Methods are called from many threads at once.

    A module makes one attempt per call and raises only `bcv` errors: `UnavailableError` for a fault that may
    pass, `AuthError` for refused credentials. Retries, logging, key prefixes and credential refresh wrap it.
    """

    parameters: ClassVar[frozenset[str]] = frozenset()
    """The parameters that the module accepts after the `?`. Any other is refused."""

    has_buckets: ClassVar[bool] = True
    """True: of the container `a/b/c` the module sees only `a`, and `b/c/` is put before each key."""

    honours_conditions: bool = True
    """False when the server is of unknown make: its conditional writes are then tested before the first use."""

    def __init__(self, config: StoreConfig) -> None:
        self.config = config

    @abstractmethod
    def get(self, key: str, *, span: range | None = None, unless: str | None = None) -> Reply | None:
        """Return the object, or raise `NotFoundError`.

        `span` asks for those bytes only; a span that runs past the end gives fewer, or none.
        `unless` is a version: if the object still has it, return None.
        A module may ignore either and return the whole object, with `size` left as None.
        """

    @abstractmethod
    def put(self, key: str, data: bytes, *, expect: str | Expect = Expect.ANYTHING) -> str:
        """Store the object atomically and durably, and return its version.

        Raise `ConflictError` unless the key has the version `expect`, or is absent for `Expect.NOTHING`.
        The test and the write must be one atomic step among all clients.
        """

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove the object. A missing one is no error."""

    @abstractmethod
    def list(self, prefix: str = "") -> Iterator[Entry]:
        """Yield every object whose key starts with `prefix`, in any order."""

    @abstractmethod
    def create(self) -> None:
        """Make the container. An existing one is left as it is."""

    @abstractmethod
    def destroy(self) -> None:
        """Remove the container, whose objects have already been deleted."""

    def containers(self) -> Sequence[str]:
        """Name the account's containers."""
        raise InputError("this storage module cannot list an account's containers; name a container")

    def url(self, key: str) -> str:
        """Name the object for logs and errors. Never include a secret."""
        return f"{self.config.container}/{key}"

    def close(self) -> None:  # noqa: B027 (most modules hold nothing)
        """Release connections."""


def http_error(status: int, detail: str) -> Error:
    """Choose the error for a failed HTTP request that is not a failed condition."""
    message = f"HTTP {status} {detail}".rstrip()
    if status in (401, 403):
        return AuthError(message, status=status)
    if status == 404:
        return NotFoundError(message)
    if status == 408:
        return StalledError(message, status=status)
    if status == 429 or (status >= 500 and status not in (501, 505)):
        return UnavailableError(message, status=status)
    return StoreError(message, status=status)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say in one line what to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{module} is not installed: pip install 'blockcachevfs[{extra}]'") from None
