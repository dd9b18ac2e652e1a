"""Who may attach what, whose credentials the daemon uses, and who gets a secure container's key.

A client shows that its own credentials can read a container by signing its id with the manifest's bytes, which
hold random block ids. That works with any module, and for credentials that cannot be sent, such as a role.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

from bcv import _keys
from bcv._errors import Error, ExistsError, InputError
from bcv._location import Location, parse_location
from bcv._manifest import live_blocks
from bcv._objects import Head, read_head
from bcv._remote import Remote
from bcv._session import Session
from bcv.vfs._local import LocalBackend, Settings, not_attached, shelf_of
from bcv.vfs._mount import LocalMount
from bcv.vfs._shelf import SECURE_PREFIX, SecureShelf
from bcv.vfs._state import Attachment
from bcv.vfs.daemon._protocol import LockedError, Message, attachment_in, is_signed


@dataclass(frozen=True)
class Grant:
    key: bytes
    only_for: str | None
    """An empty manifest can be guessed, so signing it opens only the manifest with this token, and gets no key."""


Grants: TypeAlias = dict[str, Grant]


class Access:
    def __init__(self, backend: LocalBackend, settings: Settings) -> None:
        self._backend = backend
        self._settings = settings
        self._attaching = threading.Lock()

    def allows(self, grants: Grants, mount: LocalMount, head: Head | None = None) -> bool:
        if not mount.attachment.secure:
            return True
        grant, head = grants.get(mount.alias), head or mount.known_head
        if grant is None or head is None or grant.key != self._backend.secure_keys.get(mount.alias):
            return False
        return grant.only_for in (None, head.token)

    def may_read(self, grants: Grants, mount: LocalMount) -> bool:
        """Unlike `allows`, this stays true whatever manifest comes next."""
        return self.allows(grants, mount) and (not mount.attachment.secure or grants[mount.alias].only_for is None)

    def require(self, grants: Grants, mount: LocalMount, head: Head | None = None) -> None:
        if not self.allows(grants, mount, head):
            raise locked(mount.alias)

    def key(self, grants: Grants, mount: LocalMount, head: Head) -> bytes | None:
        self.require(grants, mount, head)
        grant = grants[mount.alias] if mount.attachment.secure else None
        return grant.key if grant and grant.only_for is None else None

    def attach(self, client_id: str, grants: Grants, request: Message) -> None:
        wanted, secret = attachment_in(request), request.optional("secret", str)
        _keys.check_name(wanted.alias, "alias")
        place = wanted.location
        if parse_location(place.container, place.storage, place.user) != (place, None):
            raise InputError("the container's location is not in its plain form")
        if wanted.secure:
            SecureShelf(b"")  # Says what to install, before anything is recorded.
        if self._backend.find(wanted.alias) is None:
            remote = self._remote(wanted, secret)
            head = read_head(remote)
            with self._attaching:
                if self._backend.find(wanted.alias) is None:
                    return self._add(client_id, grants, request, wanted, remote, head)
        mount = self._backend.require(wanted.alias)
        if mount.attachment.location.identity != place.identity or not request.get("if_not_attached", bool):
            raise ExistsError(f"the alias {mount.alias!r} is already attached, to {mount.attachment.location}")
        if mount.attachment.secure:
            self.unlock(client_id, grants, mount, request)
        elif wanted.secure:
            raise ExistsError(f"{mount.alias!r} is already attached, and not securely; detach it first")
        elif mount.attachment.had_secret and secret is not None and secret != mount.remote.session.auth:
            self.offer(mount, secret)

    def offer(self, mount: LocalMount, secret: str) -> None:
        """Take a client's credentials. If we have some, these must work first, or one client could stop the rest."""
        remote = self._remote(mount.attachment, secret)
        if not callable(mount.remote.session.auth):
            read_head(remote, mount.known_head)
        mount.connect = lambda: remote

    def unlock(self, client_id: str, grants: Grants, mount: LocalMount, request: Message) -> None:
        if not mount.attachment.secure:
            return
        secret = request.optional("secret", str)
        # Never the SDK's own lookup for a container that was given credentials: that is somebody else's identity.
        borrows = secret is None and mount.attachment.had_secret
        remote = mount.remote if borrows else self._remote(mount.attachment, secret)
        before, head = mount.known_head, read_head(remote)
        _require_proof(client_id, request, head)
        mount.connect = lambda: remote
        if before is None or not _block_ids(head):
            # Kept from being older than the proof, which would be for a manifest that we never serve.
            with mount.turn:
                # Unless a poll got in between, whose manifest may be the newer.
                if mount.known_head is before:
                    mount.known_head = head
        self._grant(grants, mount, head)

    def _add(
        self, client_id: str, grants: Grants, request: Message, wanted: Attachment, remote: Remote, head: Head
    ) -> None:
        mounts = list(self._backend.mounts.values())
        # One container has many spellings, so beside a secure one nobody may lean on the daemon's credentials.
        if wanted.secure or any(mount.attachment.secure for mount in mounts):
            _require_proof(client_id, request, head)
        for mount in mounts:
            if mount.attachment.secure != wanted.secure:
                _require_another_container(mount, wanted.location, head)
        if wanted.secure:
            self._remove_clear_leftovers(mounts)
        self._backend.add(wanted, remote, head, if_not_attached=False)
        if wanted.secure:
            self._grant(grants, self._backend.require(wanted.alias), head)

    def _grant(self, grants: Grants, mount: LocalMount, head: Head) -> None:
        key = self._backend.secure_keys.get(mount.alias)
        # While we read the manifest, the alias may have passed to another container, whose key this would be.
        if key is None or self._backend.find(mount.alias) is not mount:
            raise not_attached(mount.alias)
        grants[mount.alias] = Grant(key, None if _block_ids(head) else head.token)

    def _remove_clear_leftovers(self, mounts: list[LocalMount]) -> None:
        """Whatever no insecure container claims may be the new one's, from an old version or another spelling."""
        claimed: set[str] = set()
        for mount in mounts:
            if not mount.attachment.secure and (head := mount.known_head):
                shelf = shelf_of(mount.attachment)
                claimed.update(map(shelf.block, _block_ids(head)))
                claimed.update(shelf.hints(database.name).partition(".")[0] for database in head.manifest.databases())
        self._backend.cache.remove(
            lambda name: not name.startswith((SECURE_PREFIX, "partial-")) and name.partition(".")[0] not in claimed
        )

    def _remote(self, attachment: Attachment, secret: str | None) -> Remote:
        settings = self._settings
        session = Session(attachment.location, secret, timeout=settings.http_timeout, connections=2 * settings.requests)
        return Remote(session, self._backend.log)


def _require_proof(client_id: str, request: Message, head: Head) -> None:
    if not is_signed(request.optional("proof", str) or "", head.data, "can read", client_id):
        raise LockedError("the client has not shown that its own credentials can read the container")


def locked(alias: str) -> LockedError:
    return LockedError(f"{alias!r} is a secure container, and this client has not shown it can read it")


def _block_ids(head: Head) -> set[bytes]:
    return {*live_blocks(head.manifest), *dict(head.manifest.delete_list())}


def _require_another_container(mount: LocalMount, place: Location, head: Head) -> None:
    attached = mount.attachment.location
    is_same = attached.identity == place.identity
    if not is_same:
        known = mount.known_head
        # Afresh, because what was last polled may have nothing left in common with today's.
        with suppress(Error):
            known = read_head(mount.remote)
        if known is None and _may_be_one_place(attached, place):
            raise ExistsError(
                f"{place} may be the secure container {mount.alias!r}, which the daemon has not read since it "
                "restarted; attach that one again first, with its credentials"
            )
        is_same = known is not None and _is_one_container(known, head)
    if is_same:
        raise ExistsError(
            f"{place} is already attached {'' if mount.attachment.secure else 'in'}securely as {mount.alias!r}; "
            "a container cannot be attached both ways"
        )


def _is_one_container(a: Head, b: Head) -> bool:
    # Empty ones have no block to compare, but the store dates and tags each manifest.
    return (a.data, a.token, a.modified) == (b.data, b.token, b.modified) or not _block_ids(a).isdisjoint(_block_ids(b))


def _may_be_one_place(a: Location, b: Location) -> bool:
    """A web server can serve a container under any name. Every other spelling ends in the container's own."""
    names = [place.container.rpartition("/")[2].lower() for place in (a, b)]
    return "http" in (a.module, b.module) or not all(names) or names[0] == names[1]
