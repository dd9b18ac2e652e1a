"""Objects as rows of one table in SQLite or PostgreSQL: the `sql` storage module, and the same table as files."""

from bcv._store import import_extra

# First, so that a missing SQLAlchemy is one line that says what to install.
import_extra("sqlalchemy", "sql")

from bcv.modules._sql_backend import SQLBlobBackend  # noqa: E402
from bcv.modules._sql_errors import (  # noqa: E402
    AlreadyExists,
    BackendUnavailable,
    CapabilityNotSupported,
    DirectoryNotEmpty,
    InvalidPath,
    NotFound,
    RemoteStoreError,
)
from bcv.modules._sql_files import Capability, FileInfo, FolderInfo  # noqa: E402
from bcv.modules._sql_store import SQLStore  # noqa: E402

__all__ = [
    "AlreadyExists",
    "BackendUnavailable",
    "Capability",
    "CapabilityNotSupported",
    "DirectoryNotEmpty",
    "FileInfo",
    "FolderInfo",
    "InvalidPath",
    "NotFound",
    "RemoteStoreError",
    "SQLBlobBackend",
    "SQLStore",
]
