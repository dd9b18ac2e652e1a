"""Azure Blob Storage."""

import base64
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any
from urllib.parse import quote, urlsplit

from bcv._errors import AuthError, ConflictError, Error, InputError, NotFoundError, UnavailableError
from bcv._store import Entry, Expect, Reply, Store, StoreConfig, http_error, import_extra
from bcv.modules._network import Clients, brief, bucket_name, flag, service_url, token, translated
from bcv.modules._replies import Answer, decode_md5, encode_md5, get_reply

# The SDK's default is its newest, which Azurite and some regions refuse for months.
_API_VERSION = "2025-01-05"
_LARGEST_SINGLE_PUT = 5000 << 20
_EMULATOR_ACCOUNT = "devstoreaccount1"


class AzureStore(Store):
    parameters = frozenset({"emulator", "sas", "customuri", "anonymous"})

    def __init__(self, config: StoreConfig) -> None:
        super().__init__(config)
        import_extra("azure.storage.blob", "azure")
        if flag(config, "customuri"):
            config = _split_custom_uri(config)
        self._place = config
        with translated(_translate):
            self._share = _clients.share(config)
        self._service = self._share.client.client
        self._base = f"{self._service.url.partition('?')[0].rstrip('/')}/{config.container}".rstrip("/")

    def get(self, key: str, *, span: range | None = None, unless: str | None = None) -> Reply | None:
        from azure.core.pipeline.transport import HttpRequest

        from bcv.modules._pooled import read_body

        if self._place.container or not flag(self.config, "customuri"):
            bucket_name(self._place)
        url = f"{self._base}/{quote(key)}{''.join(self._service.url.partition('?')[1:])}"

        def fetch(byte_range: str | None) -> Answer:
            wanted = {"x-ms-version": _API_VERSION, "x-ms-range": byte_range, "If-None-Match": unless}
            request = HttpRequest("GET", url, headers={name: value for name, value in wanted.items() if value})
            # Straight through the SDK's pipeline: download_blob splits, repeats and copies a download.
            response = self._service._pipeline.run(request, stream=True).http_response
            status, (headers, data) = response.status_code, read_body(response.internal_response)
            if status not in (200, 206, 304, 416):
                raise _refusal(status, headers.get("x-ms-error-code", ""), response.reason or "")
            md5 = headers.get("content-md5" if status == 200 else "x-ms-blob-content-md5")
            return Answer(status, headers, data, headers.get("etag", ""), decode_md5(md5))

        with translated(_translate):
            return get_reply(fetch, span)

    def put(self, key: str, data: bytes, *, expect: str | Expect = Expect.ANYTHING) -> str:
        from azure.core import MatchConditions

        options: dict[str, Any] = {"overwrite": expect is not Expect.NOTHING}
        if isinstance(expect, str):
            options |= {"etag": expect, "match_condition": MatchConditions.IfNotModified}
        try:
            with translated(_translate):
                return str(
                    self._blob(key).upload_blob(data, headers={"Content-MD5": encode_md5(data)}, **options)["etag"]
                )
        except NotFoundError as error:
            if isinstance(expect, str) and "BlobNotFound" in str(error):
                raise ConflictError("the object no longer exists") from None
            raise

    def delete(self, key: str) -> None:
        with suppress(NotFoundError), translated(_translate):
            self._blob(key).delete_blob()

    def list(self, prefix: str = "") -> Iterator[Entry]:
        with translated(_translate):
            container = self._service.get_container_client(bucket_name(self._place))
            for blob in container.list_blobs(name_starts_with=prefix or None, results_per_page=1000):
                yield Entry(blob.name, blob.size, blob.last_modified)

    def create(self) -> None:
        with suppress(ConflictError), translated(_translate):
            self._service.create_container(bucket_name(self._place))

    def destroy(self) -> None:
        with translated(_translate):
            self._service.delete_container(bucket_name(self._place))

    def containers(self) -> Sequence[str]:
        with translated(_translate):
            return sorted(container.name for container in self._service.list_containers())

    def url(self, key: str) -> str:
        return f"{self._base}/{key}"

    def close(self) -> None:
        self.__dict__.pop("_share", None)

    def _blob(self, key: str) -> Any:
        return self._service.get_blob_client(bucket_name(self._place), key)


def _split_custom_uri(config: StoreConfig) -> StoreConfig:
    """With no container named, the URI's last part is the container."""
    if not flag(config, "sas") or "emulator" in config.params:
        raise InputError("customuri=1 needs sas=1, and cannot be combined with emulator")
    base, container = service_url(config.user, "with customuri=1, the user", scheme="https"), config.container
    if not container and urlsplit(base).path:
        base, _, container = base.rpartition("/")
    return replace(config, user=base, container=container)


class _Service:
    """The SDK's client on a pool of our own, which can be emptied while a request is still under way."""

    def __init__(self, config: StoreConfig) -> None:
        import requests

        from bcv.modules._pooled import prepare_session

        self._session = requests.Session()
        self.client = _connect(
            config,
            api_version=_API_VERSION,
            retry_total=0,
            permit_redirects=False,
            connection_timeout=config.timeout,
            read_timeout=config.timeout,
            max_single_put_size=_LARGEST_SINGLE_PUT,
            session=self._session,
            session_owner=False,
            # None defers to the session, which knows of REQUESTS_CA_BUNDLE.
            connection_verify=None,
        )
        prepare_session(self._session, self.client.url, config)

    def close(self) -> None:
        self._session.close()


_clients = Clients(_Service)


def _connect(config: StoreConfig, **options: Any) -> Any:
    from azure.storage.blob import BlobServiceClient

    emulator = config.params.get("emulator")
    if flag(config, "customuri"):
        return BlobServiceClient(config.user, _credential(config, ""), **options)
    settings = os.environ.get("AZURE_STORAGE_CONNECTION_STRING", "")
    names_account = not config.user or f"accountname={config.user};" in f"{settings.lower()};"
    if settings and names_account and emulator is None and not config.secret and not flag(config, "anonymous"):
        try:
            return BlobServiceClient.from_connection_string(settings, **options)
        except ValueError:
            raise InputError("AZURE_STORAGE_CONNECTION_STRING is malformed") from None
    account = config.user or _setting("ACCOUNT", "ACCOUNT_NAME") or (_EMULATOR_ACCOUNT if emulator else "")
    if not re.fullmatch(r"[A-Za-z0-9-]+", account):
        raise InputError("name the Azure storage account (letters and digits) as the user or in AZURE_STORAGE_ACCOUNT")
    url = f"https://{account}.blob.core.windows.net"
    if emulator is not None:
        url = f"{service_url(emulator, 'emulator', scheme='http')}/{account}"
    return BlobServiceClient(url, _credential(config, account), **options)


def _credential(config: StoreConfig, account: str) -> Any:
    from azure.core.credentials import AzureNamedKeyCredential, AzureSasCredential

    if flag(config, "anonymous"):
        return None
    key, sas = (None, config.secret) if flag(config, "sas") else (config.secret, None)
    # Secrets in the environment belong to the account that it names.
    if not config.secret and (not account or _setting("ACCOUNT", "ACCOUNT_NAME") in ("", account)):
        key, sas = None if flag(config, "sas") else _setting("KEY", "ACCOUNT_KEY"), _setting("SAS_TOKEN")
    if key:
        try:
            base64.b64decode(key := token(key), validate=True)
        except ValueError:
            raise AuthError("the Azure account key is not base64; for a SAS token, add sas=1") from None
        return AzureNamedKeyCredential(account, key)
    if sas:
        return AzureSasCredential(token(sas).lstrip("?"))
    if flag(config, "sas") or "emulator" in config.params:
        raise AuthError(f"give the Azure {'SAS token' if flag(config, 'sas') else 'account key'} as the auth")
    return import_extra("azure.identity", "azure").DefaultAzureCredential()


def _setting(*names: str) -> str:
    return next(filter(None, (os.environ.get(f"AZURE_STORAGE_{name}") for name in names)), "")


def _translate(error: Exception) -> Error | None:
    from azure.core import exceptions

    if not isinstance(error, exceptions.HttpResponseError):
        return None
    if error.response is None:
        return AuthError(brief(str(error))) if isinstance(error, exceptions.ClientAuthenticationError) else None
    if (status := error.status_code or 0) < 300:
        return UnavailableError("the reply was cut short or garbled")
    # From the header: the exception's own code is sometimes text and sometimes an enum.
    return _refusal(status, getattr(error.response, "headers", {}).get("x-ms-error-code", ""), error.reason or "")


def _refusal(status: int, code: str, reason: str) -> Error:
    detail = brief(f"{code}: {reason}".strip(": "))
    if code in ("ConditionNotMet", "BlobAlreadyExists", "ContainerAlreadyExists") or (status == 412 and not code):
        return ConflictError("the object was written by someone else")
    if code == "Md5Mismatch":
        return UnavailableError(f"HTTP {status} {detail}", status=status)
    if code == "PublicAccessNotPermitted":
        return AuthError(f"HTTP {status} {detail}", status=status)
    return http_error(status, detail)
