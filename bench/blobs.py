"""A large file up to a blob store and down again, beside boto3's own transfers."""

import hashlib
import random
from pathlib import Path

from bcv.blobs import BlobStore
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

_SIZE = 2 * 10**9
_PIECE = 10**7


def _write_file(path: Path) -> None:
    """Each piece starts at another place in the same noise, so no two chunks are alike."""
    noise = memoryview(random.Random(1).randbytes(_PIECE))
    with path.open("wb") as file:
        for number in range(_SIZE // _PIECE):
            file.writelines((noise[number:], noise[:number]))


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def our_upload(path: str) -> Result:
    control("drop=blobs/ours/")
    box = container("blobs/ours")
    box.create()
    BlobStore.create(box)
    with BlobStore(box) as store, measured() as result:
        store.save(Path(path))
    return result


def boto_upload(path: str) -> Result:
    control("drop=blobs/boto/")
    client, transfers = boto(), boto_transfers()
    client.put_object(Bucket=BUCKET, Key="blobs/boto/warm-up", Body=b"")
    with measured() as result:
        client.upload_file(path, BUCKET, "blobs/boto/whole", Config=transfers)
    return result


def our_download(sha256: str) -> Result:
    box = container("blobs/ours")
    box.exists()
    with scratch() as folder, BlobStore(box) as store:
        with measured() as result:
            store.download(sha256, f"{folder}/file")
        return result | {"answer": _digest(f"{folder}/file")}


def boto_download() -> Result:
    client, transfers = boto(), boto_transfers()
    client.head_object(Bucket=BUCKET, Key="blobs/boto/whole")
    with scratch() as folder:
        with measured() as result:
            client.download_file(BUCKET, "blobs/boto/whole", f"{folder}/file", Config=transfers)
        return result | {"answer": _digest(f"{folder}/file")}


def blobs(rounds: int) -> None:
    with scratch() as folder:
        path = f"{folder}/large"
        _write_file(Path(path))
        sha256 = _digest(path)
        up = {"boto3": trial(boto_upload, path=path), "ours": trial(our_upload, path=path)}
        compare("A 2 GB blob up", up, rounds, ["boto3"])
    down = {"boto3": trial(boto_download), "ours": trial(our_download, sha256=sha256)}
    compare("A 2 GB blob down", down, rounds, ["boto3"])
    control("drop=blobs/")
