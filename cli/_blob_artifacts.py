"""The `blob` commands that show, find and describe artifacts."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from datetime import datetime
from typing import TYPE_CHECKING, Any

import click

from bcv.cli._blob_options import VECTOR_HELP, is_hash, parse_pairs, parse_vector, store_command
from bcv.cli._output import Output, format_size, format_time, printable

if TYPE_CHECKING:
    from bcv.blobs import Artifact, BlobStore

_id_argument = click.argument("artifact_id", metavar="ID")


@store_command("blob info s3://bucket/prefix ID")
@click.argument("name", metavar="ID-OR-HASH")
def info(blobs: BlobStore, out: Output, *, name: str) -> None:
    """Show all that is known of an artifact or a blob."""
    found = asdict(blobs.info(name) if is_hash(name) else blobs.artifact(name))
    shown = _fields({**found, "size": f"{format_size(found['size'])} ({found['size']:,} bytes)"})
    _listing(out, found, (), list(shown), plain=(_line(*field) for field in _fields(found)), empty="")


@store_command("blob list s3://bucket/prefix", "blob list -tag draft -type video/mp4 ./store", name="list")
@click.option("-filename", metavar="NAME", help="Only those of this name.")
@click.option("-prefix", metavar="TEXT", help="Only those whose name starts like this.")
@click.option("-type", "content_type", metavar="TYPE", help="Only those of this content type.")
@click.option("-creator", "created_by", metavar="NAME", help="Only those by this creator.")
@click.option("-tag", "tags", multiple=True, metavar="TAG", help="Only those with this tag. May be repeated.")
@click.option("-link", "links", multiple=True, metavar="ENTITY", help="Only those linked to this. May be repeated.")
@click.option("-meta", "pairs", multiple=True, metavar="KEY=VALUE", help="Only those with this. May be repeated.")
@click.option("-hashes", is_flag=True, help="List the hash of every blob instead, with or without an artifact.")
def list_artifacts(
    blobs: BlobStore, out: Output, *, hashes: bool, tags: list[str], links: list[str], pairs: list[str], **filters: Any
) -> None:
    """List artifacts, oldest first."""
    if hashes:
        if tags or links or pairs or any(value is not None for value in filters.values()):
            raise click.UsageError("-hashes lists every blob, and takes no filter", click.get_current_context())
        return out.json(blobs.list()) if out.as_json else out.lines(blobs.list())
    candidates = blobs.artifacts(
        tag=next(iter(tags), None), link=next(iter(links), None), metadata=parse_pairs(pairs) or None, **filters
    )
    found = [a for a in candidates if set(tags) <= set(a.tags) and set(links) <= set(a.links)]
    _listing(
        out,
        found,
        ("Id", "Size", "Created", "Filename", "Tags"),
        [
            (a.id, format_size(a.size), f"{a.created.astimezone():%Y-%m-%d %H:%M}", a.filename, ", ".join(a.tags))
            for a in found
        ],
        plain=(_line(a.id, a.sha256, a.size, a.filename) for a in found),
        empty=f"No artifact was found in blob store {blobs.name}.",
    )


@store_command("blob tag s3://bucket/prefix ID draft 2026")
@_id_argument
@click.argument("tags", metavar="TAG...", nargs=-1, required=True)
def tag(blobs: BlobStore, out: Output, *, artifact_id: str, tags: list[str]) -> None:
    """Add tags to an artifact."""
    artifact = blobs.tag(artifact_id, *tags)
    _report(out, artifact, "Tags", artifact.tags)


@store_command("blob untag s3://bucket/prefix ID draft")
@_id_argument
@click.argument("tags", metavar="TAG...", nargs=-1, required=True)
def untag(blobs: BlobStore, out: Output, *, artifact_id: str, tags: list[str]) -> None:
    """Take tags off an artifact."""
    artifact = blobs.untag(artifact_id, *tags)
    _report(out, artifact, "Tags", artifact.tags)


@store_command("blob link s3://bucket/prefix ID user:7")
@_id_argument
@click.argument("entities", metavar="ENTITY...", nargs=-1, required=True)
def link(blobs: BlobStore, out: Output, *, artifact_id: str, entities: list[str]) -> None:
    """Link an artifact to entities.

    An ENTITY is any text that names something of yours. `list -link` finds its artifacts.
    """
    artifact = blobs.link(artifact_id, *entities)
    _report(out, artifact, "Links", artifact.links)


@store_command("blob unlink s3://bucket/prefix ID user:7")
@_id_argument
@click.argument("entities", metavar="ENTITY...", nargs=-1, required=True)
def unlink(blobs: BlobStore, out: Output, *, artifact_id: str, entities: list[str]) -> None:
    """Remove an artifact's links to entities."""
    artifact = blobs.unlink(artifact_id, *entities)
    _report(out, artifact, "Links", artifact.links)


@store_command("blob meta s3://bucket/prefix ID", "blob meta -remove draft -filename final.mp4 ./store ID lang=en")
@_id_argument
@click.argument("pairs", metavar="[KEY=VALUE]...", nargs=-1)
@click.option("-remove", "removed", multiple=True, metavar="KEY", help="Remove this key. May be repeated.")
@click.option("-filename", metavar="NAME", help="Change the filename.")
@click.option("-type", "content_type", metavar="TYPE", help="Change the content type.")
@click.option("-creator", "created_by", metavar="NAME", help="Change the creator.")
@click.option("-embedding", metavar="VECTOR", help=f"Change the embedding: {VECTOR_HELP}")
@click.option("-model", metavar="NAME", help="The model that made this embedding.")
def meta(
    blobs: BlobStore,
    out: Output,
    *,
    artifact_id: str,
    pairs: list[str],
    removed: list[str],
    embedding: str | None,
    model: str | None,
    **details: Any,
) -> None:
    """Show or change an artifact's metadata.

    With nothing to change, it prints the custom metadata as KEY=VALUE.
    """
    if model is not None and embedding is None:
        raise click.UsageError("-model goes with -embedding", click.get_current_context())
    changes: dict[str, str | None] = {**dict.fromkeys(removed), **parse_pairs(pairs)}
    artifact = None
    if embedding is not None:
        artifact = blobs.set_embedding(artifact_id, parse_vector(embedding), model=model or "")
    if changes or any(value is not None for value in details.values()):
        artifact = blobs.update(artifact_id, metadata=changes, **details)
    if artifact:
        return out.done(artifact, f"Updated {artifact.id}.")
    found = blobs.artifact(artifact_id).metadata
    out.listing(
        found,
        ("Key", "Value"),
        list(found.items()),
        plain=(_line(f"{key}={value}") for key, value in found.items()),
        empty=f"{artifact_id} has no custom metadata.",
    )


@store_command("blob similar s3://bucket/prefix ID", 'blob similar -limit 3 ./store "[0.5, -1, 2]"')
@click.argument("query", metavar="ID-OR-VECTOR")
@click.option("-limit", type=click.IntRange(1), default=10, metavar="N", show_default=True, help="How many to show.")
@click.option("-model", metavar="NAME", help="Only embeddings that this model made.")
def similar(blobs: BlobStore, out: Output, *, query: str, limit: int, model: str | None) -> None:
    """Find the artifacts with the nearest embeddings.

    A VECTOR is a JSON array of numbers, or @FILE for a file that holds one. The measure is cosine similarity, and
    the best match comes first.
    """
    matches = blobs.similar(parse_vector(query) if query.lstrip().startswith(("[", "@")) else query, limit, model=model)
    _listing(
        out,
        [{**asdict(match.artifact), "similarity": match.similarity} for match in matches],
        ("Id", "Similarity", "Filename"),
        [(match.artifact.id, f"{match.similarity:.4f}", match.artifact.filename) for match in matches],
        plain=(_line(match.artifact.id, f"{match.similarity:.6f}", match.artifact.filename) for match in matches),
        empty="No artifact has an embedding to compare with.",
    )


def _listing(
    out: Output,
    data: object,
    headings: Sequence[str],
    rows: Sequence[Sequence[str]],
    *,
    plain: Iterable[str],
    empty: str,
) -> None:
    """As `out.listing`, whose table would fold an id or a hash to fit the width. They are to be copied whole."""
    if out.as_json or not (rows and out.on_terminal):
        return out.done(data, empty, plain=plain)
    from rich.cells import cell_len, set_cell_size

    cells = [[printable(text) for text in row] for row in (headings, *rows) if row]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    out.lines("  ".join(map(set_cell_size, row, widths)).rstrip() for row in cells)


def _report(out: Output, artifact: Artifact, what: str, values: Sequence[str]) -> None:
    out.done(artifact, f"{what} of {artifact.filename or artifact.id}: {', '.join(values) or 'none'}.")


def _line(*values: object) -> str:
    """Escaped in a pipe too: a line break in a stored name must not pass for another record."""
    return printable(" ".join(map(str, values)))


def _fields(data: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in data.items():
        if isinstance(value, dict):
            yield from ((f"{name}.{key}", text) for key, text in value.items())
        elif isinstance(value, tuple):
            yield from ((name, text) for text in value)
        elif isinstance(value, datetime):
            yield name, format_time(value)
        else:
            yield name, value if isinstance(value, str) else json.dumps(value)
