"""Carries out the requests of the blob protocol on a container's stores."""

import hashlib
import logging
import threading
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager

import bcv
from bcv.blobs._checks import check_store_name
from bcv.blobs._protocol import Request, Status, Verb, encode_hash, encode_name, encode_size
from bcv.blobs._records import LimitError
from bcv.blobs._store import BlobStore
from bcv.blobs._wire import PIECE_BYTES, Wire, WireError

log = logging.getLogger("bcv.blobs")

_IDLE_STORES = 8
# Each transfer holds so many chunks in memory, and every connection may have a transfer.
_REQUESTS_PER_TRANSFER = 8
_OKAY = bytes([Status.OKAY])


class OpenStores:
    """Keeps the stores that were used last open, and with them the cached blocks of their catalogues."""

    def __init__(self, container: "bcv.Container") -> None:
        self.container = container
        self._lock = threading.Lock()
        self._stores: dict[str, BlobStore] = {}
        self._users: Counter[str] = Counter()

    @contextmanager
    def using(self, name: str) -> Iterator[BlobStore]:
        with self._lock:
            if (store := self._stores.pop(name, None)) is None:
                store = BlobStore(self.container, name, create=False, requests=_REQUESTS_PER_TRANSFER)
            self._stores[name] = store
            self._users[name] += 1
        try:
            yield store
        finally:
            with self._lock:
                self._users -= Counter([name])
            self.close_idle(keep=_IDLE_STORES)

    def close_idle(self, *, keep: int) -> None:
        with self._lock:
            idle = [name for name in reversed(self._stores) if name not in self._users]
            surplus = [self._stores.pop(name) for name in idle[keep:]]
        for store in surplus:
            store.close()


def answer(request: Request, wire: Wire, stores: OpenStores) -> None:
    """Read the request's body, if any, and write the reply. After a WireError the connection must close."""
    body = _Body(wire, request.size)
    reply = _reply(request, body, stores)
    try:
        try:
            first = next(reply)
        except WireError:
            raise
        except Exception as error:
            first = bytes([_status_of(error, request)])
            body.skip()
        wire.write(first)
        for piece in reply:
            wire.write(piece)
    except bcv.Error as error:
        # OKAY and a size are out. A reply that stops short is the only way left to say that it failed.
        log.warning("broke off loading %s from blob store %s: %s", request.sha256, request.store, error)
        raise WireError("the reply could not be completed") from error
    finally:
        reply.close()


def describe(error: Exception) -> str:
    """Only our own messages are known to hold no secret."""
    return str(error) if isinstance(error, bcv.Error) else f"unexpected {type(error).__name__}"


class _Body:
    """Raises if the peer goes early. A mere end of file would have half a blob saved."""

    def __init__(self, wire: Wire, size: int) -> None:
        self._wire = wire
        self._left = size

    def read(self, count: int = -1) -> bytes:
        piece = self._wire.read(self._left if count < 0 else min(count, self._left))
        self._left -= len(piece)
        return piece

    def skip(self) -> None:
        while self.read(PIECE_BYTES):
            pass


def _reply(request: Request, body: _Body, stores: OpenStores) -> Generator[bytes, None, None]:
    match request.verb:
        case Verb.STORE_LIST:
            names = BlobStore.stores(stores.container)
            yield _OKAY + encode_size(len(names)) + b"".join(map(encode_name, names))
        case Verb.BLOB_HASH:
            digest = hashlib.sha256()
            while piece := body.read(PIECE_BYTES):
                digest.update(piece)
            yield _OKAY + digest.digest()
        case Verb.STORE_CREATE:
            BlobStore.create(stores.container, request.store)
            yield _OKAY
        case _:
            check_store_name(request.store)
            with stores.using(request.store) as store:
                yield from _reply_from(store, request, body)


def _reply_from(store: BlobStore, request: Request, body: _Body) -> Iterator[bytes]:
    match request.verb:
        case Verb.STORE_DESTROY:
            store.destroy()
            yield _OKAY
        case Verb.BLOB_LIST:
            hashes = store.list()
            yield _OKAY + encode_size(len(hashes)) + bytes.fromhex("".join(hashes))
        case Verb.BLOB_INFO:
            yield _OKAY + encode_size(store.info(request.sha256).size)
        case Verb.BLOB_LOAD:
            with store.open(request.sha256) as reader:
                yield _OKAY + encode_size(reader.size) + reader.read(PIECE_BYTES)
                yield from iter(lambda: reader.read(PIECE_BYTES), b"")
        case Verb.BLOB_SAVE:
            saved = store.save(body)
            yield bytes([Status.ALREADY_EXISTS if saved.already_exists else Status.OKAY]) + encode_hash(saved.sha256)
        case Verb.BLOB_DELETE:
            try:
                store.delete(request.sha256)
            except bcv.BusyError:
                # Either the catalogue is contended, or only artifacts hold the blob, which no retry would change.
                if store.info(request.sha256).saved:
                    raise
                yield bytes([Status.INVALID_ARGUMENT])
            else:
                yield _OKAY


def _status_of(error: Exception, request: Request) -> Status:
    match error:
        case bcv.NotFoundError():
            return Status.NOT_FOUND
        case bcv.ExistsError() if request.verb is Verb.STORE_CREATE:
            return Status.ALREADY_EXISTS
        case LimitError() | bcv.DiskFullError() | bcv.StoreError(status=507):
            return Status.NO_SPACE
        case bcv.InputError():
            return Status.INVALID_ARGUMENT
    log.warning("%s failed: %s", request.verb.name, describe(error))
    return Status.INTERNAL_ERROR
