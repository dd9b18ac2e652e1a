"""GET requests over kept-alive connections, with nothing but the standard library."""

import base64
import functools
import ssl
import threading
import urllib.request
from collections.abc import Mapping
from http.client import HTTPConnection, HTTPResponse, HTTPSConnection
from urllib.parse import SplitResult, unquote, urlsplit

from bcv._store import StoreConfig

_LONGEST_ERROR_BODY = 64 << 10


class Connections:
    def __init__(self, config: StoreConfig) -> None:
        self._timeout, self._limit = config.timeout, config.connections
        self._idle: list[tuple[tuple[str, str], HTTPConnection]] = []
        self._lock = threading.Lock()
        self._proxy = functools.lru_cache(64)(_find_proxy)

    def get(self, url: SplitResult, headers: Mapping[str, str]) -> tuple[HTTPResponse, bytes]:
        origin = url.scheme, url.netloc
        target = (url.path or "/") + (f"?{url.query}" if url.query else "")
        proxy = self._proxy(*origin)
        if proxy and url.scheme == "http":
            target, headers = f"http://{url.netloc}{target}", {**headers, **_proxy_headers(proxy)}
        while True:
            idle = self._take(origin)
            connection = idle or self._open(url, proxy)
            try:
                try:
                    connection.request("GET", target, headers=headers)
                    response = connection.getresponse()
                except (ConnectionError, ssl.SSLEOFError):
                    if not idle:
                        raise
                    # Servers close idle connections when they please.
                    connection.close()
                    continue
                with response:
                    data = response.read() if response.status in (200, 206) else response.read(_LONGEST_ERROR_BODY)
                    reusable = response.isclosed() and not response.will_close
            except BaseException:
                connection.close()
                raise
            if reusable:
                self._keep(origin, connection)
            else:
                connection.close()
            return response, data

    def close(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for _, connection in idle:
            connection.close()

    def _take(self, origin: tuple[str, str]) -> HTTPConnection | None:
        with self._lock:
            for position in reversed(range(len(self._idle))):
                if self._idle[position][0] == origin:
                    return self._idle.pop(position)[1]
        return None

    def _keep(self, origin: tuple[str, str], connection: HTTPConnection) -> None:
        with self._lock:
            self._idle.append((origin, connection))
            # Twice the limit: a host that redirects makes each request use two.
            if len(self._idle) > 2 * self._limit:
                self._idle.pop(0)[1].close()

    def _open(self, url: SplitResult, proxy: SplitResult | None) -> HTTPConnection:
        host, port = _host_and_port(proxy or url)
        if url.scheme == "http":
            return HTTPConnection(host, port, timeout=self._timeout)
        connection = HTTPSConnection(host, port, timeout=self._timeout, context=self._tls)
        if proxy:
            connection.set_tunnel(*_host_and_port(url), headers=_proxy_headers(proxy))
        return connection

    @functools.cached_property
    def _tls(self) -> ssl.SSLContext:
        return ssl.create_default_context()


def basic_auth(user: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()


def _host_and_port(url: SplitResult) -> tuple[str, int]:
    return url.hostname or "", url.port or (443 if url.scheme == "https" else 80)


def _find_proxy(scheme: str, host: str) -> SplitResult | None:
    proxy = urllib.request.getproxies().get(scheme)
    if not proxy or urllib.request.proxy_bypass(host):
        return None
    return urlsplit(proxy if "://" in proxy else f"http://{proxy}")


def _proxy_headers(proxy: SplitResult) -> dict[str, str]:
    if not proxy.username:
        return {}
    return {"Proxy-Authorization": basic_auth(unquote(proxy.username), unquote(proxy.password or ""))}
