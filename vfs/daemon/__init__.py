"""The daemon that lets processes share one cache. Users start it with `blockcachevfsd daemon`."""

from bcv.vfs.daemon._link import read_status
from bcv.vfs.daemon._server import Daemon, DaemonOptions

__all__ = ["Daemon", "DaemonOptions", "read_status"]
