"""Commands that make and remove a container."""

from __future__ import annotations

import click

import bcv
from bcv.cli._container_command import container_command, location_of
from bcv.cli._options import SIZE, classic_option, yes_option
from bcv.cli._output import Output, counted, format_size


@container_command("create s3://bucket/prefix", "create -f account.txt -blocksize 2M -namebytes 24 mycontainer")
@classic_option("-blocksize", "block_size", default="4M", help="A power of two, as in 2M or 2048k.", **SIZE)
@classic_option(
    "-namebytes",
    "name_bytes",
    type=click.IntRange(16, 32),
    metavar="N",
    default=16,
    show_default=True,
    help="The size of block ids. From 24, equal blocks are stored once.",
)
@click.option("-ifnotexists", "if_not_exists", is_flag=True, help="Leave an existing container as it is.")
@click.option("-clobber", is_flag=True, help="The same as -yes.")
@yes_option
def create(
    box: bcv.Container, out: Output, *, block_size: int, name_bytes: int, if_not_exists: bool, clobber: bool, yes: bool
) -> None:
    """Make an empty container.

    One that exists is emptied. Until cleanup runs, `restore` can bring its databases back.
    """
    if not (yes or clobber or if_not_exists) and out.is_interactive and (contents := _contents(box)):
        out.confirm(f"{box} holds {contents}. Empty it?")
    box.create(block_size, name_bytes, if_not_exists=if_not_exists)
    if if_not_exists:
        existing = box.manifest()
        block_size, name_bytes = existing.block_size, existing.name_bytes
    out.done(
        {"container": str(box), "block_size": block_size, "name_bytes": name_bytes},
        f"{box} is ready, with blocks of {format_size(block_size)}.",
    )


@container_command("destroy s3://bucket/prefix", "destroy -f account.txt -yes mycontainer")
@yes_option
def destroy(box: bcv.Container, out: Output, *, yes: bool) -> None:
    """Delete a container and all it holds, for good.

    Of a whole bucket nothing remains. Under a prefix, only that prefix is touched. A folder keeps the files that
    are not ours.
    """
    if not yes and out.is_interactive:
        contents = _contents(box) or "no databases"
        others = "" if location_of(box).module == "file" else ", and every other object in it"
        out.confirm(f"Destroy {box}, with {contents}{others}? This cannot be undone.")
    box.destroy()
    out.done({"container": str(box)}, f"Destroyed {box}.")


def _contents(box: bcv.Container) -> str:
    try:
        names = [database.name for database in box.databases()]
    except bcv.NotFoundError:
        return ""
    except bcv.DamagedError:
        return "a manifest that cannot be read"
    shown = ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")
    return f"{counted(len(names), 'database')} ({shown})" if names else ""
