"""An HTTP proxy on loopback that records requests and spoils the ones it is told to.

    proxy = fault_proxy(s3_server)       # then use proxy.address in place of the server's
    proxy.inject(refuse(503), method="GET", path="manifest.bcv", times=2)

A fault is a function of an `Exchange`. It may call `forward`, and it answers or leaves the client hanging up.
"""

import http.client
import math
import sys
import threading
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


@dataclass
class Seen:
    method: str
    path: str
    headers: Message
    client_port: int
    size: int


@dataclass
class Answer:
    status: int
    body: bytes = b""
    headers: dict = field(default_factory=dict)
    """Names are in lower case."""


class _Server(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


@contextmanager
def serving(handler, tls=None):
    """Run an `http.server` handler on loopback. The server that is yielded has an `address`, as `host:port`."""
    with _Server(("127.0.0.1", 0), handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.address = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class Exchange(BaseHTTPRequestHandler):
    """One request: `command`, `path`, `headers` and `body`, which a fault may change before it forwards them."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self):
        with closing(http.client.HTTPConnection(self.proxy.upstream, timeout=60)) as upstream:
            # The Host header stays, since signatures cover it.
            upstream.request(self.command, self.path, self.body or None, dict(self.headers))
            reply = upstream.getresponse()
            return Answer(reply.status, reply.read(), {name.lower(): value for name, value in reply.getheaders()})

    def answer(self, answer, *, only=None, length=True):
        """Send the answer, or `only` its first bytes. Without a length it ends when the connection does."""
        self.send_response_only(answer.status)
        for name, value in answer.headers.items():
            if name not in ("connection", "keep-alive", "transfer-encoding", "content-length"):
                self.send_header(name, value)
        if length:
            self.send_header("content-length", str(len(answer.body)))
        self.end_headers()
        self.wfile.write(answer.body[:only])
        self.close_connection = only is not None or not length

    def hang(self):
        self.proxy.closed.wait()

    def serve(self):
        self.proxy = self.server.proxy
        size = int(self.headers.get("Content-Length", 0))
        self.close_connection = True
        self.body = self.rfile.read(size)
        if len(self.body) == size:
            self.proxy.choose(Seen(self.command, self.path, self.headers, self.client_address[1], size))(self)

    do_GET = do_PUT = do_POST = do_DELETE = serve

    def log_message(self, *_):
        pass


class FaultProxy:
    def __init__(self, upstream):
        self.upstream = upstream
        self.requests = []
        self.closed = threading.Event()
        self._rules = []
        self._lock = threading.Lock()
        self._stack = ExitStack()
        server = self._stack.enter_context(serving(Exchange))
        server.proxy, self.address = self, server.address

    def inject(self, fault, *, method=None, path="", when=None, times=1):
        """Apply `fault` to the next `times` requests (None: all) whose path holds `path` and that `when` accepts.

        The method "PUT" also stands for POST, with which Google uploads.
        """

        def matches(seen):
            same_method = method in (None, seen.method) or (method, seen.method) == ("PUT", "POST")
            return same_method and path in seen.path and (when is None or when(seen))

        with self._lock:
            self._rules.append({"matches": matches, "fault": fault, "left": math.inf if times is None else times})

    def heal(self):
        """Forget the faults and the requests seen so far."""
        with self._lock:
            self._rules.clear()
            self.requests.clear()

    def choose(self, seen):
        with self._lock:
            self.requests.append(seen)
            for rule in self._rules:
                if rule["left"] and rule["matches"](seen):
                    rule["left"] -= 1
                    return rule["fault"]
        return relay

    def close(self):
        self.closed.set()
        self._stack.close()


@pytest.fixture
def fault_proxy():
    """A function that puts a `FaultProxy` in front of the server at `host:port`."""
    with ExitStack() as stack:
        yield lambda upstream: stack.enter_context(closing(FaultProxy(upstream)))


def relay(exchange):
    exchange.answer(exchange.forward())


def refuse(status, code="Injected", message="injected fault"):
    body = f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()
    headers = {"content-type": "application/xml", "x-ms-error-code": code}
    return lambda exchange: exchange.answer(Answer(status, body, headers))


def drop(exchange):
    """Hang up before the server has seen the request."""


def lose_reply(exchange):
    exchange.forward()


def stall(exchange):
    exchange.hang()


def cut_short(exchange):
    answer = exchange.forward()
    exchange.answer(answer, only=len(answer.body) // 2)


def stall_halfway(exchange):
    cut_short(exchange)
    exchange.hang()


def omit_length(exchange):
    exchange.answer(exchange.forward(), length=False)


def cut_short_without_length(exchange):
    answer = exchange.forward()
    exchange.answer(answer, only=len(answer.body) // 2, length=False)


def flip_byte(exchange):
    answer = exchange.forward()
    answer.body = answer.body[:-1] + bytes([answer.body[-1] ^ 1])
    exchange.answer(answer)


def ignore_headers(*names):
    """A server that does not know these headers. Azurite checks signatures, so use a SAS with it."""

    def fault(exchange):
        for name in names:
            del exchange.headers[name]
        relay(exchange)

    return fault


ignore_range = ignore_headers("Range", "x-ms-range")
