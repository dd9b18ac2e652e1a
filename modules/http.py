"""A container that any web server or CDN serves as static files. Read-only."""

import hashlib
from collections.abc import Iterator
from http.client import HTTPResponse
from urllib.parse import SplitResult, quote, urljoin, urlsplit

from bcv._errors import ReadOnlyError, StoreError
from bcv._store import Entry, Expect, Reply, Store, StoreConfig, http_error
from bcv.modules._network import Clients, brief, service_url, token, translated
from bcv.modules._replies import Answer, decode_md5, get_reply
from bcv.modules._web import Connections, basic_auth

_MAX_REDIRECTS = 5
_ALREADY_QUOTED = "%/:?&=@+,;$!*'()[]"
_OUR_VERSION = "sha256-"

_clients = Clients(Connections)


class HTTPStore(Store):
    has_buckets = False

    def __init__(self, config: StoreConfig) -> None:
        super().__init__(config)
        self._base = service_url(config.container, "a web container's address", scheme="https")
        self._query = ""
        self._credentials: dict[str, str] = {}
        secret = config.secret
        if secret and secret.startswith("?"):
            self._query = secret.strip()[1:]
        elif config.user and secret is not None:
            self._credentials["Authorization"] = basic_auth(config.user, secret)
        elif secret:
            self._credentials["Authorization"] = f"Bearer {token(secret)}"
        self._share = _clients.share(config)
        self._connections = self._share.client

    def get(self, key: str, *, span: range | None = None, unless: str | None = None) -> Reply | None:
        wanted = {"User-Agent": "blockcachevfs"}
        if unless:
            wanted["Cache-Control"] = "no-cache"
            if not unless.startswith(_OUR_VERSION):
                wanted["If-None-Match"] = unless

        def fetch(byte_range: str | None) -> Answer:
            response, data = self._follow(key, {**wanted, "Range": byte_range} if byte_range else wanted)
            if response.status not in (200, 206, 304, 416):
                raise http_error(response.status, brief(response.reason))
            headers = {name.lower(): value for name, value in response.getheaders()}
            return Answer(response.status, headers, data, _version(headers, data), _md5(response.status, headers))

        with translated():
            return get_reply(fetch, span)

    def _follow(self, key: str, headers: dict[str, str]) -> tuple[HTTPResponse, bytes]:
        url = home = urlsplit(f"{self._base}/{quote(key)}")
        for _ in range(_MAX_REDIRECTS + 1):
            # Credentials go only to the server that they were given for.
            at_home = (url.scheme, url.netloc) == (home.scheme, home.netloc)
            query = url.query or (self._query if at_home else "")
            url = url._replace(path=quote(url.path, _ALREADY_QUOTED), query=quote(query, _ALREADY_QUOTED))
            response, data = self._connections.get(url, headers | self._credentials if at_home else headers)
            location = response.getheader("Location")
            if response.status not in (301, 302, 303, 307, 308) or not location:
                return response, data
            url = _redirected(url, location)
        raise StoreError(f"the server redirected more than {_MAX_REDIRECTS} times")

    def put(self, key: str, data: bytes, *, expect: str | Expect = Expect.ANYTHING) -> str:
        raise _read_only()

    def delete(self, key: str) -> None:
        raise _read_only()

    def list(self, prefix: str = "") -> Iterator[Entry]:
        raise _read_only()

    def create(self) -> None:
        raise _read_only()

    def destroy(self) -> None:
        raise _read_only()

    def url(self, key: str) -> str:
        return f"{self._base}/{key}"

    def close(self) -> None:
        self.__dict__.pop("_share", None)


def _read_only() -> ReadOnlyError:
    return ReadOnlyError("an http(s) container is read-only and cannot be listed; use the store behind it")


def _redirected(url: SplitResult, location: str) -> SplitResult:
    # http.client decodes headers as Latin-1, which this undoes.
    target = urlsplit(urljoin(url.geturl(), quote(location, _ALREADY_QUOTED + "#", "latin-1")))
    if target.scheme not in ("https", url.scheme) or not target.hostname or "@" in target.netloc:
        raise StoreError("the server redirected to an address that is malformed, or less secure than its own")
    return target


def _version(headers: dict[str, str], data: bytes) -> str:
    etag = headers.get("etag", "")
    if etag and not etag.startswith("W/"):
        return etag
    # Last-Modified alone would miss a second change within one second.
    digest = hashlib.sha256(data)
    if content_range := headers.get("content-range"):
        digest.update(f"{content_range.rpartition('/')[2]} {headers.get('last-modified')}".encode())
    return _OUR_VERSION + digest.hexdigest()


def _md5(status: int, headers: dict[str, str]) -> bytes | None:
    """A bucket that is served to the web passes on the checksum that it keeps."""
    return decode_md5(headers.get("x-amz-meta-bcv-md5") or (headers.get("content-md5") if status == 200 else None))
