"""`bcv.connect`: a container, a cache, a VFS and a connection in one call."""

import os
import secrets
import threading
from contextlib import ExitStack
from typing import Any, Literal
from urllib.parse import quote, unquote

import apsw

from bcv import _keys
from bcv._container import Container, StrPath, check_seconds
from bcv._errors import InputError, NotFoundError, ReadOnlyError
from bcv._history import layout_at
from bcv._manifest import has_database
from bcv._objects import Head, read_head
from bcv._times import At, parse_at
from bcv.vfs._connection import Connection as Connection
from bcv.vfs._duties import Duties
from bcv.vfs._slots import Home


def connect(
    address: StrPath | Container,
    *,
    name: str | None = None,
    cache_dir: StrPath | None = None,
    cache_size: int = 1 << 30,
    readonly: bool = False,
    create: bool = False,
    poll: float | None = None,
    at: At | None = None,
    upload: Literal["close", "commit", "manual"] | float = "close",
) -> Connection:
    """Open the newest version of the database at `CONTAINER/NAME`, or of `name` in a container.

    `upload` is when changes are sent: on "close", before each "commit" returns, every so many seconds (and on
    close), or only on request if "manual". `poll` is how often to take up others' uploads. `at` opens an old
    version, read-only. `create` makes the database, and the container, if they are missing. `cache_dir` defaults
    to the user's cache folder; if a daemon runs in it, the connection is that daemon's read-only client.
    """
    box, name = _locate(address, name)
    _check_options(cache_size=cache_size, poll=poll, upload=upload)
    at = None if at is None else parse_at(at)
    if create and (readonly or at is not None):
        raise InputError("create cannot go with readonly or at")
    home = Home(cache_dir, box, name)
    has_daemon = home.has_daemon()
    if create and has_daemon:
        raise ReadOnlyError("create cannot go with a daemon's cache_dir: its clients are read-only")
    head = old = None
    if at is not None:
        head = read_head(box._remote)
        old = layout_at(box._remote, head, name, at)
    elif not create and not has_daemon and home.is_new():
        head = _head_with(box, name, may_create=not readonly)
    writes = not (readonly or old or has_daemon)
    with ExitStack() as undo:
        slot = home.take(cache_size, writer=writes)
        duties = Duties(slot, name, writer=writes, uploads_at_end=writes and upload != "manual")
        undo.callback(duties.finish, upload=False)
        try:
            slot.attach_newest(box, head)
        except NotFoundError:
            if not create:
                raise
            box.create(if_not_exists=True)
            slot.attach_newest(box, None)
        uri = f"file:/{quote(slot.alias)}/{quote(name)}"
        if old:
            duties.version_key = secrets.token_hex(8)
            slot.vfs._sqlite.old_versions[duties.version_key] = old
            uri += f"?version={duties.version_key}"
        flags = apsw.SQLITE_OPEN_READWRITE if writes else apsw.SQLITE_OPEN_READONLY
        flags |= apsw.SQLITE_OPEN_URI | (apsw.SQLITE_OPEN_CREATE if create else 0)
        connection = Connection(uri, flags, vfs=slot.vfs.name)
        undo.callback(connection.close, True)
        connection._take_on(duties, writes=writes)
        if poll is not None and not old:
            duties.poll_every(poll)
        if writes and upload == "commit":
            connection._upload_on_commit()
        elif writes and not isinstance(upload, str):
            duties.upload_every(upload)
        undo.pop_all()
    return connection


def split_address(address: str) -> tuple[str, str]:
    """The container, with any query, and the database's name."""
    is_url = "://" in address
    path, mark, query = address.partition("?") if is_url else (address, "", "")
    container, _, name = path.rpartition("/")
    if not (name and container.strip("/")) or container.endswith(":/"):
        raise InputError(
            "the address must be a container and then a database's name, as in s3://bucket/app.db or ./data/app.db"
        )
    return container + mark + query, unquote(name) if is_url else name


def _locate(address: StrPath | Container, name: str | None) -> tuple[Container, str]:
    if not isinstance(address, str | os.PathLike | Container):
        raise InputError(f"the address must be text, a path or a Container, not {type(address).__name__}")
    if name is None:
        if isinstance(address, Container):
            raise InputError("with a Container, say which database: connect(box, name='app.db')")
        address, name = split_address(os.fsdecode(address))
    _keys.check_name(name)
    return address if isinstance(address, Container) else Container(address), name


def _check_options(*, cache_size: Any, poll: Any, upload: Any) -> None:
    if upload not in ("close", "commit", "manual") and not _is_interval(upload):
        raise InputError(f"upload must be 'close', 'commit', 'manual' or a number of seconds above 0, not {upload!r}")
    if poll is not None and not _is_interval(poll):
        raise InputError(f"poll must be a number of seconds above 0, not {poll!r}")
    if isinstance(cache_size, bool) or not isinstance(cache_size, int) or cache_size < 1:
        raise InputError(f"cache_size must be a whole number of bytes above 0, not {cache_size!r}")


def _is_interval(value: Any) -> bool:
    try:
        return 0 < check_seconds(value, "interval") <= threading.TIMEOUT_MAX
    except InputError:
        return False


def _head_with(box: Container, name: str, *, may_create: bool) -> Head:
    """Asked before the cache has anything for this address, so that a typo leaves nothing in it."""
    try:
        head = read_head(box._remote)
        if has_database(head.manifest, name):
            return head
        raise NotFoundError(f"there is no database named {name!r} in {box}")
    except NotFoundError as error:
        if box._location.module == "file" and os.path.isfile(path := os.path.join(str(box), name)):
            error.add_note(f"{path} is an ordinary file; Container.upload puts an SQLite file into a container")
        elif may_create:
            error.add_note("check the address, or give the create option to make it")
        raise
