"""Commands that run the daemon and ask it how it is doing."""

import signal
from time import sleep
from typing import Any

import click

from bcv.cli._command import Command
from bcv.cli._logs import logging_to_console
from bcv.cli._options import DURATION, SIZE, classic_option, file_option, json_option, requests_option
from bcv.cli._output import Output, format_size, named_values

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


@click.command(cls=Command, examples=["daemon -cachesize 10G -pollinterval 30 /var/cache/bcv"])
@click.argument("directory", type=click.Path(file_okay=False))
@classic_option("-cachesize", "cache_size", default="1G", help="The most that the cache may hold.", **SIZE)
@click.option("-pollinterval", "poll_interval", help="Look for new versions this often, unasked.", **DURATION)
@classic_option(
    "-addr", "address", metavar="ADDRESS", default="127.0.0.1", show_default=True, help="The address to listen on."
)
@classic_option(
    "-port", type=click.IntRange(0, 65535), metavar="PORT", help="The port. Default: the first free one from 22002."
)
@requests_option
@classic_option("-httptimeout", "http_timeout", help="Retry a request that stalls for this long.", **DURATION)
@classic_option(
    "-httplogtimeout",
    "http_log_timeout",
    metavar="SECONDS",
    default=3600,
    show_default=True,
    help="How long bcv_http_log keeps an entry. Below 0: for ever.",
)
@classic_option(
    "-httplognentry",
    "http_log_entries",
    metavar="N",
    default=-1,
    show_default=True,
    help="How many entries bcv_http_log keeps. Below 0: all.",
)
@classic_option("-log", default="", metavar="LETTERS", help="Print requests (h or v), events (e) and messages (m).")
@classic_option("-notimestamps", "no_timestamps", is_flag=True, help="Leave the time out of the log.")
@classic_option("-autoexit", "auto_exit", is_flag=True, help="Exit when the last client has gone.")
@classic_option(
    "-delay", "delay_ms", type=click.IntRange(0, 86_400_000), metavar="MS", default=0, help="Wait before listening."
)
@classic_option("-readymessage", "ready_message", is_flag=True, help="Print READY once clients can connect.")
@file_option
def daemon(
    *, directory: str, log: str, no_timestamps: bool, delay_ms: int, ready_message: bool, **options: Any
) -> None:
    """Serve one cache to many read-only processes.

    Each `bcv.VFS(DIRECTORY)` becomes a client, and brings its own containers and credentials. The daemon runs
    until SIGTERM or Ctrl-C.
    """
    from bcv.vfs.daemon import Daemon, DaemonOptions

    # Until there is a daemon to stop, either signal just ends the wait.
    before = {number: signal.signal(number, lambda *_: click.get_current_context().exit()) for number in _STOP_SIGNALS}
    try:
        sleep(delay_ms / 1000)
        with (
            logging_to_console(log, timestamps=not no_timestamps),
            Daemon(directory, DaemonOptions(**options)) as running,
        ):
            for number in _STOP_SIGNALS:
                signal.signal(number, lambda *_: running.stop())
            if ready_message:
                click.echo("READY")
            running.serve()
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@click.command(cls=Command, examples=["status /var/cache/bcv"])
@click.argument("directory", type=click.Path(file_okay=False))
@json_option
@file_option
def status(*, directory: str, as_json: bool) -> None:
    """Show a daemon's containers, clients, cache use and hit rate."""
    from bcv.vfs.daemon import read_status

    found, out = read_status(directory), Output(as_json=as_json)
    if as_json:
        out.json(found)
    elif out.on_terminal:
        _show_status(found, out)
    else:
        out.lines(named_values({**found, "containers": {entry["alias"]: entry for entry in found["containers"]}}))


def _show_status(found: dict[str, Any], out: Output) -> None:
    cache, requests = found["cache"], found["requests"]
    rate = f"{cache['hit_rate']:.1%}" if cache["hits"] or cache["misses"] else "no reads yet"
    out.table(
        ("", ""),
        [
            ("Daemon", f"process {found['pid']}, port {found['port']}"),
            ("Clients", str(found["clients"])),
            ("Cache", f"{format_size(cache['used'])} of {format_size(cache['size'])}"),
            ("Hit rate", f"{rate} ({cache['hits']:,} hits, {cache['misses']:,} misses)"),
            ("Requests", f"{requests['requests']:,} ({format_size(requests['bytes_down'])} fetched)"),
        ],
    )
    out.lines([""])
    out.listing(
        None,
        ("Alias", "Module", "Container", "Databases", "Secure"),
        [
            (c["alias"], c["storage"].partition("?")[0], c["container"], c["databases"], "yes" if c["secure"] else "no")
            for c in found["containers"]
        ],
        plain=(),
        empty="No container is attached.",
    )
