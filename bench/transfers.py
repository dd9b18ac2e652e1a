"""Uploads, downloads, and attaching large manifests."""

import os
import secrets

import apsw

import bcv
from bcv import _codec
from bcv._manifest import Manifest, Record
from bench import data
from bench.harness import (
    BUCKET,
    Result,
    boto,
    boto_transfers,
    compare,
    container,
    control,
    measured,
    scratch,
    trial,
)

_BLOCK = 4 << 20


def upload_one_row(prefix: str) -> Result:
    with scratch() as folder, bcv.VFS(folder) as vfs:
        vfs.attach(container(prefix), "box")
        db = apsw.Connection("/box/app.db", vfs="bcv")
        # The first upload caches the block, and tests the unknown server's conditional writes.
        for _ in range(2):
            db.execute("UPDATE t SET body = ? WHERE id = 500000", (secrets.token_hex(115),))
            with measured() as result:
                db.execute("PRAGMA bcv_upload")
    return result


def two_puts() -> Result:
    client, block = boto(), os.urandom(_BLOCK)
    for _ in range(2):
        with measured() as result:
            client.put_object(Bucket=BUCKET, Key="scratch/block", Body=block)
            client.put_object(Bucket=BUCKET, Key="scratch/manifest", Body=block[:1300])
    return result


def our_upload(name: str) -> Result:
    box = container("scratch")
    box.create()
    with measured() as result:
        box.upload(data.database(name), "app.db")
    control("drop=scratch/")
    return result


def boto_upload(name: str) -> Result:
    client, transfers = boto(), boto_transfers()
    client.put_object(Bucket=BUCKET, Key="scratch/warm-up", Body=b"")
    with measured() as result:
        client.upload_file(str(data.database(name)), BUCKET, "scratch/whole", Config=transfers)
    control("drop=scratch/")
    return result


def our_download(prefix: str) -> Result:
    box = container(prefix)
    box.exists()
    with scratch() as folder, measured() as result:
        box.download("app.db", folder)
    return result


def boto_download(key: str) -> Result:
    client, transfers = boto(), boto_transfers()
    client.head_object(Bucket=BUCKET, Key=key)
    with scratch() as folder, measured() as result:
        client.download_file(BUCKET, key, f"{folder}/db", Config=transfers)
    return result


def attach(prefix: str) -> Result:
    box = container(prefix)
    box.exists()
    with scratch() as folder, bcv.VFS(folder) as vfs, measured() as result:
        vfs.attach(box, "box")
    return result


def one_round_trip() -> Result:
    box = container("scratch")
    for _ in range(2):
        with measured() as result:
            box.exists()
    return result


def transfers(rounds: int) -> None:
    prefix = data.uploaded("plain", hints=True)
    with container("changed") as box:
        box.create()
        box.upload(data.database("plain"), "app.db")
    row = {"two PUTs": trial(two_puts), "ours": trial(upload_one_row, prefix="changed")}
    compare("Upload after changing one row", row, rounds, ["two PUTs"])
    up = {"boto3": trial(boto_upload, name="plain"), "ours": trial(our_upload, name="plain")}
    compare("Whole upload, 16 at once", up, rounds, ["boto3"])
    down = {"boto3": trial(boto_download, key=data.uploaded_whole("plain")), "ours": trial(our_download, prefix=prefix)}
    compare("Whole download, 16 at once", down, rounds, ["boto3"])


def manifests(rounds: int) -> None:
    trials = {"one round trip": trial(one_round_trip)}
    for title, databases, blocks in (("10,000 databases", 10_000, 10), ("one database of 1 TB", 1, 10**12 // _BLOCK)):
        records = tuple(Record(n, 0, 1, f"{n}.db", blocks, os.urandom(16 * blocks)) for n in range(1, databases + 1))
        manifest = Manifest(block_size=_BLOCK, name_bytes=16, _largest_id=databases, _records=records)
        container(f"manifest-{databases}").store.put("manifest.bcv", _codec.encode(manifest))
        trials[title] = trial(attach, prefix=f"manifest-{databases}")
    compare("Attach", trials, rounds, ["one round trip"])
