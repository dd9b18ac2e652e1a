"""SQLite databases that live in object storage, read and written without being downloaded first.

Names are imported on first use, so that `import bcv` and `--help` stay quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bcv._cleanup import CleanupReport as CleanupReport
    from bcv._container import Container as Container
    from bcv._errors import AuthError as AuthError
    from bcv._errors import BusyError as BusyError
    from bcv._errors import ConflictError as ConflictError
    from bcv._errors import DaemonError as DaemonError
    from bcv._errors import DamagedError as DamagedError
    from bcv._errors import DiskError as DiskError
    from bcv._errors import DiskFullError as DiskFullError
    from bcv._errors import Error as Error
    from bcv._errors import ExistsError as ExistsError
    from bcv._errors import ExpiredError as ExpiredError
    from bcv._errors import InputError as InputError
    from bcv._errors import NotFoundError as NotFoundError
    from bcv._errors import ReadOnlyError as ReadOnlyError
    from bcv._errors import StalledError as StalledError
    from bcv._errors import StoreError as StoreError
    from bcv._errors import UnavailableError as UnavailableError
    from bcv._history import Revision as Revision
    from bcv._inspect import ContainerStats as ContainerStats
    from bcv._inspect import VerifyReport as VerifyReport
    from bcv._manifest import DatabaseInfo as DatabaseInfo
    from bcv._manifest import Manifest as Manifest
    from bcv._registry import register_module as register_module
    from bcv._store import Entry as Entry
    from bcv._store import Expect as Expect
    from bcv._store import Reply as Reply
    from bcv._store import Store as Store
    from bcv._store import StoreConfig as StoreConfig
    from bcv.vfs._connect import Connection as Connection
    from bcv.vfs._connect import connect as connect
    from bcv.vfs._prefetch import Prefetch as Prefetch
    from bcv.vfs._tables import register_vtabs as register_vtabs
    from bcv.vfs._vfs import VFS as VFS

__version__ = "1.0.0"

_NAMES = {
    "_cleanup": "CleanupReport",
    "_container": "Container",
    "_errors": "AuthError BusyError ConflictError DaemonError DamagedError DiskError DiskFullError Error ExistsError "
    "ExpiredError InputError NotFoundError ReadOnlyError StalledError StoreError UnavailableError",
    "_history": "Revision",
    "_inspect": "ContainerStats VerifyReport",
    "_manifest": "DatabaseInfo Manifest",
    "_registry": "register_module",
    "_store": "Entry Expect Reply Store StoreConfig",
    "vfs._connect": "Connection connect",
    "vfs._prefetch": "Prefetch",
    "vfs._tables": "register_vtabs",
    "vfs._vfs": "VFS",
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names.split()}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            value = globals()[name] = getattr(importlib.import_module(f"bcv.{_HOMES[name]}"), name)
            return value
        if name in ("blobs", "spaces"):
            return importlib.import_module(f"bcv.{name}")
        raise AttributeError(f"module 'bcv' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
