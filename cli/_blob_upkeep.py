"""The `blob` commands that keep a store small and sound."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING

import click

import bcv
from bcv.cli._blob_options import store_command
from bcv.cli._failures import Exit, Failure
from bcv.cli._options import DURATION
from bcv.cli._output import Output, Size, counted, format_size, named_values, printable

if TYPE_CHECKING:
    from bcv.blobs import BlobStore


@store_command("blob verify s3://bucket/prefix", "blob verify -store videos ./store ID")
@click.argument("name", metavar="[ID-OR-HASH]", required=False)
def verify(blobs: BlobStore, out: Output, *, name: str | None) -> None:
    """Check that content is present, whole and unchanged.

    It reads the whole store, or one blob. Each fault is printed on a line of its own, and the exit code is then 7.
    """
    try:
        with out.progress("Verifying") as progress:
            report = blobs.verify(name, progress=progress)
    except bcv.DamagedError as error:
        faults = error.problems or (str(error),)
        if out.as_json:
            out.json({"ok": False, "problems": faults})
        else:
            out.lines(map(printable, faults))
        raise _damage(faults[0], len(faults), "run `blob repair`, or `blob put` a good copy") from None
    data = {"ok": True, **asdict(report)}
    sentence = f"No damage in {counted(report.blobs, 'blob')} ({format_size(report.bytes)})."
    out.done({**data, "problems": []}, sentence, plain=named_values(data))


@store_command("blob repair s3://bucket/prefix")
def repair(blobs: BlobStore, out: Output) -> None:
    """Mend what can be mended, and name what cannot.

    It reads the whole store. If a blob stays damaged, the exit code is 7; storing its content again heals it.
    """
    with out.progress("Repairing") as progress:
        report = blobs.repair(progress=progress)
    sentence = (
        f"Checked {counted(report.chunks, 'chunk')}, healed {report.healed:,} "
        f"and fixed {counted(report.records_fixed, 'record')}."
    )
    counts = {name: value for name, value in asdict(report).items() if name != "damaged"}
    out.done(report, sentence, plain=named_values(counts))
    if report.damaged:
        if not out.as_json:
            out.lines(f"damaged {sha256}" for sha256 in report.damaged)
        raise _damage(f"blob {report.damaged[0]} is still damaged", len(report.damaged), "`blob put` a good copy")


@store_command("blob gc s3://bucket/prefix", "blob gc -full -grace 7d s3://bucket/prefix")
@click.option("-full", is_flag=True, help="Ignore -limit, and remove what killed uploads left too.")
@click.option("-grace", default="1h", help="How long unused chunks are kept, as in 90s, 10m, 2h or 7d.", **DURATION)
@click.option(
    "-limit",
    type=click.IntRange(1),
    default=1000,
    metavar="N",
    show_default=True,
    help="The most chunks, unless -full.",
)
def gc(blobs: BlobStore, out: Output, *, full: bool, grace: float, limit: int) -> None:
    """Delete the chunks that no blob uses any more.

    It is safe beside writers. The grace period is how long a reader may go on with a deleted blob.
    """
    with out.progress("Collecting") as progress:
        report = blobs.gc(full, older_than=grace, limit=limit, progress=progress)
    left = f" Garbage left: {counted(report.remaining, 'chunk')}." if report.remaining else ""
    if left and grace and (full or report.chunks < limit):
        left += " `-grace 0` also takes what was deleted lately."
    sentence = f"Removed {counted(report.chunks, 'chunk')} ({format_size(report.bytes)}).{left}"
    out.done(report, sentence, plain=named_values(asdict(report)))


@store_command("blob stats s3://bucket/prefix")
def stats(blobs: BlobStore, out: Output) -> None:
    """Show a store's size, and what deduplication saves."""
    found = blobs.stats()
    rows = [
        ("Artifacts", found.artifacts),
        ("Blobs", found.blobs),
        ("Chunks", found.chunks),
        ("Sizes added up", Size(found.logical_bytes)),
        ("Stored", Size(found.stored_bytes)),
        ("Saved by deduplication", f"{found.dedup_ratio:.1%}"),
        ("Garbage", Size(found.garbage_bytes)),
    ]
    out.listing(found, ("", ""), rows, plain=named_values(asdict(found)), empty="")


def _damage(first: str, count: int, remedy: str) -> Failure:
    return Failure(f"{first}{f' (and {count - 1} more)' if count > 1 else ''}; {remedy}", Exit.DAMAGED)
