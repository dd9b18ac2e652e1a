"""What the daemon does for each message."""

import itertools
import logging
import os
import re
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from bcv import _codec
from bcv._errors import AuthError, BusyError, Error, InputError
from bcv.vfs import _rows
from bcv.vfs._local import LocalBackend, Settings, not_attached
from bcv.vfs._mount import LocalMount
from bcv.vfs._shelf import SECURE_PREFIX
from bcv.vfs._supplier import Order
from bcv.vfs.daemon._access import Access, Grants, locked
from bcv.vfs.daemon._protocol import Message, describe
from bcv.vfs.daemon._signal import Signal

_logger = logging.getLogger("bcv")
_CACHE_FILE = re.compile(r"(s-)?[0-9a-f]{32}(\.[\w-]{1,40})?", re.ASCII)
_OK = Message({})
# Clients report a closed connection in the background, so a detach can arrive before the news.
_REPORTS_ARRIVE_SECONDS = 2


@dataclass
class Client:
    """A VFS in some process. It may have several connections."""

    id: str | None
    number: int
    connections: int = 0
    grants: Grants = field(default_factory=dict)
    activity: dict[str, dict[str, list[int]]] = field(default_factory=dict)
    """By alias and database: connections, prefetches and transactions."""


class Service:
    def __init__(self, backend: LocalBackend, settings: Settings, signal: Signal, port: int) -> None:
        for mount in backend.mounts.values():
            if changed := mount.changed_names():
                raise BusyError(
                    f"the directory holds unsent changes to /{mount.alias}/{changed[0]}, and a daemon only reads; "
                    "upload or revert them first"
                )
            mount.catalog.remove_all()
        self._backend, self._settings, self._signal, self._port = backend, settings, signal, port
        self._access = Access(backend, settings)
        self._instance = secrets.token_hex(8)
        self._clients: dict[str, Client] = {}
        self._numbers = itertools.count(1)
        self._hits = self._misses = 0
        self._polling: set[LocalMount] = set()
        self._refused: dict[str, int] = {}
        """Aliases whose last unasked poll lacked credentials, each with a number that is new at each failure."""
        self._refusals = itertools.count(secrets.randbits(32))
        self._log_hidden_through = 0
        self._lock = threading.Condition()
        backend.cache.on_ageing = signal.cache_aged
        self._remove_secure_files()
        self._handlers: dict[str, Callable[[Client, Message], Message]] = {
            "attach": self._attach,
            "attachments": self._attachments,
            "credentials": self._credentials,
            "detach": self._detach,
            "fetch": self._fetch,
            "fetch_later": self._fetch_later,
            "manifest": self._manifest,
            "poll": self._poll,
            "prefetch": self._prefetch,
            "report": self._report,
            "rows": self._table,
            "status": self._status,
            "unlock": self._unlock,
        }

    def greeting(self) -> Message:
        settings = self._settings
        return Message({"instance": self._instance, "capacity": settings.cache_size, "requests": settings.requests})

    def join(self, client_id: str | None) -> Client:
        with self._lock:
            client = self._clients.get(client_id or "") or Client(client_id, next(self._numbers))
            client.connections += 1
            if client_id and client_id not in self._clients:
                self._clients[client_id] = client
                _logger.info("client %d connected", client.number)
            return client

    def leave(self, client: Client) -> bool:
        """True if that was the last connection of the last client."""
        with self._lock:
            client.connections -= 1
            if client.connections or not client.id:
                return False
            del self._clients[client.id]
            self._lock.notify_all()
            _logger.info("client %d left", client.number)
            return not self._clients

    def handle(self, client: Client, request: Message) -> Message:
        if handler := self._handlers.get(request.get("op", str)):
            return handler(client, request)
        raise InputError("the daemon does not know this operation")

    def poll_all(self) -> None:
        """Side by side, so that one stalled store does not hold up the others."""
        for mount in list(self._backend.mounts.values()):
            if mount not in self._polling:
                self._polling.add(mount)
                try:
                    threading.Thread(target=self._poll_unasked, args=(mount,), name="bcv-poll", daemon=True).start()
                except RuntimeError:
                    self._poll_unasked(mount)

    def _poll_unasked(self, mount: LocalMount) -> None:
        try:
            self._refresh(mount, "pollinterval")
        except Exception as error:
            _logger.warning("could not poll %r: %s", mount.alias, error if isinstance(error, Error) else type(error))
            if isinstance(error, AuthError):
                # Warm clients ask for nothing, so they would never learn that their credentials are wanted.
                is_news = mount.alias not in self._refused
                self._refused[mount.alias] = next(self._refusals)
                if is_news:
                    self._signal.cache_aged()
        else:
            self._refused.pop(mount.alias, None)
        finally:
            self._polling.discard(mount)

    def close(self) -> None:
        self._backend.cache.close()
        self._remove_secure_files()

    def _remove_secure_files(self) -> None:
        """Their key dies with the process that made it."""
        self._backend.cache.remove(lambda name: name.startswith(SECURE_PREFIX))

    def _named_mount(self, request: Message) -> LocalMount:
        mount = self._backend.require(request.get("alias", str))
        meant = request.get("identity", str), request.get("secure", bool)
        if meant != (mount.attachment.location.identity, mount.attachment.secure):
            raise not_attached(mount.alias)
        return mount

    def _mount(self, client: Client, request: Message) -> LocalMount:
        mount = self._named_mount(request)
        self._access.require(client.grants, mount)
        return mount

    def _readable_mount(self, client: Client, request: Message) -> LocalMount:
        mount = self._named_mount(request)
        if not self._access.may_read(client.grants, mount):
            raise locked(mount.alias)
        return mount

    @contextmanager
    def _signalling_change(self, alias: str) -> Iterator[None]:
        """Only a real change, or each worker that starts would cost every other one a message."""

        def state() -> tuple[LocalMount | None, str | None]:
            mount = self._backend.find(alias)
            return mount, mount.known_head.token if mount and mount.known_head else None

        before = state()
        try:
            yield
        finally:
            if state() != before:
                self._signal.manifests_changed()

    def _refresh(self, mount: LocalMount, client_name: str) -> None:
        with mount.turn:
            if self._backend.find(mount.alias) is mount and mount.known_head is not mount.refresh(client_name):
                # Before the reply, so that once any poll returns every client's next transaction knows.
                self._signal.manifests_changed()
                _logger.info("%r has a new manifest", mount.alias)

    def _attach(self, client: Client, request: Message) -> Message:
        with self._signalling_change(request.get("alias", str)):
            self._access.attach(client.id or "", client.grants, request)
        return _OK

    def _attachments(self, client: Client, request: Message) -> Message:
        return Message({"attachments": [describe(attachment) for attachment in self._backend.attachments()]})

    def _credentials(self, client: Client, request: Message) -> Message:
        self._access.offer(self._mount(client, request), request.get("secret", str))
        return _OK

    def _unlock(self, client: Client, request: Message) -> Message:
        mount = self._named_mount(request)
        with self._signalling_change(mount.alias):
            self._access.unlock(client.id or "", client.grants, mount, request)
        return _OK

    def _detach(self, client: Client, request: Message) -> Message:
        mount = self._mount(client, request)
        alias = mount.alias

        def users() -> int:
            return sum(bool(other.activity.get(alias)) for other in self._clients.values())

        with self._lock:
            if not self._lock.wait_for(lambda: not users(), _REPORTS_ARRIVE_SECONDS):
                raise BusyError(f"cannot detach {alias!r}: it is in use by {users()} of the daemon's clients")
        with mount.turn:
            # The right to detach was checked for this container, and not for a successor under its alias.
            if self._backend.find(alias) is not mount:
                raise not_attached(alias)
            if mount.attachment.secure:
                self._log_hidden_through = max((entry.id for entry in self._backend.log.entries()), default=0)
            self._backend.detach(alias)
        self._refused.pop(alias, None)
        self._signal.manifests_changed()
        return _OK

    def _manifest(self, client: Client, request: Message) -> Message:
        mount = self._mount(client, request)
        head = mount.head
        key = self._access.key(client.grants, mount, head)
        is_known = request.optional("token", str) == head.token
        return Message({"token": head.token, "key": key.hex() if key else None}, b"" if is_known else head.data)

    def _poll(self, client: Client, request: Message) -> Message:
        self._refresh(self._mount(client, request), request.get("client", str))
        return _OK

    def _fetch(self, client: Client, request: Message) -> Message:
        order = _order(request)
        span, wanted = _span(request, "span", order), _span(request, "wanted", order)
        if wanted is None or (span and not span.start <= wanted.start < wanted.stop <= span.stop):
            raise InputError("the bytes wanted are outside the range to fetch")
        fetcher = self._readable_mount(client, request).fetcher
        return Message({}, fetcher.fetch(order, _block_ids(request)[0], span, wanted))

    def _fetch_later(self, client: Client, request: Message) -> Message:
        order = _order(request)
        fetcher = self._readable_mount(client, request).fetcher
        fetcher.fetch_later(order, _block_ids(request), _span(request, "span", order))
        return _OK

    def _prefetch(self, client: Client, request: Message) -> Message:
        self._readable_mount(client, request).fetcher.prefetch(_order(request), _block_ids(request)[0])
        return _OK

    def _report(self, client: Client, request: Message) -> Message:
        try:
            activity = {
                alias: {
                    name: [int(opened), int(fetching), int(busy)] for name, (opened, fetching, busy) in names.items()
                }
                for alias, names in request.get("activity", dict).items()
            }
            if not all(0 <= n < 1 << 31 for names in activity.values() for counts in names.values() for n in counts):
                raise ValueError
        except (AttributeError, TypeError, ValueError, OverflowError):
            raise InputError("the message's 'activity' is malformed") from None
        hits, misses, used = request.get("hits", int), request.get("misses", int), request.get("used", list)
        if not (0 <= hits < 1 << 63 and 0 <= misses < 1 << 63):
            raise InputError("the message's counts are impossible")
        with self._lock:
            client.activity = activity
            self._hits += hits
            self._misses += misses
            self._lock.notify_all()
        self._backend.cache.touch(name for name in used if isinstance(name, str) and _CACHE_FILE.fullmatch(name))
        return Message({"refused": self._refused.copy()})

    def _activity(self, mount: LocalMount) -> _rows.Activity:
        totals: dict[str, list[int]] = {}
        for client in list(self._clients.values()):
            for name, counts in client.activity.get(mount.alias, {}).items():
                totals[name] = [a + b for a, b in zip(totals.get(name, (0, 0, 0)), counts, strict=True)]
        return totals

    def _table(self, client: Client, request: Message) -> Message:
        table, backend = request.get("table", str), self._backend
        mounts = list(backend.mounts.values())
        visible = [mount for mount in mounts if self._access.may_read(client.grants, mount)]
        shown = mounts if table == "bcv_container" else visible
        rows = _rows.rows(table, shown, backend.cache, backend.log, self._activity, (self._hits, self._misses))
        if table == "bcv_http_log":
            # The names of a secure container's databases and blocks are part of its secret, after a detach too.
            sees_all = all(self._access.may_read(client.grants, mount) for mount in list(backend.mounts.values()))
            hidden_through = self._log_hidden_through
            rows = [row if sees_all and row[0] > hidden_through else (*row[:5], None, None, row[7]) for row in rows]
        return Message({"rows": rows})

    def _status(self, client: Client, request: Message) -> Message:
        cache, reads = self._backend.cache, self._hits + self._misses
        containers = [
            describe(mount.attachment)
            | {"databases": len(head.manifest.databases()) if (head := mount.known_head) else None}
            for mount in list(self._backend.mounts.values())
        ]
        use = {"size": cache.capacity, "used": cache.used(), "hits": self._hits, "misses": self._misses}
        return Message(
            {
                "pid": os.getpid(),
                "port": self._port,
                "clients": len(self._clients),
                "containers": containers,
                "cache": use | {"hit_rate": self._hits / reads if reads else None},
                "requests": self._backend.log.totals(),
            }
        )


def _order(request: Message) -> Order:
    if not _codec.is_block_size(block_size := request.get("block_size", int)):
        raise InputError("the message's block size is impossible")
    database, digest, client = (request.get(name, str)[:256] for name in ("database", "digest", "client"))
    return Order(database, digest, block_size, client, request.get("strict", bool), request.get("hints", bool))


def _block_ids(request: Message) -> list[bytes]:
    texts = request.get("blocks", list)
    if not texts or not all(isinstance(text, str) and re.fullmatch("([0-9a-f]{2}){12,32}", text) for text in texts):
        raise InputError("the message's block ids are malformed")
    return [bytes.fromhex(text) for text in texts]


def _span(request: Message, name: str, order: Order) -> range | None:
    match request.optional(name, list):
        case None:
            return None
        case [int(start), int(stop)] if 0 <= start < stop <= order.block_size:
            return range(start, stop)
    raise InputError(f"the message's {name!r} is not a range within a block")
