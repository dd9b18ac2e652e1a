"""The commands of the spaces service."""

import signal
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import click

import bcv
from bcv.cli._command import Command, Group
from bcv.cli._container_command import container_command
from bcv.cli._options import DURATION, SIZE
from bcv.cli._output import Output

F = TypeVar("F", bound=Callable[..., Any])
_ABILITY = click.Choice(["read", "select", "write", "admin"])


@click.group(
    cls=Group,
    examples=[
        "spaces keygen spaces.key",
        "spaces serve -container s3://bucket/tenants -keyfile spaces.key -port 8080",
        "spaces token -keyfile spaces.key -space acme -db notes -ability write",
    ],
)
def spaces() -> None:
    """Serve a database per tenant over HTTP."""


def _keyfile_option(function: F) -> F:
    return click.option(
        "-keyfile", required=True, type=click.Path(readable=False), metavar="FILE", help="The key from `spaces keygen`."
    )(function)


def _split(_context: click.Context, _parameter: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def _limiting_options(function: F) -> F:
    click.option("-expires", help="How long the token lasts. Default: no limit.", **DURATION)(function)
    click.option("-columns", metavar="X,Y", callback=_split, help="Only these, as COLUMN or TABLE.COLUMN.")(function)
    return click.option("-tables", metavar="A,B", callback=_split, help="Only these tables and views.")(function)


@container_command("spaces serve -container s3://bucket/tenants -keyfile spaces.key -port 8080")
@_keyfile_option
@click.option("-port", type=click.IntRange(0, 65535), metavar="PORT", default=8080, help="Default: 8080. 0: any.")
@click.option(
    "-addr", "address", metavar="ADDRESS", default="127.0.0.1", show_default=True, help="The address to listen on."
)
@click.option("-staleness", default="1s", help="How far a read may lag other servers' writes.", **DURATION)
@click.option("-maxrequest", "request_bytes", default="4M", help="The largest request, value and row.", **SIZE)
@click.option("-maxresult", "result_bytes", default="8M", help="The largest result.", **SIZE)
@click.option("-maxdatabase", "database_bytes", default="1G", help="The largest database.", **SIZE)
@click.option(
    "-maxdbs",
    "databases_per_space",
    type=click.IntRange(1),
    metavar="N",
    default=1000,
    show_default=True,
    help="How many databases a space may have.",
)
@click.option("-maxtime", "statement_seconds", default="5s", help="How long a request's SQL may run.", **DURATION)
@click.option("-maxwait", "wait_seconds", default="30s", help="How long to wait for a client or a turn.", **DURATION)
@click.option(
    "-maxopen",
    "open_spaces",
    type=click.IntRange(1),
    metavar="N",
    default=64,
    show_default=True,
    help="How many spaces to keep open.",
)
@click.option("-idle", "idle_seconds", default="60s", help="Close a space that is unused for this long.", **DURATION)
@click.option("-cachedir", "cache_dir", type=click.Path(file_okay=False), help="Holds the cache. Default: $TMPDIR.")
@click.option("-cachesize", "cache_size", default="1G", help="The most that the cache may hold.", **SIZE)
def serve(
    box: "bcv.Container",
    out: Output,
    *,
    keyfile: str,
    address: str,
    port: int,
    staleness: float,
    cache_dir: str | None,
    cache_size: int,
    **limits: Any,
) -> None:
    """Answer POST /invoke, with each space in its own container under CONTAINER.

    It prints its URL once it listens. On SIGTERM or Ctrl-C it finishes the requests under way and exits with 0.
    """
    import bcv.spaces

    def announce(url: str) -> None:
        if out.as_json:
            out.json({"url": url})
        else:
            out.lines([f"listening on {url}"])
        sys.stdout.flush()

    # uvicorn takes these over while it serves, and raises them again when it has finished.
    before = {number: signal.signal(number, _exit) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        bcv.spaces.serve(
            box,
            keyfile,
            address=address,
            port=port,
            limits=bcv.spaces.Limits(**limits),
            staleness=staleness,
            cache_dir=cache_dir,
            cache_size=cache_size,
            on_ready=announce,
        )
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _exit(_number: int, _frame: object) -> None:
    raise click.exceptions.Exit


spaces.add_command(serve)


@spaces.command(cls=Command, examples=["spaces keygen spaces.key"])
@click.argument("keyfile", type=click.Path(readable=False))
def keygen(keyfile: str) -> None:
    """Write a new key for signing tokens. An existing file is never replaced."""
    import bcv.spaces

    bcv.spaces.create_key(keyfile)


@spaces.command(
    cls=Command,
    examples=["spaces token -keyfile spaces.key -space acme -db notes -ability read -tables note -expires 1h"],
)
@_keyfile_option
@click.option("-space", required=True, metavar="NAME", help="The space.")
@click.option("-db", metavar="NAME", help="The database.")
@click.option("-anydb", "any_db", is_flag=True, help="In place of -db: every database of the space.")
@click.option("-ability", required=True, type=_ABILITY, help="select is the same as read.")
@_limiting_options
def token(*, keyfile: str, db: str | None, any_db: bool, **limits: Any) -> None:
    """Print a token for a space's database."""
    import bcv.spaces

    if any_db == (db is not None):
        raise click.UsageError("give either -db or -anydb")
    click.echo(bcv.spaces.issue_token(keyfile, db=db, **limits))


@spaces.command(cls=Command, examples=["spaces narrow -ability read -tables note -expires 10m < token.txt"])
@click.option("-db", metavar="NAME", help="Only this database.")
@click.option("-ability", type=_ABILITY, help="At most this ability.")
@_limiting_options
def narrow(**limits: Any) -> None:
    """Read a token from standard input, and print one that allows less. It needs no key."""
    import bcv.spaces

    click.echo(bcv.spaces.narrow_token(sys.stdin.read(), **limits))
