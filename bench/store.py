"""An object store on loopback that keeps a cloud's pace: a fixed wait per request, and a rate per connection.

It speaks as much path-style S3 and Azure Blob as the benchmark needs, checks no signature and hashes nothing,
so that the two cores go to the client. `python -m bench.store` prints its port, and ends when its input does.
"""

import itertools
import json
import socket
import sys
import threading
import time
from collections import Counter
from email.utils import formatdate
from io import BufferedReader
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote
from xml.sax.saxutils import escape

AZURE_ACCOUNT = "devstoreaccount1"
LATENCY_SECONDS = 0.030
BYTES_PER_SECOND = 80e6


class Stored(NamedTuple):
    parts: list[bytes]
    size: int
    headers: dict[str, str]

    def slices(self, start: int, stop: int) -> list[memoryview]:
        views, at = [], 0
        for part in self.parts:
            if at < stop and at + len(part) > start:
                views.append(memoryview(part)[max(0, start - at) : stop - at])
            at += len(part)
        return views


class Request(NamedTuple):
    method: str
    path: str
    query: dict[str, str]
    headers: dict[str, str]
    body: bytes


Response = tuple[int, dict[str, str], list[memoryview]]


def text(body: str, status: int = 200, **headers: str) -> Response:
    return status, headers, [memoryview(body.encode())]


def refusal(status: int, code: str) -> Response:
    return text(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status, **{"x-ms-error-code": code})


class Store:
    def __init__(self) -> None:
        self.objects: dict[str, Stored] = {}
        self.uploads: dict[str, dict[int, bytes]] = {}
        self.counts: Counter[str] = Counter()
        self.is_slow = True
        self.serials = itertools.count(1)
        self.lock = threading.Lock()

    def serve(self, peer: socket.socket) -> None:
        peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with peer, peer.makefile("rb") as stream:
            try:
                while line := stream.readline():
                    self.exchange(peer, stream, line, time.monotonic())
            except ConnectionError:
                pass

    def exchange(self, peer: socket.socket, stream: BufferedReader, line: bytes, began: float) -> None:
        method, target, _ = line.decode().split()
        pairs = (header.decode().partition(":") for header in iter(stream.readline, b"\r\n"))
        headers = {name.lower(): value.strip() for name, _, value in itertools.takewhile(lambda p: p[0], pairs)}
        if "expect" in headers:
            peer.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        path, _, query = target.partition("?")
        body = stream.read(int(headers.get("content-length", 0)))
        request = Request(method, unquote(path), dict(parse_qsl(query, keep_blank_values=True)), headers, body)
        is_control = path.startswith("/-/")
        with self.lock:
            status, reply_headers, views = self.control(request) if is_control else self.answer(request)
            length = sum(map(len, views))
            views = [] if method == "HEAD" else views
            if not is_control:
                self.counts.update(requests=1, down=sum(map(len, views)), up=len(body))
        if self.is_slow and not is_control:
            transfer = (sum(map(len, views)) + len(body)) / BYTES_PER_SECOND
            time.sleep(max(0, began + LATENCY_SECONDS + transfer - time.monotonic()))
        lines = {**reply_headers, "Content-Length": length, "Date": formatdate(usegmt=True)}.items()
        peer.sendall(f"HTTP/1.1 {status} -\r\n{''.join(f'{k}: {v}{_CRLF}' for k, v in lines)}\r\n".encode())
        for view in views:
            peer.sendall(view)

    def control(self, request: Request) -> Response:
        counts = json.dumps(self.counts)
        self.counts.clear()
        if "slow" in request.query:
            self.is_slow = request.query["slow"] == "1"
        if "drop" in request.query:
            self.objects = {key: value for key, value in self.objects.items() if request.query["drop"] not in key}
        return text(counts)

    def answer(self, request: Request) -> Response:
        is_azure = request.path.startswith(f"/{AZURE_ACCOUNT}/")
        key = request.path.removeprefix(f"/{AZURE_ACCOUNT}").strip("/")
        created = 201 if is_azure else 200
        if "/" not in key:
            return self.listing(f"{key}/", request.query) if request.method == "GET" else (created, {}, [])
        if "uploads" in request.query or "uploadId" in request.query:
            return self.multipart(key, request)
        found = self.objects.get(key)
        if request.method == "PUT":
            wanted = request.headers.get("if-match")
            if (found and "if-none-match" in request.headers) or (
                wanted and wanted != (found and found.headers["ETag"])
            ):
                return refusal(412, "ConditionNotMet")
            echoed = {name: value for name, value in request.headers.items() if name == "x-amz-checksum-crc32"}
            return created, self.keep(key, [request.body], request.headers) | echoed, []
        if request.method == "DELETE":
            self.objects.pop(key, None)
            return 202 if is_azure else 204, {}, []
        return self.fetch(found, request.headers) if found else refusal(404, "NoSuchKey")

    def keep(self, key: str, parts: list[bytes], given: dict[str, str]) -> dict[str, str]:
        headers = {"ETag": f'"v{next(self.serials)}"', "Last-Modified": formatdate(usegmt=True)}
        kept = {name: value for name, value in given.items() if "-meta-" in name or name == "content-md5"}
        self.objects[key] = Stored(parts, sum(map(len, parts)), headers | kept)
        return headers

    def fetch(self, found: Stored, given: dict[str, str]) -> Response:
        if given.get("if-none-match") == found.headers["ETag"]:
            return 304, {}, []
        if not (wanted := given.get("x-ms-range") or given.get("range")):
            return 200, found.headers, found.slices(0, found.size)
        first, _, last = wanted.removeprefix("bytes=").partition("-")
        start, stop = int(first), min(found.size, int(last) + 1) if last else found.size
        if start >= found.size:
            return refusal(416, "InvalidRange")
        headers = {name: value for name, value in found.headers.items() if name != "content-md5"}
        return 206, headers | {"Content-Range": f"bytes {start}-{stop - 1}/{found.size}"}, found.slices(start, stop)

    def multipart(self, key: str, request: Request) -> Response:
        if "uploads" in request.query:
            self.uploads[key] = {}
            return text("<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>")
        if request.method == "PUT":
            self.uploads[key][int(request.query["partNumber"])] = request.body
            return 200, {"ETag": '"part"'}, []
        self.keep(key, [part for _, part in sorted(self.uploads.pop(key).items())], {})
        return text("<CompleteMultipartUploadResult><ETag>whole</ETag></CompleteMultipartUploadResult>")

    def listing(self, bucket: str, query: dict[str, str]) -> Response:
        keys = sorted(key for key in self.objects if key.startswith(bucket + query.get("prefix", "")))
        rows = "".join(
            f"<Contents><Key>{escape(key.removeprefix(bucket))}</Key><Size>{self.objects[key].size}</Size></Contents>"
            for key in keys
        )
        return text(f"<ListBucketResult><IsTruncated>false</IsTruncated>{rows}</ListBucketResult>")


_CRLF = "\r\n"


def main() -> None:
    store, listener = Store(), socket.create_server(("127.0.0.1", 0), backlog=512)

    def accept() -> None:
        while True:
            threading.Thread(target=store.serve, args=(listener.accept()[0],), daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    print(listener.getsockname()[1], flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
