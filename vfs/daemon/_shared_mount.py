"""A container as a daemon's client sees it: read-only, its blocks read straight from the daemon's cache."""

import dataclasses
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from bcv import _codec
from bcv._errors import AuthError, Error, NotFoundError, ReadOnlyError
from bcv._manifest import Layout, Manifest, find_layout, has_database
from bcv._objects import read_head
from bcv._remote import Remote
from bcv._retry import backoff
from bcv.vfs._handles import Handle, ReadOnlyHandle, Users
from bcv.vfs._local import shelf_of
from bcv.vfs._mappings import Mappings
from bcv.vfs._mount import save_version
from bcv.vfs._overlay import Overlay
from bcv.vfs._reader import Reader
from bcv.vfs._shelf import SecureShelf
from bcv.vfs._state import Attachment
from bcv.vfs._supplier import Order, Tuning
from bcv.vfs._version import Absent, Frozen, Version, cookie_shift_after
from bcv.vfs.daemon._link import Link
from bcv.vfs.daemon._protocol import LockedError, Message, sign
from bcv.vfs.daemon._signal import manifests_part

_PROOF_ATTEMPTS = 8
# More than one, because a retry can join a fetch that set out with the old credentials.
_CREDENTIAL_ATTEMPTS = 3
_LONGEST_CLIENT_NAME = 256


class Host(Protocol):
    """What the mounts of one client share."""

    link: Link
    signal: memoryview
    mappings: Mappings
    tuning: Tuning
    capacity: int
    requests: int

    def age(self) -> None: ...

    def fetch_later(self, fields: dict[str, Any]) -> None: ...

    def report(self) -> None: ...

    def report_soon(self) -> None: ...


@dataclasses.dataclass
class _Newest:
    version: Version


def ask_with_proof(link: Link, remote: Remote, op: str, **fields: Any) -> None:
    """Read the manifest with our own credentials, and show the daemon that we did."""
    for attempt in range(1, _PROOF_ATTEMPTS + 1):
        proof = sign(read_head(remote).data, "can read", link.client_id)
        try:
            link.ask(op, proof=proof, secret=remote.session.secret(), **fields)
            return
        except LockedError as error:
            # A writer may have replaced the manifest between our reading and the daemon's.
            if attempt == _PROOF_ATTEMPTS:
                raise AuthError(str(error)) from None
            time.sleep(backoff(attempt, first=0.01))


class SharedMount:
    def __init__(self, host: Host, attachment: Attachment, remote: Callable[[], Remote]) -> None:
        self.attachment = attachment
        self.alias = attachment.alias
        self.users = Users(host.report_soon)
        self.connect = remote
        self.shelf = shelf_of(attachment)
        self.lock = threading.RLock()
        self._host = host
        self._address: dict[str, Any] = {
            "alias": attachment.alias,
            "identity": attachment.location.identity,
            "secure": attachment.secure,
        }
        self._attached_here = False
        self._refusal_answered: int | None = None
        self._known: tuple[str, Manifest] | None = None
        self._key: str | None = None
        self._seen = -1
        self._newest: weakref.WeakValueDictionary[str, _Newest] = weakref.WeakValueDictionary()

    @property
    def remote(self) -> Remote:
        return self.connect()

    @property
    def capacity(self) -> int:
        return self._host.capacity

    @property
    def requests(self) -> int:
        return self._host.requests

    @property
    def block_size(self) -> int:
        return self.catch_up().block_size

    def use_credentials(self, remote: Remote) -> None:
        self.connect, self._attached_here = lambda: remote, True

    def answer_refusal(self, refusal: int) -> None:
        """The daemon could not poll for want of credentials. Ours go only to a container that we chose to use."""
        if refusal != self._refusal_answered and (self._attached_here or self._known):
            self._refusal_answered = refusal
            with suppress(Error):
                self._supply_credentials()

    def exists(self, name: str) -> bool:
        return has_database(self.catch_up(), name)

    def stored_layout(self, name: str) -> Layout:
        if layout := find_layout(self.catch_up(), name):
            return layout
        raise NotFoundError(f"there is no database named {name!r} in {self.attachment.location}")

    def reader(self, layout: Layout) -> Reader:
        self.catch_up()
        return self._reader(layout)

    def open(self, name: str, *, create: bool) -> Handle:
        with self.lock:
            layout = self.stored_layout(name)
            newest = self._newest.get(name) or self._newest.setdefault(name, _Newest(self._version(layout, 0)))
        host = self._host

        def newest_version() -> Version:
            if host.signal[0] != self._seen:
                self.catch_up()
            return newest.version

        handle = ReadOnlyHandle(name, newest_version, self.users)
        try:
            # Now rather than soon, so that another client's detach is refused.
            host.report()
        except BaseException:
            handle.xClose()
            raise
        return handle

    def catch_up(self) -> Manifest:
        """The daemon's manifest. Asks only if its signal says that there may be a new one."""
        with self.lock:
            # Read first: a change that comes while we ask must be noticed the next time.
            signal = self._host.signal[0]
            self._host.age()
            if self._known is None or self._seen < 0 or manifests_part(signal) != manifests_part(self._seen):
                self._take(self.ask("manifest", token=self._known and self._known[0]))
            self._seen = signal
            assert self._known is not None
            return self._known[1]

    def start_afresh(self) -> None:
        """In a forked child, which the daemon has yet to hear from."""
        self.lock = threading.RLock()
        self._seen = -1
        # Their threads stayed behind.
        self.users.prefetches.clear()

    def _take(self, reply: Message) -> None:
        key = reply.optional("key", str)
        manifest = self._known[1] if self._known and not reply.data else _codec.decode(reply.data)
        if key and key != self._key:
            self.shelf = SecureShelf(bytes.fromhex(key))
        for name, newest in list(self._newest.items()):
            old, layout = newest.version, find_layout(manifest, name)
            if layout is None:
                newest.version = Absent(name)
            elif key != self._key or not old.reader or old.reader.layout != layout:
                newest.version = self._version(layout, cookie_shift_after(old, layout))
        self._known, self._key = (reply.get("token", str), manifest), key

    def _reader(self, layout: Layout) -> Reader:
        return Reader(layout, self, self._host.mappings, self._host.tuning)

    def _version(self, layout: Layout, cookie_shift: int) -> Version:
        size = layout.block_size
        return Version(size, self._reader(layout), Overlay(None, size), cookie_shift=cookie_shift)

    def poll(self, *, client: str, timeout: float, name: str | None = None) -> None:
        self.ask("poll", client=client[:_LONGEST_CLIENT_NAME])

    def save(self, name: str, path: Path, *, timeout: float) -> None:
        version = self._version(self.stored_layout(name), 0)
        save_version(Frozen(version, ""), version.block_size, path, self.requests)

    def upload(self, name: str | None, *, client: str, timeout: float) -> None:
        raise _read_only("upload")

    def revert(self, name: str | None, *, timeout: float) -> None:
        raise _read_only("revert")

    def copy(self, source: str, target: str, *, timeout: float) -> None:
        raise _read_only("copy")

    def delete(self, name: str) -> None:
        raise _read_only("delete")

    def fetch(self, order: Order, block_id: bytes, span: range | None, wanted: range) -> bytes:
        return self.ask("fetch", **_fields(order, [block_id], span), wanted=[wanted.start, wanted.stop]).data

    def fetch_later(self, order: Order, block_ids: Sequence[bytes], span: range | None = None) -> None:
        # A warm scan sends nothing.
        missing = [b for b in block_ids if not (self._host.mappings.folder / self.shelf.block(b)).exists()]
        if missing:
            self._host.fetch_later(self._address | _fields(order, missing, span))

    def prefetch(self, order: Order, block_id: bytes) -> None:
        self.ask("prefetch", **_fields(order, [block_id], None))

    def ask(self, op: str, **fields: Any) -> Message:
        """Supplies what a restarted daemon, or one whose token has expired, finds missing."""
        link = self._host.link
        for _ in range(_CREDENTIAL_ATTEMPTS):
            try:
                return link.ask(op, **self._address, **fields)
            except AuthError:
                if not self._supply_credentials():
                    raise
        return link.ask(op, **self._address, **fields)

    def _supply_credentials(self) -> bool:
        if self.attachment.secure:
            ask_with_proof(self._host.link, self.remote, "unlock", **self._address)
            return True
        session = self.remote.session
        if session.auth is None:
            return False
        # Our own read asks the auth callback again if its last answer has expired too.
        read_head(self.remote)
        if (secret := session.secret()) is None:
            return False
        self._host.link.ask("credentials", **self._address, secret=secret)
        return True


def _fields(order: Order, block_ids: Sequence[bytes], span: range | None) -> dict[str, Any]:
    return {
        **vars(order),
        "client": order.client[:_LONGEST_CLIENT_NAME],
        "blocks": [block_id.hex() for block_id in block_ids],
        "span": [span.start, span.stop] if span else None,
    }


def _read_only(doing: str) -> ReadOnlyError:
    return ReadOnlyError(
        f"cannot {doing}: a daemon's clients are read-only; write through a VFS with its own directory"
    )
