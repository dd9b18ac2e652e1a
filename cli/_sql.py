"""The `sql` command: run a script or a shell on a stored database, then upload what changed."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import apsw
import click

import bcv
from bcv._times import At
from bcv.cli._container_command import container_command
from bcv.cli._failures import Failure
from bcv.cli._options import MOMENT, MOMENT_HELP, SIZE
from bcv.cli._output import Output, complain
from bcv.cli._rows import print_results

_STEPS_BETWEEN_SIGNAL_CHECKS = 100_000


@dataclass
class _Cache:
    directory: str
    keep: bool


@container_command(
    'sql s3://bucket/prefix app.db "SELECT * FROM orders LIMIT 5"',
    "sql -container ./store -create new.db < schema.sql",
    "sql -container ./store -at 10m app.db",
)
@click.argument("name")
@click.argument("script", metavar="[SQL]", required=False)
@click.option("-create", is_flag=True, help="Make the database if it is missing. The container must exist.")
@click.option("-readonly", is_flag=True, help="Refuse to write.")
@click.option("-at", help=f"Read an old version: {MOMENT_HELP}", **MOMENT)
@click.option(
    "-cachedir",
    "cache_dir",
    type=click.Path(file_okay=False),
    help="Keep blocks and unsent changes here between runs, or use the daemon here.",
)
@click.option("-cachesize", "cache_size", default="1G", help="The most that the cache may hold.", **SIZE)
def sql(
    box: bcv.Container,
    out: Output,
    *,
    name: str,
    script: str | None,
    create: bool,
    readonly: bool,
    at: At | None,
    cache_dir: str | None,
    cache_size: int,
) -> None:
    """Run SQL on a stored database, and upload what changed.

    Without SQL it opens APSW's shell, or runs what is piped in. A script stops at its first error, and its changes
    are then not uploaded. If the upload itself fails, the changes are kept, and the error says where.
    """
    if create:
        # `connect` would make the container too, and a typo must not.
        box.manifest()
    with _cache_in(cache_dir) as cache, ExitStack() as stack:
        db = bcv.connect(
            box,
            name=name,
            cache_dir=cache.directory,
            cache_size=cache_size,
            readonly=readonly,
            create=create,
            at=at,
            upload="manual",
        )
        # Forced, or APSW would object to the statements that an interrupted script has not run.
        stack.callback(db.close, True)
        writable = not db.readonly("main")
        # Python handles Ctrl-C only when SQLite calls into it.
        db.set_progress_handler(lambda: False, _STEPS_BETWEEN_SIGNAL_CHECKS)
        if script is None and out.is_interactive:
            try:
                _converse(db, out)
            finally:
                # What was committed at the prompt counts, however the session ends.
                if writable:
                    _upload(db, name, cache)
            return
        try:
            _run_script(db, script, out)
        except BaseException as error:
            if not writable and isinstance(error, apsw.ReadOnlyError):
                error.add_note("to write, leave out -readonly, -at and a daemon's -cachedir")
            elif writable and (db.total_changes() or isinstance(error, apsw.SQLError | apsw.ConstraintError | Failure)):
                error.add_note(
                    f"unsent changes stay in {cache_dir}, and the next run there uploads them"
                    if cache_dir
                    else "no change was uploaded"
                )
            raise
        if writable:
            _upload(db, name, cache)


@contextmanager
def _cache_in(directory: str | None) -> Iterator[_Cache]:
    """Throw-away by default: the half of a script that ran before an error must not reach a later upload."""
    cache = _Cache(directory or tempfile.mkdtemp(prefix="bcv-sql-"), keep=bool(directory))
    try:
        yield cache
    finally:
        if not cache.keep:
            shutil.rmtree(cache.directory, ignore_errors=True)


def _converse(db: bcv.Connection, out: Output) -> None:
    from bcv.cli._shell import run_shell

    try:
        run_shell(db, out)
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")
            complain("warning: the transaction that was still open has been rolled back")


def _run_script(db: bcv.Connection, script: str | None, out: Output) -> None:
    from bcv.cli._shell import piped_script, run_shell

    try:
        if script is not None:
            print_results(db, script, out)
        elif out.as_json:
            print_results(db, piped_script().read(), out)
        else:
            run_shell(db, out)
    except UnicodeError:
        raise bcv.InputError("the SQL or a value is not UTF-8 text; CAST such a value AS BLOB to read it") from None
    sys.stdout.flush()
    if db.in_transaction:
        raise apsw.SQLError("the SQL ends inside a transaction; add COMMIT")


def _upload(db: bcv.Connection, name: str, cache: _Cache) -> None:
    # Set first, so that not even a second Ctrl-C loses the only copy of the changes.
    keep, cache.keep = cache.keep, True
    directory = shlex.quote(cache.directory)
    try:
        db.upload()
    except bcv.ConflictError as conflict:
        saved = _save(db, name)
        if saved:
            db.revert()
            cache.keep = keep
        place = f"saved as {saved}" if saved else f"kept: read it with `sql -readonly -cachedir {directory}`"
        conflict.add_note(f"your version is {place}")
        conflict.args = (f"someone else changed {name!r} meanwhile, so nothing was uploaded; run the SQL again",)
        raise
    except BaseException as error:
        error.add_note(f"the upload failed, but the changes are kept: run `sql -cachedir {directory}` with '' for SQL")
        raise
    cache.keep = keep


def _save(db: bcv.Connection, name: str) -> Path | None:
    path = Path(f"{name}.unsent-{datetime.now():%Y%m%d-%H%M%S}-{os.getpid()}").absolute()
    with suppress(bcv.Error, apsw.Error, OSError):
        db.save(path)
        return path
    return None
