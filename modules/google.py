"""Google Cloud Storage."""

import json
import os
import re
import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from bcv._errors import AuthError, ConflictError, Error, InputError, NotFoundError, UnavailableError
from bcv._store import Entry, Expect, Reply, Store, StoreConfig, http_error, import_extra
from bcv.modules._network import Clients, brief, bucket_name, flag, service_url, token, translated
from bcv.modules._replies import Answer, decode_md5, encode_md5, get_reply

_SERVICE = "https://storage.googleapis.com"
_SCOPE = "https://www.googleapis.com/auth/devstorage.read_write"
_LISTED_FIELDS = "items(name,size,updated),nextPageToken"


class GoogleStore(Store):
    """Gets and puts go straight through the SDK's authorised session.

    A `Blob` would hide the reply's headers, checksum each download, and split an upload of over 8 MiB.
    """

    parameters = frozenset({"emulator", "anonymous"})

    def __init__(self, config: StoreConfig) -> None:
        super().__init__(config)
        import_extra("google.cloud.storage", "google")
        with translated(_translate):
            self._share = _clients.share(config)
        self._service = self._share.client
        self._client = self._service.client
        self._once = {"retry": None, "timeout": config.timeout}

    def get(self, key: str, *, span: range | None = None, unless: str | None = None) -> Reply | None:
        path = f"download/storage/v1/b/{bucket_name(self.config)}/o/{quote(key, safe='')}?alt=media"
        if unless and unless.isdecimal():
            path += f"&ifGenerationNotMatch={unless}"

        def fetch(byte_range: str | None) -> Answer:
            status, headers, data = self._send("GET", path, {"Range": byte_range} if byte_range else {})
            # The hash is that of the stored bytes, which Google unpacks on the way if they are gzip.
            as_stored = headers.get("x-goog-stored-content-encoding") != "gzip"
            found = re.search(r"md5=([^\s,]+)", headers.get("x-goog-hash", "")) if as_stored else None
            md5 = decode_md5(found[1]) if found else None
            return Answer(status, headers, data, headers.get("x-goog-generation", ""), md5)

        with translated(_translate):
            return get_reply(fetch, span)

    def put(self, key: str, data: bytes, *, expect: str | Expect = Expect.ANYTHING) -> str:
        path = f"upload/storage/v1/b/{bucket_name(self.config)}/o?uploadType=multipart&name={quote(key, safe='')}"
        if expect is not Expect.ANYTHING:
            path += f"&ifGenerationMatch={quote(expect, safe='') if isinstance(expect, str) else 0}"
        boundary = secrets.token_hex(16)
        head = (
            f"--{boundary}\r\nContent-Type: application/json; charset=UTF-8\r\n\r\n"
            f"{json.dumps({'name': key, 'md5Hash': encode_md5(data)})}\r\n"
            f"--{boundary}\r\nContent-Type: application/octet-stream\r\n\r\n"
        )
        body = b"".join((head.encode(), data, f"\r\n--{boundary}--".encode()))
        with translated(_translate):
            _, _, reply = self._send("POST", path, {"Content-Type": f"multipart/related; boundary={boundary}"}, body)
            return str(json.loads(reply)["generation"])

    def _send(
        self, method: str, path: str, headers: dict[str, str], body: bytes | None = None
    ) -> tuple[int, dict[str, str], bytes]:
        from bcv.modules._pooled import read_body

        response = self._service.session.request(
            method,
            f"{self._service.endpoint}/{path}",
            data=body,
            headers={"Accept-Encoding": "identity", **headers},
            timeout=self.config.timeout,
            stream=True,
            allow_redirects=False,
        )
        status, (headers, data) = response.status_code, read_body(response)
        if status == 409:
            # "Edited during the operation": the write overlapped another, and has not yet won or lost.
            raise UnavailableError(str(_refusal(status, data)), status=status)
        if status not in ((200, 206, 304, 416) if method == "GET" else (200, 201)):
            raise _refusal(status, data)
        return status, headers, data

    def delete(self, key: str) -> None:
        with suppress(NotFoundError), translated(_translate):
            self._bucket().delete_blob(key, **self._once)

    def list(self, prefix: str = "") -> Iterator[Entry]:
        with translated(_translate):
            for blob in self._bucket().list_blobs(prefix=prefix, fields=_LISTED_FIELDS, **self._once):
                yield Entry(blob.name, blob.size or 0, blob.updated)

    def create(self) -> None:
        # Look first: only a new bucket needs a project, and a 409 may mean that the name is a stranger's.
        with suppress(NotFoundError), translated(_translate):
            next(iter(self._bucket().list_blobs(max_results=1, **self._once)), None)
            return
        from google.api_core.exceptions import Conflict

        with translated(_translate), suppress(Conflict):
            self._client.create_bucket(self._bucket(), project=self._project("create a bucket"), **self._once)

    def destroy(self) -> None:
        with translated(_translate):
            self._bucket().delete(**self._once)

    def containers(self) -> Sequence[str]:
        with translated(_translate):
            buckets = self._client.list_buckets(project=self._project("list buckets"), **self._once)
            return sorted(bucket.name for bucket in buckets)

    def url(self, key: str) -> str:
        endpoint = self._service.endpoint
        return f"{'gs:/' if endpoint == _SERVICE else endpoint}/{self.config.container}/{key}"

    def close(self) -> None:
        self.__dict__.pop("_share", None)

    def _bucket(self) -> Any:
        return self._client.bucket(bucket_name(self.config))

    def _project(self, purpose: str) -> str:
        if not self._service.project:
            raise InputError(f"to {purpose}, give the Google project's id as the user or in GOOGLE_CLOUD_PROJECT")
        return self._service.project


class _Service:
    def __init__(self, config: StoreConfig) -> None:
        from google.auth.transport.requests import AuthorizedSession

        from bcv.modules._pooled import prepare_session

        emulator = config.params.get("emulator", os.environ.get("STORAGE_EMULATOR_HOST") or None)
        self.endpoint = _SERVICE if emulator is None else service_url(emulator, "emulator", scheme="http")
        anonymous = flag(config, "anonymous") or (emulator is not None and not config.secret)
        credentials, project = _credentials(config, anonymous=anonymous)
        self.project: str | None = config.user or os.environ.get("GOOGLE_CLOUD_PROJECT") or project
        if emulator is not None:
            self.project = self.project or "emulator"
        session_class: Any = AuthorizedSession
        # A token that we were handed cannot be renewed here. Its 401 must reach the shared layer.
        self.session = session_class(credentials, max_refresh_attempts=0 if anonymous or config.secret else 1)
        prepare_session(self.session, self.endpoint, config)
        self.client = import_extra("google.cloud.storage", "google").Client(
            project=None, credentials=credentials, _http=self.session, client_options={"api_endpoint": self.endpoint}
        )
        # For its tracing, the client would fetch the bucket's metadata on a thread of its own.
        self.client._bucket_metadata_cache = None

    def close(self) -> None:
        self.session.close()


_clients = Clients(_Service)


def _credentials(config: StoreConfig, *, anonymous: bool) -> tuple[Any, str | None]:
    """The credentials, and the project that comes with them."""
    if anonymous:
        return import_extra("google.auth.credentials", "google").AnonymousCredentials(), None
    if config.secret:
        return import_extra("google.oauth2.credentials", "google").Credentials(token(config.secret)), None
    credentials, project = import_extra("google.auth", "google").default(scopes=[_SCOPE])
    return credentials, project


def _translate(error: Exception) -> Error | None:
    from google.api_core.exceptions import GoogleAPICallError
    from google.auth import exceptions

    if isinstance(error, GoogleAPICallError) and error.response is not None:
        return _refusal(error.response.status_code, error.response.content)
    if isinstance(error, exceptions.DefaultCredentialsError):
        return AuthError(
            "no usable Google credentials were found; give an access token as the auth, "
            "set GOOGLE_APPLICATION_CREDENTIALS, or add anonymous=1"
        )
    if isinstance(error, exceptions.RefreshError):
        kind = UnavailableError if error.retryable else AuthError
        return kind(f"Google's credentials could not be renewed: {brief(str(error.args[0]))}")
    if isinstance(error, json.JSONDecodeError):
        return UnavailableError("the reply was cut short or garbled")
    return None


def _refusal(status: int, body: bytes) -> Error:
    if status == 412:
        return ConflictError("the object was written by someone else")
    try:
        detail = str(json.loads(body)["error"]["message"])
    except (ValueError, LookupError, TypeError):
        detail = re.sub(r"<[^>]*>", " ", body[:1000].decode(errors="replace"))
    if status == 400 and "MD5 hash" in detail:
        return UnavailableError(f"HTTP {status} {brief(detail)}", status=status)
    return http_error(status, brief(detail))
