"""Who may attach what, whose credentials the daemon uses, and who gets a secure container's key.

A client shows that its own credentials can read a container by signing its id with the manifest's bytes, which
hold random block ids. That works with any module, and for credentials that cannot be sent, such as a role.
"""

import threading
from dataclasses import dataclass
from typing import TypeAlias

from bcv import _keys
from bcv._errors import ExistsError, InputError
from bcv._location import parse_location
from bcv._manifest import live_blocks
from bcv._objects import Head, read_head
from bcv._remote import Remote
from bcv._session import Session
from bcv.vfs._local import LocalBackend, Settings, shelf_of
from bcv.vfs._mount import LocalMount
from bcv.vfs._shelf import SecureShelf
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

    def require(self, grants: Grants, mount: LocalMount, head: Head | None = None) -> None:
        if not self.allows(grants, mount, head):
            raise LockedError(f"{mount.alias!r} is a secure container, and this client has not shown it can read it")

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
        elif secret is not None and secret != mount.remote.session.auth:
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
        remote = mount.remote if secret is None else self._remote(mount.attachment, secret)
        head = read_head(remote)
        _require_proof(client_id, request, head)
        mount.connect = lambda: remote
        if mount.known_head is None or not _holds_a_secret(head):
            # Kept from being older than the proof, which would be for a manifest that we never serve.
            mount.known_head = head
        self._grant(grants, mount.alias, head)

    def _add(
        self, client_id: str, grants: Grants, request: Message, wanted: Attachment, remote: Remote, head: Head
    ) -> None:
        mounts = list(self._backend.mounts.values())
        # One container has many spellings, so beside a secure one nobody may lean on the daemon's credentials.
        if wanted.secure or any(mount.attachment.secure for mount in mounts):
            _require_proof(client_id, request, head)
        for mount in mounts:
            if mount.attachment.secure != wanted.secure and _is_same_container(mount, wanted, head):
                raise ExistsError(
                    f"{wanted.location} is already attached {'' if mount.attachment.secure else 'in'}securely as "
                    f"{mount.alias!r}; a container cannot be attached both ways"
                )
        self._backend.add(wanted, remote, head, if_not_attached=False)
        if wanted.secure:
            self._grant(grants, wanted.alias, head)
            self._remove_clear_copies(wanted, head)

    def _grant(self, grants: Grants, alias: str, head: Head) -> None:
        grants[alias] = Grant(self._backend.secure_keys[alias], None if _holds_a_secret(head) else head.token)

    def _remove_clear_copies(self, attachment: Attachment, head: Head) -> None:
        """From a time when it was attached insecurely."""
        shelf, manifest = shelf_of(attachment), head.manifest
        names = {shelf.block(block_id) for block_id in live_blocks(manifest).union(dict(manifest.delete_list()))}
        names |= {shelf.hints(database.name) for database in manifest.databases()}
        self._backend.cache.remove(lambda name: name in names or name.partition(".")[0] in names)

    def _remote(self, attachment: Attachment, secret: str | None) -> Remote:
        settings = self._settings
        session = Session(attachment.location, secret, timeout=settings.http_timeout, connections=2 * settings.requests)
        return Remote(session, self._backend.log)


def _require_proof(client_id: str, request: Message, head: Head) -> None:
    if not is_signed(request.optional("proof", str) or "", head.data, "can read", client_id):
        raise LockedError("the client has not shown that its own credentials can read the container")


def _holds_a_secret(head: Head) -> bool:
    return bool(live_blocks(head.manifest) or head.manifest.delete_list())


def _is_same_container(mount: LocalMount, other: Attachment, head: Head) -> bool:
    if mount.attachment.location.identity == other.location.identity:
        return True
    known = mount.known_head
    seen = live_blocks(head.manifest).union(dict(head.manifest.delete_list()))
    return known is not None and not seen.isdisjoint(live_blocks(known.manifest))
