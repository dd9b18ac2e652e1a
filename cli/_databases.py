"""Commands on one database as a whole."""

from __future__ import annotations

import click

import bcv
from bcv._times import At
from bcv.cli._container_command import container_command
from bcv.cli._options import MOMENT, MOMENT_HELP
from bcv.cli._output import Output, Size, counted, format_size, format_time


@container_command("upload s3://bucket/prefix app.db", "upload -f account.txt -container prod -replace new.db app.db")
@click.argument("path", metavar="FILE", type=click.Path(readable=False))
@click.argument("name", required=False)
@click.option("-replace", is_flag=True, help="Replace a database of that name.")
def upload(box: bcv.Container, out: Output, *, path: str, name: str | None, replace: bool) -> None:
    """Store a local database in a container.

    FILE may be in use: one consistent snapshot of it is stored. NAME defaults to the file's name. Where block ids
    have 24 bytes or more, only blocks that the container lacks are sent.
    """
    try:
        with out.progress(f"Uploading {name or path}") as progress:
            stored = box.upload(path, name, replace, progress=progress)
    except bcv.ExistsError as error:
        raise bcv.ExistsError(f"{str(error).rpartition('; ')[0]}; give -replace, or another name") from None
    out.done(stored, f"Uploaded {stored.name} to {box}: version {stored.version}, {counted(stored.blocks, 'block')}.")


@container_command("download s3://bucket/prefix app.db", "download -container ./store -at 10m app.db earlier.db")
@click.argument("name")
@click.argument("path", metavar="[FILE]", type=click.Path(readable=False), required=False)
@click.option("-at", help=f"Take an old version: {MOMENT_HELP}", **MOMENT)
def download(box: bcv.Container, out: Output, *, name: str, path: str | None, at: At | None) -> None:
    """Write a database to a local file.

    FILE, by default NAME in the current folder, appears whole or not at all, and replaces any file of that name.
    """
    with out.progress(f"Downloading {name}") as progress:
        written = box.download(name, path, at, progress=progress)
    size = written.stat().st_size
    out.done({"name": name, "path": str(written), "bytes": size}, f"Wrote {written} ({format_size(size)}).")


@container_command("copy s3://bucket/prefix app.db staging.db")
@click.argument("source")
@click.argument("target")
def copy(box: bcv.Container, out: Output, *, source: str, target: str) -> None:
    """Copy a database within its container.

    The copy shares its blocks with SOURCE, so none is sent. An existing TARGET is replaced.
    """
    out.done(box.copy(source, target), f"Copied {source} to {target}.")


@container_command("delete s3://bucket/prefix staging.db")
@click.argument("name")
def delete(box: bcv.Container, out: Output, *, name: str) -> None:
    """Remove a database from its container.

    Its blocks stay, and `restore` can bring it back, until `cleanup` removes them.
    """
    box.delete(name)
    out.done({"name": name}, f"Deleted {name}. Until the next cleanup, `restore` can bring it back.")


@container_command("history s3://bucket/prefix app.db")
@click.argument("name")
def history(box: bcv.Container, out: Output, *, name: str) -> None:
    """List the versions of a database, oldest first.

    Each can be read with -at, or restored. A deleted database has its history too.
    """
    revisions = box.history(name)
    out.listing(
        revisions,
        ("Version", "Time", "Changed", ""),
        [
            (
                revision.version,
                revision.time.astimezone().isoformat(" ", "milliseconds"),
                None if revision.changed_bytes is None else Size(revision.changed_bytes),
                "current" if revision.current else "",
            )
            for revision in revisions
        ],
        plain=map(_plain_revision, revisions),
        empty=f"No version of {name} remains.",
    )


def _plain_revision(revision: bcv.Revision) -> str:
    changed = "-" if revision.changed_bytes is None else revision.changed_bytes
    return f"{revision.version} {format_time(revision.time)} {changed}{' current' if revision.current else ''}"


@container_command("restore -at 3 s3://bucket/prefix app.db", "restore -at 2h -container ./store app.db before.db")
@click.argument("name")
@click.argument("target", required=False)
@click.option("-at", required=True, help=f"What to bring back: {MOMENT_HELP}", **MOMENT)
def restore(box: bcv.Container, out: Output, *, name: str, target: str | None, at: At) -> None:
    """Bring back an old version of a database.

    It becomes the newest version of NAME, or of TARGET. What it replaces stays in the history.
    """
    stored = box.restore(name, at, target=target)
    out.done(stored, f"Restored {name} as version {stored.version} of {stored.name}.")
