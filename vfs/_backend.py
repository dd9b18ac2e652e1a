"""What the VFS needs from whoever owns the cache directory: this process, or a daemon."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from bcv._container import Container
from bcv._errors import Error
from bcv._manifest import Layout
from bcv._remote import Remote
from bcv.vfs._reader import Reader
from bcv.vfs._state import Attachment

if TYPE_CHECKING:
    from bcv.vfs._handles import Handle, Users

Row: TypeAlias = Sequence[Any]


class Mount(Protocol):
    """An attached container. `timeout` is how many seconds to wait for connections that are in the way."""

    @property
    def alias(self) -> str: ...

    @property
    def block_size(self) -> int: ...

    @property
    def remote(self) -> Remote: ...

    @property
    def users(self) -> "Users": ...

    def open(self, name: str, *, create: bool) -> "Handle": ...

    def reader(self, layout: Layout) -> Reader: ...

    def stored_layout(self, name: str) -> Layout | None:
        """The blocks that a connection to `name` reads. None if it has none yet."""

    def exists(self, name: str) -> bool: ...

    def poll(self, *, client: str, timeout: float, name: str | None = None) -> None:
        """With `name`, other databases that are open stay as they are, and their conflicts are not raised."""

    def upload(self, name: str | None, *, client: str, timeout: float) -> None: ...

    def revert(self, name: str | None, *, timeout: float) -> None: ...

    def copy(self, source: str, target: str, *, timeout: float) -> None: ...

    def delete(self, name: str) -> None: ...

    def save(self, name: str, path: Path, *, timeout: float) -> None: ...


class Backend(Protocol):
    @property
    def is_daemon(self) -> bool: ...

    def attach(self, box: Container, alias: str, *, secure: bool, if_not_attached: bool) -> None: ...

    def detach(self, alias: str) -> None: ...

    def attachments(self) -> list[Attachment]: ...

    def find(self, alias: str) -> Mount | None: ...

    def rows(self, table: str) -> list[Row]:
        """The content of one of the read-only tables."""

    def survive_fork(self, error: Callable[[], Error]) -> bool:
        """In a forked child: carry on, or return False with every connection disabled. Takes no lock."""

    def close(self) -> None: ...
