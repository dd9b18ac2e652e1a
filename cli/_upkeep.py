"""Commands that keep a container small and sound."""

from __future__ import annotations

from dataclasses import asdict

import click

import bcv
from bcv.cli._container_command import container_command
from bcv.cli._options import DURATION
from bcv.cli._output import Output, Size, counted, format_size, named_values

_grace_option = click.option(
    "-grace", default="1h", help="How long unused blocks are kept, as in 90s, 10m, 2h or 7d.", **DURATION
)


@container_command("cleanup -dryrun s3://bucket/prefix", "cleanup -grace 7d s3://bucket/prefix")
@_grace_option
@click.option("-dryrun", "dry_run", is_flag=True, help="Say what would be removed, and change nothing.")
def cleanup(box: bcv.Container, out: Output, *, grace: float, dry_run: bool) -> None:
    """Delete the blocks that no database uses any more.

    It is safe beside readers and writers. The grace period is how long a reader may stay on an old version, and
    how far back the history reaches.
    """
    with out.progress("Cleaning up") as progress:
        report = box.cleanup(grace, dry_run, progress=progress)
    sentence = (
        f"{'Would remove' if dry_run else 'Removed'} {counted(report.blocks, 'block')} "
        f"({format_size(report.bytes)}, {counted(report.orphans, 'orphan')}) "
        f"and {counted(report.versions, 'old version')}."
    )
    out.done(report, sentence, plain=named_values(asdict(report)))


@container_command("verify -integritycheck s3://bucket/prefix")
@click.option(
    "-integritycheck", "integrity_check", is_flag=True, help="Also run SQLite's integrity_check on a temporary copy."
)
def verify(box: bcv.Container, out: Output, *, integrity_check: bool) -> None:
    """Check that every block is present, whole and unchanged.

    It reads all blocks in use. Each fault is printed on a line of its own, and the exit code is then 7.
    """
    try:
        with out.progress("Verifying") as progress:
            report = box.verify(integrity_check=integrity_check, progress=progress)
    except bcv.DamagedError as error:
        problems = error.problems or (str(error),)
        if out.as_json:
            out.json({"ok": False, "problems": problems})
        else:
            out.lines(problems)
        summary = bcv.DamagedError(problems[0] + (f" (and {len(problems) - 1} more)" if problems[1:] else ""))
        summary.add_note("`restore` an older version, or `upload -replace` a good copy")
        raise summary from None
    sentence = f"No damage in {counted(report.databases, 'database')} and {counted(report.blocks, 'block')}."
    if report.without_checksum:
        sentence += f" For {report.without_checksum:,} there is no checksum, so only the size was checked."
    data = {"ok": True, **asdict(report)}
    out.done({**data, "problems": []}, sentence, plain=named_values(data))


@container_command("stats s3://bucket/prefix")
@_grace_option
def stats(box: bcv.Container, out: Output, *, grace: float) -> None:
    """Show sizes, sharing, and what cleanup would free."""
    found = box.stats(older_than=grace)
    rows = [
        ("Databases", found.databases),
        ("Their sizes added up", Size(found.database_bytes)),
        ("Saved by shared blocks", Size(found.shared_bytes)),
        ("Blocks in use", Size(found.live_bytes)),
        ("Unused blocks", Size(found.unused_bytes)),
        ("  of which cleanup would free", Size(found.reclaimable_bytes)),
        ("Manifest, hints and history", Size(found.side_bytes)),
        ("Block size", Size(found.block_size)),
        ("Block id size", Size(found.name_bytes)),
    ]
    out.listing(found, ("", ""), rows, plain=named_values(asdict(found)), empty="")
