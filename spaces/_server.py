"""The HTTP side of the service."""

import asyncio
import logging
import math
import os
import resource
import socket
import traceback
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager, suppress
from typing import BinaryIO

import apsw
import uvicorn
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route
from starlette.types import Message, Receive, Scope, Send

import bcv
from bcv.spaces._limits import SQLITE_HEAP_BYTES, Limits
from bcv.spaces._refusals import Refusal
from bcv.spaces._site import Site, logger
from bcv.spaces._spaces import Spaces
from bcv.spaces._tokens import Verifier
from bcv.spaces._wire import encode_refusal, parse_call

_EXPORT_CHUNK_BYTES = 256 << 10
_SHUTDOWN_SECONDS = 300
_HEADERS = {
    "bad_token": {"www-authenticate": "Bearer"},
    "token_expired": {"www-authenticate": "Bearer"},
    "method_not_allowed": {"allow": "POST"},
    "request_too_slow": {"connection": "close"},
    "too_many_requests": {"retry-after": "1"},
}


def serve(
    container: bcv.Container | str | os.PathLike[str],
    keyfile: str | os.PathLike[str],
    *,
    address: str = "127.0.0.1",
    port: int = 8080,
    limits: Limits | None = None,
    staleness: float = 1,
    cache_dir: str | os.PathLike[str] | None = None,
    cache_size: int = 1 << 30,
    on_ready: Callable[[str], object] | None = None,
) -> None:
    """Serve until SIGTERM or Ctrl-C, and finish the requests under way. `on_ready` is given the server's URL.

    A read sees what other servers acknowledged more than `staleness` seconds before it. While this runs, SQLite's
    memory is limited in the whole process.
    """
    if not isinstance(staleness, int | float) or not 0 <= staleness < math.inf:
        raise bcv.InputError(f"staleness must be a number of seconds, 0 or more, not {staleness!r}")
    verifier, limits = Verifier(keyfile), limits or Limits()
    with ExitStack() as stack:
        box = container if isinstance(container, bcv.Container) else stack.enter_context(bcv.Container(container))
        listener = stack.enter_context(_listen(address, port))
        stack.enter_context(_process_limits())
        site = stack.enter_context(closing(Site(box, limits, cache_dir, cache_size)))
        spaces = stack.enter_context(closing(Spaces(site, staleness)))

        @asynccontextmanager
        async def lifespan(_app: Starlette) -> AsyncIterator[None]:
            closer = asyncio.create_task(spaces.close_idle_for_ever())
            if on_ready:
                on_ready(f"http://{f'[{address}]' if ':' in address else address}:{listener.getsockname()[1]}")
            yield
            closer.cancel()

        app = Starlette(
            routes=[Route("/invoke", _Invoke(spaces, verifier, limits), methods=["POST"])],
            exception_handlers={404: _wrong_route("not_found"), 405: _wrong_route("method_not_allowed")},
            lifespan=lifespan,
        )
        app.router.redirect_slashes = False
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level=logging.ERROR,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            ws="none",
            lifespan="on",
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        )
        uvicorn.Server(config).run([listener])


class _Invoke:
    def __init__(self, spaces: Spaces, verifier: Verifier, limits: Limits) -> None:
        self._spaces = spaces
        self._verifier = verifier
        self._limits = limits

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, is_streaming = Request(scope, receive), False
        try:
            bearer = self._verifier.bearer(request.headers.get("authorization", ""))
            call = parse_call(await self._body(request))
            grant = bearer.grant(call.space, call.db)
            if call.action == "export":
                async with self._spaces.export(call, grant) as file:
                    is_streaming = True
                    return await self._stream(file, scope, receive, send)
            response = Response(await self._spaces.run(call, grant), media_type="application/json")
        except ClientDisconnect:
            return
        except (Exception, asyncio.CancelledError) as error:
            if is_streaming:
                raise
            response = _refuse(_as_refusal(error))
        await response(scope, receive, send)

    async def _body(self, request: Request) -> bytes:
        most, seconds, body = self._limits.request_bytes, self._limits.wait_seconds, bytearray()
        if int(request.headers.get("content-length", 0)) <= most:
            try:
                async with asyncio.timeout(seconds):
                    while len(body) <= most:
                        message = await request.receive()
                        if message["type"] == "http.disconnect":
                            raise ClientDisconnect
                        body += message["body"]
                        if not message.get("more_body") and len(body) <= most:
                            return bytes(body)
            except TimeoutError:
                raise Refusal("request_too_slow", f"the request took more than {seconds:g} seconds to arrive") from None
        raise Refusal("request_too_large", f"the request exceeds {most} bytes")

    async def _stream(self, file: BinaryIO, scope: Scope, receive: Receive, send: Send) -> None:
        """A client that stops reading must not keep the file, and its space's turn to export, for ever."""
        response = StreamingResponse(
            iter(lambda: file.read(_EXPORT_CHUNK_BYTES), b""),
            headers={"content-length": str(os.fstat(file.fileno()).st_size)},
            media_type="application/vnd.sqlite3",
        )
        with suppress(TimeoutError):
            async with asyncio.timeout(None) as stall:

                async def send_in_time(message: Message) -> None:
                    stall.reschedule(asyncio.get_running_loop().time() + self._limits.wait_seconds)
                    await send(message)
                    if not stall.expired():
                        stall.reschedule(None)

                await response(scope, receive, send_in_time)


def _as_refusal(error: BaseException) -> Refusal:
    if isinstance(error, Refusal):
        return error
    if isinstance(error, asyncio.CancelledError):
        # The upload goes on in its thread, so uvicorn's own 500 would be a refusal of a write that then lands.
        return Refusal("outcome_unknown", "the server was stopped; a write may or may not take effect, as a whole")
    if isinstance(error, bcv.Error | apsw.Error | OSError | MemoryError):
        logger.warning("a request failed: %s", error)
        return Refusal("unavailable", "the server could not use its store or its disk; nothing was written")
    # Not its message, which nobody has checked for secrets.
    place = traceback.extract_tb(error.__traceback__)[-1]
    logger.error("unexpected %s at %s:%s", type(error).__name__, place.filename, place.lineno)
    return Refusal("internal_error", "the server met an unexpected error, and has logged it; nothing was written")


def _refuse(refusal: Refusal) -> Response:
    return Response(encode_refusal(refusal), refusal.status, _HEADERS.get(refusal.code), "application/json")


def _wrong_route(code: str) -> Callable[[Request, Exception], Response]:
    return lambda _request, _error: _refuse(Refusal(code, "the only route is POST /invoke"))


def _listen(address: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        listener = socket.create_server((address, port), family=family, backlog=2048)
    except (OSError, OverflowError) as error:
        raise bcv.InputError(f"cannot listen on {address}, port {port}: {error}") from None
    # Connections inherit it. Without it, each answer's body waits 40 ms for the acknowledgement of its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def _process_limits() -> Iterator[None]:
    # Each open database takes several descriptors, and the usual soft limit is 1,024.
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    soft = apsw.soft_heap_limit(SQLITE_HEAP_BYTES // 4)
    hard = apsw.hard_heap_limit(SQLITE_HEAP_BYTES)
    try:
        yield
    finally:
        apsw.hard_heap_limit(hard)
        apsw.soft_heap_limit(soft)
