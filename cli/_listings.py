"""Commands that show what a container, or a whole account, holds."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import asdict

import bcv
from bcv._keys import block_key
from bcv._parallel import run_all
from bcv.cli._container_command import container_command, location_of
from bcv.cli._output import Output, Size, complain

_FORMAT_VERSION = 4
_MANIFESTS_AT_ONCE = 8


@container_command("list s3://bucket/prefix", "list -f account.txt", name="list", whole_account=True)
def list_databases(box: bcv.Container, out: Output) -> None:
    """List the databases of a container, or of a whole account.

    Without a container, or with -container "", it lists every container of the module's account. A folder that
    is no container stands for the containers in it.
    """
    location = location_of(box)
    if not location.container and "customuri" not in location.params:
        return _list_account(box, out, list(box.store.containers()))
    try:
        found = box.manifest()
    except bcv.NotFoundError:
        if location.module == "file" and (folders := box.store.containers()):
            return _list_account(box, out, [os.path.basename(folder) for folder in folders])
        raise
    databases = found.databases()
    out.listing(
        [_described(database, found) for database in databases],
        ("Database", "Version", "Blocks", "Size"),
        [(d.name, d.version, d.blocks, Size(d.blocks * found.block_size)) for d in databases],
        plain=(f"{d.name} {d.blocks} blocks" for d in databases),
        empty=f"{box} holds no databases.",
    )


def _list_account(account: bcv.Container, out: Output, names: list[str]) -> None:
    def read(name: str) -> bcv.Manifest | bcv.Error:
        try:
            with account.child(name) as box:
                return box.manifest()
        except (bcv.NotFoundError, bcv.AuthError, bcv.DamagedError) as error:
            return error

    results = dict(zip(names, run_all(read, names, _MANIFESTS_AT_ONCE), strict=True))
    found = [(name, d, m) for name, m in results.items() if isinstance(m, bcv.Manifest) for d in m.databases()]
    out.listing(
        [{"container": name, **_described(d, m)} for name, d, m in found],
        ("Container", "Database", "Version", "Blocks", "Size"),
        [(name, d.name, d.version, d.blocks, Size(d.blocks * m.block_size)) for name, d, m in found],
        plain=(f"{name}/{d.name} {d.blocks} blocks" for name, d, _ in found),
        empty="The account holds no databases.",
    )
    # An account has buckets for other purposes too, which these credentials need not be able to read.
    for name, result in results.items():
        if isinstance(result, bcv.AuthError):
            complain(f"warning: skipped {name}: {result}")
    if damaged := [str(result) for result in results.values() if isinstance(result, bcv.DamagedError)]:
        raise bcv.DamagedError("; ".join(damaged))


def _described(database: bcv.DatabaseInfo, found: bcv.Manifest) -> dict[str, object]:
    return {**asdict(database), "bytes": database.blocks * found.block_size}


@container_command("files s3://bucket/prefix")
def files(box: bcv.Container, out: Output) -> None:
    """List every object in a container, ours or not."""
    entries = sorted(box.store.list(), key=lambda entry: entry.key)
    if out.as_json:
        out.json(entries)
    else:
        # Not a table: a cloud's listing can run to millions, and a key is to be copied whole.
        out.lines(entry.key for entry in entries)


@container_command("manifest s3://bucket/prefix")
def manifest(box: bcv.Container, out: Output) -> None:
    """Print a container's manifest, with every block's name."""
    found = box.manifest()
    if not out.as_json:
        return out.lines(_manifest_lines(found))
    out.json(
        {
            "version": _FORMAT_VERSION,
            "block_size": found.block_size,
            "name_bytes": found.name_bytes,
            "delete_list": [{"block": block_key(block), "time": time} for block, time in found.delete_list()],
            "databases": [
                {**asdict(database), "blocks": [block_key(block) for block in found.blocks(database.name)]}
                for database in found.databases()
            ],
        }
    )


def _manifest_lines(found: bcv.Manifest) -> Iterator[str]:
    """Scripts parse this: it is Cloud Backed SQLite's text, to the byte."""
    databases, unused = found.databases(), found.delete_list()
    yield f"Manifest version: {_FORMAT_VERSION}"
    yield f"Block size: {found.block_size}"
    yield f"Database count: {len(databases)}"
    yield f"Delete Block list: ({len(unused)} blocks)"
    yield from (f"    {block_key(block)} (t={time})" for block, time in unused)
    for position, database in enumerate(databases):
        yield f"Database {position} id: {database.id}"
        yield f"Database {position} name: {database.name}"
        yield f"Database {position} version: {database.version}"
        yield f"Database {position} block list: ({database.blocks} blocks)"
        yield from (f"    {block_key(block)}" for block in found.blocks(database.name))
