"""The `blob` commands on whole stores."""

from __future__ import annotations

import ipaddress
import signal
import sys
from contextlib import ExitStack
from typing import Any

import click

import bcv
from bcv.cli._container_command import container_command
from bcv.cli._options import DURATION, SIZE, yes_option
from bcv.cli._output import Output, complain

_named_store_option = click.option("-store", required=True, metavar="NAME", help="The blob store.")


@container_command("blob stores s3://bucket/prefix")
def stores(box: bcv.Container, out: Output) -> None:
    """List a container's blob stores."""
    from bcv.blobs import BlobStore

    names = BlobStore.stores(box)
    out.listing(names, ("Store",), [(name,) for name in names], plain=names, empty=f"{box} holds no blob stores.")


@container_command("blob create -store videos s3://bucket/prefix")
@_named_store_option
def create(box: bcv.Container, out: Output, *, store: str) -> None:
    """Make an empty blob store."""
    from bcv.blobs import BlobStore

    BlobStore.create(box, store)
    out.done({"store": store}, f"Created blob store {store} in {box}.")


@container_command("blob destroy -store videos s3://bucket/prefix")
@_named_store_option
@yes_option
def destroy(box: bcv.Container, out: Output, *, store: str, yes: bool) -> None:
    """Delete a blob store and all it holds, for good."""
    from bcv.blobs import BlobStore

    with BlobStore(box, store, create=False) as blobs:
        if not yes and blobs.exists():
            out.confirm(f"Destroy blob store {store} of {box}, with all it holds? This cannot be undone.")
        blobs.destroy()
    out.done({"store": store}, f"Destroyed blob store {store}.")


@container_command("blob serve s3://bucket/prefix", "blob serve -port 0 -maxsize 100M ./store")
@click.option("-addr", "host", metavar="ADDRESS", default="127.0.0.1", show_default=True, help="Where to listen.")
@click.option(
    "-port", type=click.IntRange(0, 65535), metavar="PORT", default=22100, show_default=True, help="0 picks a free one."
)
@click.option("-maxsize", "max_size", default="4G", help="The largest blob that a client may send.", **SIZE)
@click.option(
    "-maxconnections",
    "max_connections",
    type=click.IntRange(1),
    metavar="N",
    default=64,
    show_default=True,
    help="How many clients may be connected.",
)
@click.option("-idletimeout", "idle_timeout", default="60s", help="Drop a client that stalls this long.", **DURATION)
def serve(box: bcv.Container, out: Output, **options: Any) -> None:
    """Serve all of a container's blob stores over TCP.

    It prints ADDRESS:PORT once clients can connect, and exits with 0 on SIGTERM or Ctrl-C. There is no
    authentication: whoever can reach the port can read and destroy every store.
    """
    from bcv.blobs import BlobServer

    with ExitStack() as handlers, BlobServer(box, **options) as server:
        for number in (signal.SIGTERM, signal.SIGINT):
            handlers.callback(signal.signal, number, signal.signal(number, lambda *_: server.stop()))
        address = f"[{server.host}]:{server.port}" if ":" in server.host else f"{server.host}:{server.port}"
        if not ipaddress.ip_address(server.host).is_loopback:
            complain(f"warning: whoever can reach {address} can read and destroy every blob store of {box}")
        out.done({"host": server.host, "port": server.port}, f"Serving {box} on {address}.", plain=[address])
        sys.stdout.flush()
        server.serve()
