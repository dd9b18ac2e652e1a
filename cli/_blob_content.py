"""The `blob` commands that store, fetch and remove content."""

from __future__ import annotations

import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

import click

import bcv
from bcv.cli._blob_options import (
    VECTOR_HELP,
    check_exists,
    is_hash,
    open_store,
    parse_pairs,
    parse_vector,
    store_command,
    store_option,
)
from bcv.cli._container_command import container_command
from bcv.cli._output import Output, format_size

if TYPE_CHECKING:
    from bcv.blobs import BlobStore

_PIECE_BYTES = 1 << 20


@container_command(
    "blob put s3://bucket/prefix film.mp4",
    "blob put -container ./store -store videos -tag draft -link user:7 -meta lang=en film.mp4",
)
@click.argument("path", metavar="FILE", type=click.Path(readable=False, allow_dash=True))
@click.option("-filename", metavar="NAME", help="The name to record. Default: FILE's.")
@click.option("-type", "content_type", metavar="TYPE", help="The content type. Default: guessed from the name.")
@click.option("-creator", "created_by", default="", metavar="NAME", help="Who made it.")
@click.option("-tag", "tags", multiple=True, metavar="TAG", help="A tag. May be repeated.")
@click.option("-link", "links", multiple=True, metavar="ENTITY", help="What it belongs to. May be repeated.")
@click.option("-meta", "pairs", multiple=True, metavar="KEY=VALUE", help="Custom metadata. May be repeated.")
@click.option("-embedding", metavar="VECTOR", help=f"For `similar`: {VECTOR_HELP}")
@click.option("-model", "embedding_model", default="", metavar="NAME", help="The model that made the embedding.")
@store_option
def put(
    box: bcv.Container, out: Output, *, store: str, path: str, pairs: list[str], embedding: str | None, **details: Any
) -> None:
    """Store a file as a new artifact, and print its id.

    A FILE of - is standard input. Content that the store holds already is not stored again. A store that does not
    exist is created.
    """
    details.update(metadata=parse_pairs(pairs), embedding=None if embedding is None else parse_vector(embedding))
    if path != "-":
        check_exists(path)
    label = "standard input" if path == "-" else path
    with open_store(box, store, create=True) as blobs, out.progress(f"Storing {label}") as progress:
        artifact = blobs.put(sys.stdin.buffer if path == "-" else path, progress=progress, **details)
    out.done(artifact, artifact.id, plain=[artifact.id])


@container_command("blob get s3://bucket/prefix ID film.mp4", "blob get -container ./store HASH > film.mp4")
@click.argument("name", metavar="ID-OR-HASH")
@click.argument("path", metavar="[FILE]", type=click.Path(readable=False, allow_dash=True), default="-")
@store_option
def get(box: bcv.Container, out: Output, *, store: str, name: str, path: str) -> None:
    """Write an artifact or a blob to a file.

    FILE appears whole or not at all, and replaces any file of that name. Without FILE, or with -, the content goes
    to standard output, which must not be a terminal. Damage ends it early, with exit code 7.
    """
    if path == "-":
        if out.on_terminal or out.as_json:
            clash = "be mixed with -json" if out.as_json else "go to a terminal"
            raise click.UsageError(f"the content cannot {clash}; name a FILE to write", click.get_current_context())
        return _stream(box, out, store, name)
    with open_store(box, store) as blobs, out.progress(f"Fetching {path}") as progress:
        written = blobs.download(name, path, progress=progress)
    size = written.stat().st_size
    out.done({"path": str(written), "size": size}, f"Wrote {written} ({format_size(size)}).")


def _stream(box: bcv.Container, out: Output, store: str, name: str) -> None:
    pipe = sys.stdout.buffer
    # The lines of -log must not land among the content.
    with (
        redirect_stdout(sys.stderr),
        open_store(box, store) as blobs,
        blobs.open(name) as reader,
        out.progress("Fetching") as progress,
    ):
        while piece := memoryview(reader.read(_PIECE_BYTES)):
            # Under PYTHONUNBUFFERED this is a raw file, which may take only a part.
            while piece:
                piece = piece[pipe.write(piece) :]
            if progress:
                progress(reader.tell(), reader.size)


@store_command("blob delete s3://bucket/prefix ID")
@click.argument("name", metavar="ID-OR-HASH")
def delete(blobs: BlobStore, out: Output, *, name: str) -> None:
    """Remove an artifact, or a blob that was saved by hash.

    Content stays for as long as anything else holds it. After that, `gc` frees its space.
    """
    if is_hash(name):
        blobs.delete(name)
    else:
        blobs.delete_artifact(name)
    out.done({"sha256" if is_hash(name) else "id": name.lower()}, f"Deleted {name}.")
