"""Queries on an empty cache, from attach to the last row."""

import importlib
from contextlib import ExitStack
from typing import Any

import apsw

import bcv
from bench import data
from bench.harness import (
    BUCKET,
    Result,
    Trial,
    boto,
    boto_transfers,
    compare,
    container,
    control,
    daemon,
    measured,
    scratch,
    trial,
)

SCAN = "SELECT count(*), sum(length(body)) FROM t"
INDEX_RANGE = "SELECT count(*), sum(length(body)) FROM t WHERE k BETWEEN 500000 AND 500999"
PROJ_LOOKUP = """
    SELECT p.name, g.name, d.name FROM projected_crs p
    JOIN geodetic_crs g ON (g.auth_name, g.code) = (p.geodetic_crs_auth_name, p.geodetic_crs_code)
    JOIN geodetic_datum d ON (d.auth_name, d.code) = (g.datum_auth_name, g.datum_code)
    WHERE p.auth_name = 'EPSG' AND p.code = '27700'
"""
PROJ_SCAN = "SELECT count(*), sum(length(name)) FROM object_view"
AS_CBS = {"ranges": False, "read_ahead": False, "hints": False}


def through_vfs(
    prefix: str, sql: str, module: str = "s3", shared: bool = False, first_use: bool = False, **options: Any
) -> Result:
    importlib.import_module("boto3" if module == "s3" else "azure.storage.blob")
    with ExitStack() as stack:
        folder = stack.enter_context(scratch())
        if shared:
            stack.enter_context(daemon(folder))
        vfs, box = stack.enter_context(bcv.VFS(folder, **options)), container(prefix, module)
        if not first_use:
            # Builds the SDK's client, in the daemon if there is one, as every baseline's is built beforehand.
            vfs.attach(box, "warm-up")
            vfs.detach("warm-up")
        with measured() as result:
            vfs.attach(box, "box")
            result["answer"] = apsw.Connection("/box/app.db", vfs="bcv").execute(sql).fetchall()
    return result


def download_then_query(key: str, sql: str) -> Result:
    client, transfers = boto(), boto_transfers()
    client.head_object(Bucket=BUCKET, Key=key)
    with scratch() as folder, measured() as result:
        client.download_file(BUCKET, key, f"{folder}/db", Config=transfers)
        result["answer"] = apsw.Connection(f"{folder}/db").execute(sql).fetchall()
    return result


def through_s3vfs(key: str, sql: str) -> Result:
    import sqlite_s3vfs

    bucket = boto("resource").Bucket(BUCKET)
    list(bucket.objects.filter(Prefix="warm-up"))
    vfs = sqlite_s3vfs.S3VFS(bucket, block_size=1 << 16)
    with measured() as result:
        result["answer"] = apsw.Connection(key, vfs=vfs.name).execute(sql).fetchall()
    return result


def from_local_file(path: str, sql: str) -> Result:
    with measured() as result:
        result["answer"] = apsw.Connection(path).execute(sql).fetchall()
    return result


def lookup_sql(name: str) -> str:
    return f"SELECT id, body FROM t WHERE k = {data.a_key(name)}"


def _contenders(name: str, sql: str) -> dict[str, Trial]:
    return {
        "CBS": trial(through_vfs, prefix=data.uploaded(name), sql=sql, **AS_CBS),
        "download": trial(download_then_query, key=data.uploaded_whole(name), sql=sql),
        "ours": trial(through_vfs, prefix=data.uploaded(name), sql=sql),
    }


def _on_azure(sql: str) -> dict[str, Trial]:
    prefix = data.uploaded("plain")
    return {
        "CBS": trial(through_vfs, prefix=prefix, sql=sql, module="azure", **AS_CBS),
        "ours": trial(through_vfs, prefix=prefix, sql=sql, module="azure"),
        "ours, through the daemon": trial(through_vfs, prefix=prefix, sql=sql, module="azure", shared=True),
    }


def lookup(rounds: int) -> None:
    sql, prefix = lookup_sql("plain"), data.uploaded("plain")
    trials = _contenders("plain", sql) | {
        "ours, through the daemon": trial(through_vfs, prefix=prefix, sql=sql, shared=True),
        "ours, no hints stored": trial(through_vfs, prefix=data.uploaded("plain", hints=False), sql=sql),
        "sqlite-s3vfs": trial(through_s3vfs, key=data.uploaded_for_s3vfs("plain"), sql=sql),
        "local file": trial(from_local_file, path=str(data.database("plain")), sql=sql),
    }
    compare("Cold lookup, s3", trials, rounds, ["CBS"])
    compare("Cold lookup, azure", _on_azure(sql), rounds, ["CBS"])
    first = {
        "CBS": trial(through_vfs, prefix=prefix, sql=sql, first_use=True, **AS_CBS),
        "ours": trial(through_vfs, prefix=prefix, sql=sql, first_use=True),
    }
    compare("Cold lookup, s3, with building the SDK's client", first, rounds, ["CBS"])


def scan(rounds: int) -> None:
    prefix, quarter = data.uploaded("plain"), data.database("plain").stat().st_size // 4
    trials = _contenders("plain", SCAN) | {
        "ours, through the daemon": trial(through_vfs, prefix=prefix, sql=SCAN, shared=True),
        "ours, cache a quarter of the size": trial(through_vfs, prefix=prefix, sql=SCAN, cache_size=quarter),
        "ours, no hints stored": trial(through_vfs, prefix=data.uploaded("plain", hints=False), sql=SCAN),
        "local file": trial(from_local_file, path=str(data.database("plain")), sql=SCAN),
    }
    compare("Cold scan, s3", trials, rounds, ["CBS", "download", "ours"])
    compare("Cold scan, azure", _on_azure(SCAN) | {"download": trials["download"]}, rounds, ["CBS", "download"])


def layouts(rounds: int) -> None:
    for title, name, sql in (
        ("Cold range of 1,000 keys through the index", "plain", INDEX_RANGE),
        ("Cold lookup, fragmented", "fragmented", lookup_sql("fragmented")),
        ("Cold scan, fragmented", "fragmented", SCAN),
        ("Cold three-table join, proj.db", "proj", PROJ_LOOKUP),
        ("Cold scan of a view, proj.db", "proj", PROJ_SCAN),
    ):
        compare(title, _contenders(name, sql), rounds, ["CBS", "download"])


def scale(rounds: int) -> None:
    for title, sql_for in (("Cold lookup by size", lookup_sql), ("Cold scan by size", lambda _: SCAN)):
        trials = {
            label: trial(unchecked, prefix=data.uploaded(name), sql=sql_for(name))
            for label, name in (("269 MB", "plain"), ("2.7 GB", "large"))
        }
        compare(title, trials, rounds, ["269 MB"])
    control("drop=large/")
    data.uploaded.cache_clear()


def unchecked(prefix: str, sql: str) -> Result:
    """For comparing different databases, whose answers differ."""
    return {key: value for key, value in through_vfs(prefix, sql).items() if key != "answer"}
