"""Large files beside the database, in the same container: stored once, named by SHA-256, listed in a catalogue."""

from bcv.blobs._client import BlobClient
from bcv.blobs._reader import BlobReader
from bcv.blobs._records import (
    Artifact,
    BlobInfo,
    BlobStats,
    GcReport,
    LimitError,
    Match,
    RepairReport,
    Saved,
    VerifyReport,
)
from bcv.blobs._server import BlobServer
from bcv.blobs._store import BlobStore
from bcv.blobs._writer import BlobWriter

__all__ = [
    "Artifact",
    "BlobClient",
    "BlobInfo",
    "BlobReader",
    "BlobServer",
    "BlobStats",
    "BlobStore",
    "BlobWriter",
    "GcReport",
    "LimitError",
    "Match",
    "RepairReport",
    "Saved",
    "VerifyReport",
]
