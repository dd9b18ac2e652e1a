"""`BlobStore`: checks arguments and hands the work on."""

import builtins
import os
import re
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

import apsw

import bcv
from bcv.blobs import _artifacts, _checks, _content, _gc, _health, _writer
from bcv.blobs._artifacts import Label, NewArtifact
from bcv.blobs._catalogue import Catalogue
from bcv.blobs._chunks import Chunks
from bcv.blobs._content import Layout
from bcv.blobs._files import StrPath, check_path, whole_file
from bcv.blobs._reader import BlobReader
from bcv.blobs._records import (
    Artifact,
    BlobInfo,
    BlobStats,
    GcReport,
    Match,
    Progress,
    RepairReport,
    Saved,
    VerifyReport,
)
from bcv.blobs._upload import Destination
from bcv.blobs._writer import BlobWriter, Source

R = TypeVar("R")


class BlobStore:
    """Content in a container, named by its SHA-256, with artifacts on top. Making the object sends no request.

    With `create`, a missing store reads as empty and the first save makes it. `max_size` limits the bytes of one
    blob. The catalogue is cached in a throw-away folder inside `cache_dir`. `gc_interval` runs gc in the background
    every so many seconds. `requests` is how many chunks each transfer moves at once.
    """

    def __init__(
        self,
        container: bcv.Container | StrPath,
        name: str = "default",
        *,
        create: bool = True,
        chunk_size: int = 1 << 20,
        max_size: int | None = None,
        max_artifacts: int | None = None,
        cache_dir: StrPath | None = None,
        gc_interval: float | None = None,
        requests: int = 32,
    ) -> None:
        self._name = _checks.check_store_name(name)
        self._chunk_size = _checks.check_count(chunk_size, "chunk_size", 1, 1 << 30)
        self._max_size = None if max_size is None else _checks.check_count(max_size, "max_size", 0)
        self._max_artifacts = None if max_artifacts is None else _checks.check_count(max_artifacts, "max_artifacts", 0)
        if gc_interval is not None and not 0 < _checks.check_seconds(gc_interval, "gc_interval") < 1e9:
            raise bcv.InputError("gc_interval must be above 0 and below a billion seconds")
        self._container = _as_container(container)
        self._chunks = Chunks(self._container, name, _checks.check_count(requests, "requests", 1, 1024))
        cache = None if cache_dir is None else check_path(cache_dir).absolute()
        self._catalogue = Catalogue(self._container, name, cache, create=create)
        stop = threading.Event()
        own_container = None if self._container is container else self._container
        self._release = weakref.finalize(self, _release, stop, self._catalogue, own_container)
        if gc_interval:
            arguments = self._catalogue, self._chunks, gc_interval, stop
            threading.Thread(target=_gc.collect_regularly, args=arguments, name="bcv-blobs-gc", daemon=True).start()

    def __repr__(self) -> str:
        return f"<bcv.blobs.BlobStore {self._name!r} in {self._container}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the background gc and remove the cache. Everything that a call returned for is already stored."""
        self._release()

    @property
    def name(self) -> str:
        return self._name

    @property
    def container(self) -> bcv.Container:
        return self._container

    @property
    def catalogue(self) -> str:
        """The name of the database, in the same container, that lists what the store holds."""
        return self._catalogue.name

    @staticmethod
    def stores(container: bcv.Container | StrPath) -> builtins.list[str]:
        names = (database.name for database in _as_container(container).databases())
        return sorted(found[1] for name in names if (found := re.fullmatch(r"blobs-(.+)\.db", name)))

    @classmethod
    def create(cls, container: bcv.Container | StrPath, name: str = "default") -> None:
        """Make an empty store, or raise `ExistsError`."""
        with cls(container, name) as store:
            store._catalogue.ensure(exclusive=True)

    def exists(self) -> bool:
        return self._catalogue.exists()

    def destroy(self) -> None:
        """Delete the store and all its content. If that is interrupted, call it again."""
        _gc.destroy(self._catalogue, self._chunks)

    def save(self, data: Source, *, progress: Progress | None = None) -> Saved:
        """Store bytes, the rest of a binary file, or the file at a `Path`, until `delete` of its hash."""
        return _writer.store(self._destination(_content.save), data, progress)

    def writer(self) -> BlobWriter[Saved]:
        """A file to write, which is saved when it is closed."""
        return self._keeping_open(BlobWriter(self._destination(_content.save)))

    def open(self, hash_or_id: str) -> BlobReader:
        return self._keeping_open(BlobReader(self._catalogue, self._chunks, _reference(hash_or_id)))

    def load(self, hash_or_id: str) -> bytes:
        with self.open(hash_or_id) as reader:
            return reader.read()

    def download(self, hash_or_id: str, path: StrPath, *, progress: Progress | None = None) -> Path:
        """Write the content to the file `path`, whole or not at all."""
        target = check_path(path)
        reader = BlobReader(self._catalogue, self._chunks, _reference(hash_or_id), whole=True)
        with reader, whole_file(target) as file:
            while data := reader.read1():
                file.write(data)
                if progress:
                    progress(reader.tell(), reader.size)
        return target

    def info(self, hash_or_id: str) -> BlobInfo:
        reference = _reference(hash_or_id)
        return self._catalogue.read(lambda db: _content.info(db, reference))

    def list(self) -> builtins.list[str]:
        """The hash of everything that was saved or that an artifact holds, sorted."""
        return self._catalogue.read(_content.hashes)

    def delete(self, sha256: str) -> None:
        """Undo `save`. The content stays for as long as an artifact holds it."""
        sha256 = _checks.check_hash(sha256)
        self._catalogue.write(lambda db: _content.unsave(db, sha256))

    def put(
        self,
        data: Source | str,
        *,
        filename: str | None = None,
        content_type: str | None = None,
        created_by: str = "",
        metadata: Mapping[str, str] | None = None,
        tags: Iterable[str] = (),
        links: Iterable[str] = (),
        embedding: Iterable[float] | None = None,
        embedding_model: str = "",
        progress: Progress | None = None,
    ) -> Artifact:
        """Make an artifact of bytes, a binary file, or the file at a path, which also gives the default filename."""
        source = check_path(data) if isinstance(data, str | os.PathLike) else data
        if filename is None:
            filename = os.fsencode(source.name).decode(errors="replace") if isinstance(source, Path) else ""
        new = NewArtifact(
            filename=filename,
            content_type=content_type,
            created_by=created_by,
            metadata=metadata,
            tags=tags,
            links=links,
            embedding=embedding,
            embedding_model=embedding_model,
        )
        return _writer.store(self._destination_of(new), source, progress)

    def artifact_writer(
        self,
        *,
        filename: str | None = None,
        content_type: str | None = None,
        created_by: str = "",
        metadata: Mapping[str, str] | None = None,
        tags: Iterable[str] = (),
        links: Iterable[str] = (),
        embedding: Iterable[float] | None = None,
        embedding_model: str = "",
    ) -> BlobWriter[Artifact]:
        """A file to write, which becomes an artifact when it is closed."""
        new = NewArtifact(
            filename="" if filename is None else filename,
            content_type=content_type,
            created_by=created_by,
            metadata=metadata,
            tags=tags,
            links=links,
            embedding=embedding,
            embedding_model=embedding_model,
        )
        return self._keeping_open(BlobWriter(self._destination_of(new)))

    def artifact(self, id: str) -> Artifact:
        key = _checks.check_id(id)
        return self._catalogue.read(lambda db: _artifacts.get(db, key))

    def artifacts(
        self,
        *,
        filename: str | None = None,
        prefix: str | None = None,
        content_type: str | None = None,
        created_by: str | None = None,
        tag: str | None = None,
        link: str | None = None,
        metadata: Mapping[str, str] | None = None,
        sha256: str | None = None,
    ) -> builtins.list[Artifact]:
        """Those that pass every filter, oldest first. `prefix` is how the filename starts."""
        filters = _given(
            filename=filename,
            prefix=prefix,
            content_type=content_type,
            created_by=created_by,
            tag=tag,
            link=link,
            sha256=None if sha256 is None else _checks.check_hash(sha256),
        )
        pairs = _checks.check_metadata(metadata)
        return self._catalogue.read(lambda db: _artifacts.find(db, filters, pairs))

    def delete_artifact(self, id: str) -> None:
        """Its content stays if it was also saved by hash, or if another artifact holds it."""
        key = _checks.check_id(id)
        self._catalogue.write(lambda db: _artifacts.delete(db, key))

    def update(
        self,
        id: str,
        *,
        filename: str | None = None,
        content_type: str | None = None,
        created_by: str | None = None,
        metadata: Mapping[str, str | None] | None = None,
    ) -> Artifact:
        """Change what is given. `metadata` is merged into what is there, and a value of None removes its key."""
        fields = _given(filename=filename, content_type=content_type, created_by=created_by)
        pairs = _checks.check_metadata(metadata, may_remove=True)

        def edit(db: apsw.Connection, key: str) -> None:
            _artifacts.set_fields(db, key, fields)
            _artifacts.set_metadata(db, key, pairs)

        return self._edit(id, edit)

    def tag(self, id: str, *tags: str) -> Artifact:
        return self._relabel(id, _artifacts.add_labels, "tag", tags)

    def untag(self, id: str, *tags: str) -> Artifact:
        return self._relabel(id, _artifacts.remove_labels, "tag", tags)

    def link(self, id: str, *entities: str) -> Artifact:
        return self._relabel(id, _artifacts.add_labels, "link", entities)

    def unlink(self, id: str, *entities: str) -> Artifact:
        return self._relabel(id, _artifacts.remove_labels, "link", entities)

    def set_embedding(self, id: str, vector: Iterable[float] | None, *, model: str = "") -> Artifact:
        """None removes it."""
        packed = None if vector is None else _checks.pack_vector(vector)
        _checks.check_text(model, "model")
        return self._edit(id, lambda db, key: _artifacts.set_embedding(db, key, packed, model))

    def embedding(self, id: str) -> builtins.list[float] | None:
        key = _checks.check_id(id)
        packed = self._catalogue.read(lambda db: _artifacts.embedding(db, key))
        return _checks.unpack_vector(packed) if packed else None

    def similar(
        self, vector_or_id: Iterable[float] | str, k: int = 10, *, model: str | None = None
    ) -> builtins.list[Match]:
        """The `k` artifacts nearest by cosine, best first. An id is compared with the others of its own model."""
        target = _checks.check_id(vector_or_id) if isinstance(vector_or_id, str) else _checks.pack_vector(vector_or_id)
        _checks.check_count(k, "k", 1)
        _given(model=model)
        return self._catalogue.read(lambda db: _artifacts.similar(db, target, k, model))

    def verify(self, hash_or_id: str | None = None, *, progress: Progress | None = None) -> VerifyReport:
        """Read and check one blob, or the whole store. Raise `DamagedError`, whose `problems` name each fault."""
        reference = None if hash_or_id is None else _reference(hash_or_id)
        return _health.verify(self._catalogue, self._chunks, reference, progress)

    def repair(self, *, progress: Progress | None = None) -> RepairReport:
        """Make the catalogue consistent, and heal damaged chunks from spare copies. It removes no blob or artifact."""
        return _health.repair(self._catalogue, self._chunks, progress)

    def stats(self) -> BlobStats:
        return self._catalogue.read(_content.stats)

    def gc(
        self,
        full: bool = False,
        *,
        older_than: float = _gc.GRACE_SECONDS,
        limit: int = _gc.BATCH,
        progress: Progress | None = None,
    ) -> GcReport:
        """Delete up to `limit` chunks unused for `older_than` seconds; if `full`, all, and what failed uploads left."""
        _checks.check_seconds(older_than, "older_than")
        _checks.check_count(limit, "limit", 1)
        return _gc.collect(
            self._catalogue, self._chunks, full=full, older_than=older_than, limit=limit, progress=progress
        )

    def _keeping_open(self, file: R) -> R:
        """So that `BlobStore(box).open(id)` is not closed along with its nameless store."""
        vars(file)["_owner"] = self
        return file

    def _destination(self, enter: Callable[[apsw.Connection, str, Layout], R]) -> Destination[R]:
        self._catalogue.check_open()
        return Destination(
            catalogue=self._catalogue,
            chunks=self._chunks,
            chunk_size=self._chunk_size,
            max_size=self._max_size,
            enter=enter,
        )

    def _destination_of(self, new: NewArtifact) -> Destination[Artifact]:
        limit = self._max_artifacts
        if limit is not None:
            self._catalogue.read(lambda db: _artifacts.check_room(db, limit))
        return self._destination(partial(new.enter, max_artifacts=limit))

    def _relabel(
        self,
        id: str,
        change: Callable[[apsw.Connection, str, Label, Iterable[str]], None],
        kind: Label,
        labels: Iterable[str],
    ) -> Artifact:
        checked = _checks.check_labels(labels, kind)
        return self._edit(id, lambda db, key: change(db, key, kind, checked))

    def _edit(self, id: str, edit: Callable[[apsw.Connection, str], None]) -> Artifact:
        key = _checks.check_id(id)
        return self._catalogue.write(lambda db: _artifacts.edited(db, key, edit))


def _as_container(container: bcv.Container | StrPath) -> bcv.Container:
    if not isinstance(container, bcv.Container | str | os.PathLike):
        raise bcv.InputError(f"the container must be a Container, a URL or a path, not {type(container).__name__}")
    return container if isinstance(container, bcv.Container) else bcv.Container(container)


def _reference(hash_or_id: str) -> str:
    return _checks.check_text(hash_or_id, "a hash or an artifact's id").lower()


def _given(**texts: str | None) -> dict[str, str]:
    return {name: _checks.check_text(text, name) for name, text in texts.items() if text is not None}


def _release(stop: threading.Event, catalogue: Catalogue, own_container: bcv.Container | None) -> None:
    stop.set()
    catalogue.close()
    if own_container:
        own_container.close()
