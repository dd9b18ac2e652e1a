"""The spaces service: warm queries beside a bare Starlette handler, and its memory with many spaces."""

import asyncio
import json
import re
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import apsw

import bcv.spaces
from bench.harness import anonymous_megabytes, at_full_speed, control, print_table, scratch, url

_ROWS = 10_000
_SECONDS = 1
_FILL = [
    "CREATE TABLE note(id INTEGER PRIMARY KEY, text)",
    "WITH n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT {rows}) INSERT INTO note SELECT i, 'note ' || i FROM n",
]
_QUERY = "SELECT id, text FROM note WHERE id = ?"


def spaces(rounds: int) -> None:
    with scratch() as folder:
        key = Path(folder, "key")
        bcv.spaces.create_key(key)
        command = ["bcv.cli", "spaces", "serve", "-keyfile", str(key), "-port", "0", "-cachedir", folder, "-container"]
        with _server(*command, url("spaces-warm")) as (port, _), _server("bench.spaces", f"{folder}/bare.db") as bare:
            _warm_queries(key, port, bare[0], rounds)
        rows = []
        # Fewer on S3, where the SDK takes a minute of CPU time to create a thousand.
        for store, container, count in (("folder", f"{folder}/store", 1000), ("S3", url("spaces-many"), 150)):
            with _server(*command, container) as (port, pid), at_full_speed():
                rows += [[store, str(count), *row] for row in _many_spaces(key, port, pid, count)]
        columns = ["store", "spaces", "", "seconds", "MB", "peak resident MB", "descriptors"]
        print_table("Many spaces, with the store at full speed", columns, rows)


def _warm_queries(key: Path, port: int, bare_port: int, rounds: int) -> None:
    def queries(**limits: Any) -> list[bytes]:
        token = bcv.spaces.issue_token(key, space="warm", db="main", ability="read", expires=3600, **limits)
        return [_request(token, "warm", action="query", sql=_QUERY, params=[id_]) for id_ in range(1, _ROWS, 20)]

    writer = bcv.spaces.issue_token(key, space="warm", db="main", ability="write")
    fill = [sql.format(rows=_ROWS) for sql in _FILL]
    asyncio.run(_send(port, [_request(writer, "warm", action="batch", statements=fill)], 1))
    trials = {
        "bare Starlette": (bare_port, queries()),
        "spaces": (port, queries()),
        "spaces, with table and column limits": (port, queries(tables=["note"], columns=["id", "text"])),
    }
    if len({tuple(asyncio.run(_send(*trial, 1))) for trial in trials.values()}) > 1:
        sys.exit("the servers' answers differ")
    rows = []
    for clients in (1, 16):
        runs = [{name: _rate(*trial, clients) for name, trial in trials.items()} for _ in range(rounds)]
        for name in trials:
            ratio = statistics.median(run[name] / run["bare Starlette"] for run in runs)
            rows.append([name, str(clients), f"{statistics.median(run[name] for run in runs):.0f}", f"{ratio:.2f}"])
    print_table(f"Warm point queries (median of {rounds})", ["", "clients", "a second", "÷ bare"], rows)

    insert = _request(writer, "warm", action="execute", sql="INSERT INTO note(text) VALUES('new')")
    rows = []
    for clients in (1, 64):
        control()
        began, count = time.perf_counter(), 10 * clients
        asyncio.run(_send(port, [insert] * count, clients))
        rate, requests = count / (time.perf_counter() - began), control()["requests"] / count
        rows.append([str(clients), f"{rate:.0f}", f"{requests:.2f}"])
    print_table("Writes to one database", ["clients", "a second", "store requests each"], rows)


def _many_spaces(key: Path, port: int, pid: int, count: int) -> list[list[str]]:
    names = [f"tenant-{number}" for number in range(count)]
    tokens = {name: bcv.spaces.issue_token(key, space=name, db="main", ability="write") for name in names}
    steps: dict[str, dict[str, Any]] = {
        "created": {"action": "batch", "statements": [sql.format(rows=100) for sql in _FILL]},
        "queried": {"action": "query", "sql": _QUERY, "params": [1]},
    }
    rows = []
    for step, fields in steps.items():
        began = time.perf_counter()
        asyncio.run(_send(port, [_request(token, name, **fields) for name, token in tokens.items()], 16))
        seconds = time.perf_counter() - began
        peak = int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
        descriptors = len(list(Path(f"/proc/{pid}/fd").iterdir()))
        rows.append([step, f"{seconds:.1f}", f"{anonymous_megabytes(pid):.0f}", f"{peak:.0f}", str(descriptors)])
    return rows


@contextmanager
def _server(*arguments: str) -> Iterator[tuple[int, int]]:
    """Yields its port and process id."""
    with subprocess.Popen([sys.executable, "-m", *arguments], stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout
            yield int(process.stdout.readline().rpartition(b":")[2]), process.pid
        finally:
            process.terminate()


def _request(token: str, space: str, **fields: Any) -> bytes:
    body = json.dumps({"space": space, "db": "main", **fields})
    headers = f"Host: 127.0.0.1\r\nAuthorization: Bearer {token}\r\nContent-Length: {len(body)}"
    return f"POST /invoke HTTP/1.1\r\n{headers}\r\n\r\n{body}".encode()


def _rate(port: int, requests: list[bytes], clients: int) -> float:
    began, count = time.perf_counter(), 0
    while time.perf_counter() - began < _SECONDS:
        count += len(asyncio.run(_send(port, requests, clients)))
    return count / (time.perf_counter() - began)


async def _send(port: int, requests: list[bytes], clients: int) -> list[bytes]:
    """On bare sockets, because a client library would cost more than either server."""
    waiting, answers = iter(requests), []

    async def client() -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with closing(writer):
            for request in waiting:
                writer.write(request)
                head = await reader.readuntil(b"\r\n\r\n")
                body = await reader.readexactly(int(re.findall(rb"content-length: (\d+)", head)[0]))
                if not head.startswith(b"HTTP/1.1 200"):
                    raise RuntimeError(body)
                answers.append(body)

    await asyncio.gather(*(client() for _ in range(clients)))
    return answers


def _serve_bare(path: str) -> None:
    """The least that answers the same request: no token, no limits, and SQLite called on the event loop."""
    import uvicorn
    from starlette.applications import Starlette
    from starlette.requests import Request
    from starlette.responses import JSONResponse
    from starlette.routing import Route

    db = apsw.Connection(path)
    db.execute(";".join(_FILL).format(rows=_ROWS))

    async def invoke(request: Request) -> JSONResponse:
        fields = await request.json()
        cursor = db.execute(fields["sql"], fields["params"])
        return JSONResponse({"columns": [name for name, _ in cursor.get_description()], "rows": cursor.fetchall()})

    listener = socket.create_server(("127.0.0.1", 0))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    print(listener.getsockname()[1], flush=True)
    app = Starlette(routes=[Route("/invoke", invoke, methods=["POST"])])
    config = uvicorn.Config(app, log_level="error", access_log=False, proxy_headers=False, server_header=False)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    _serve_bare(sys.argv[1])
