"""Amazon S3, and the services that imitate it."""

import functools
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from bcv._errors import (
    AuthError,
    ConflictError,
    Error,
    InputError,
    NotFoundError,
    StalledError,
    StoreError,
    UnavailableError,
)
from bcv._store import Entry, Expect, Reply, Store, StoreConfig, http_error, import_extra
from bcv.modules._network import Clients, brief, bucket_name, flag, hide_secrets_in_logs, service_url, token, translated
from bcv.modules._replies import Answer, decode_crc32, decode_md5, encode_crc32, encode_md5, get_reply, http_time

_MD5_METADATA, _CRC32_METADATA = "bcv-md5", "bcv-crc32"
# From this size on, an MD5 costs more than the rest of the request.
_CRC32_FROM_BYTES = 256 << 10
_REFUSED_CREDENTIALS = ("ExpiredToken", "InvalidToken", "TokenRefreshRequired")
# A conditional write that merely overlapped another is resent: it has not yet won or lost.
_PASSING_FAULTS = (
    "ConditionalRequestConflict",
    "OperationAborted",
    "BadDigest",
    "IncompleteBody",
    "XAmzContentChecksumMismatch",
)

_wants_bare_etags: dict[tuple[str, str], bool] = {}
"""By endpoint and bucket, once a compare-and-swap has succeeded there."""
_checks_crc32: dict[tuple[str, str], bool] = {}
"""By endpoint and bucket, once the server has answered an upload that carried one."""


class S3Store(Store):
    parameters = frozenset({"endpoint", "region", "profile", "addressing", "anonymous"})

    def __init__(self, config: StoreConfig) -> None:
        super().__init__(config)
        import_extra("boto3", "s3")
        with translated(_translate):
            self._share = _clients.share(config)
        self._client = self._share.client
        self._endpoint: str = self._client.meta.endpoint_url
        self._is_amazon = bool(re.search(r"\.amazonaws\.com(\.cn)?$", urlsplit(self._endpoint).hostname or ""))
        self.honours_conditions = self._is_amazon
        self._place = self._endpoint, config.container

    def get(self, key: str, *, span: range | None = None, unless: str | None = None) -> Reply | None:
        def fetch(byte_range: str | None) -> Answer:
            options = {name: value for name, value in (("Range", byte_range), ("IfNoneMatch", unless)) if value}
            try:
                result = self._client.get_object(Bucket=bucket_name(self.config), Key=key, **options)
            except self._client.exceptions.ClientError as error:
                if _status(error) in (304, 416):
                    return Answer(_status(error), {})
                raise
            reply = result["ResponseMetadata"]
            headers, data = reply["HTTPHeaders"], result["Body"].read()
            crc32 = decode_crc32(headers.get(f"x-amz-meta-{_CRC32_METADATA}"))
            return Answer(reply["HTTPStatusCode"], headers, data, headers.get("etag", ""), self._md5(headers), crc32)

        with translated(_translate):
            return get_reply(fetch, span)

    def _md5(self, headers: dict[str, str]) -> bytes | None:
        if ours := decode_md5(headers.get(f"x-amz-meta-{_MD5_METADATA}")):
            return ours
        # An ETag can look like an MD5 and not be one: under KMS, in a directory bucket, or on another make of server.
        plain = headers.get("x-amz-server-side-encryption", "AES256") == "AES256"
        if self._is_amazon and plain and not self.config.container.endswith(("--x-s3", "--xa-s3", "--op-s3")):
            found = re.fullmatch(r'"([0-9a-f]{32})"', headers.get("etag", ""))
            return bytes.fromhex(found[1]) if found else None
        return None

    def put(self, key: str, data: bytes, *, expect: str | Expect = Expect.ANYTHING) -> str:
        if not isinstance(expect, str):
            return self._put(key, data, IfNoneMatch="*") if expect is Expect.NOTHING else self._put_anyway(key, data)
        bare = False if self._is_amazon else _wants_bare_etags.get(self._place)
        try:
            version = self._put(key, data, IfMatch=expect.strip('"') if bare else expect)
        except ConflictError:
            # Some Ceph servers match only an ETag without quotes. The shared layer's test of conditional
            # writes comes first, so it settles the form and then proves that a stale one fails.
            if bare is not None:
                raise
            version, bare = self._put(key, data, IfMatch=expect.strip('"')), True
        _wants_bare_etags.setdefault(self._place, bool(bare))
        return version

    def _put_anyway(self, key: str, data: bytes) -> str:
        """Every make of server checks an MD5. A CRC-32 takes a third of the time, where it is known to be checked."""
        checks_crc32 = self._is_amazon or _checks_crc32.get(self._place)
        if checks_crc32 and len(data) >= _CRC32_FROM_BYTES:
            crc32 = encode_crc32(data)
            return self._send(key, data, ChecksumCRC32=crc32, Metadata={_CRC32_METADATA: crc32})[0]
        if checks_crc32 is None and len(data) < _CRC32_FROM_BYTES:
            crc32 = encode_crc32(data)
            try:
                version, echoed = self._send(key, data, ChecksumCRC32=crc32, **_with_md5(data))
            except StoreError as error:
                if isinstance(error, UnavailableError | AuthError) or error.status not in (400, 501):
                    raise
                _checks_crc32[self._place] = False
            else:
                _checks_crc32[self._place] = echoed == crc32
                return version
        return self._put(key, data)

    def _put(self, key: str, data: bytes, **condition: str) -> str:
        return self._send(key, data, **_with_md5(data), **condition)[0]

    def _send(self, key: str, data: bytes, **options: Any) -> tuple[str, str | None]:
        """The new version, and the CRC-32 that the server says it has checked."""
        with translated(_translate_swap if "IfMatch" in options else _translate):
            # Sent in pieces, each with its own timeout, so that a slow upload does not pass for a stall.
            result = self._client.put_object(Bucket=bucket_name(self.config), Key=key, Body=io.BytesIO(data), **options)
            return str(result["ETag"]), result.get("ChecksumCRC32")

    def delete(self, key: str) -> None:
        with suppress(NotFoundError), translated(_translate):
            self._client.delete_object(Bucket=bucket_name(self.config), Key=key)

    def list(self, prefix: str = "") -> Iterator[Entry]:
        with translated(_translate):
            pages = self._client.get_paginator("list_objects_v2")
            for page in pages.paginate(Bucket=bucket_name(self.config), Prefix=prefix):
                # botocore reads any page of markup as an empty listing, and stops quietly when it gets no token.
                if page.get("IsTruncated", True) and not page.get("NextContinuationToken"):
                    raise StoreError("the reply is not a complete ListObjectsV2 listing; is this an S3 endpoint?")
                for item in page.get("Contents", ()):
                    yield Entry(item["Key"], item["Size"], item.get("LastModified"))

    def create(self) -> None:
        bucket, region = bucket_name(self.config), self._client.meta.region_name
        # Look first: in us-east-1, creating a bucket again succeeds and resets its ACLs.
        with suppress(NotFoundError), translated(_translate):
            self._client.list_objects_v2(Bucket=bucket, MaxKeys=1)
            return
        options = {"CreateBucketConfiguration": {"LocationConstraint": region}}
        with translated(_translate), suppress(self._client.exceptions.BucketAlreadyOwnedByYou):
            self._client.create_bucket(Bucket=bucket, **({} if region in ("us-east-1", "auto") else options))

    def destroy(self) -> None:
        with translated(_translate):
            self._client.delete_bucket(Bucket=bucket_name(self.config))

    def containers(self) -> Sequence[str]:
        with translated(_translate):
            pages = self._client.get_paginator("list_buckets").paginate()
            return sorted(bucket["Name"] for page in pages for bucket in page.get("Buckets", ()))

    def url(self, key: str) -> str:
        return f"{'s3:/' if self._is_amazon else self._endpoint}/{self.config.container}/{key}"

    def close(self) -> None:
        self.__dict__.pop("_share", None)


def _with_md5(data: bytes) -> dict[str, Any]:
    md5 = encode_md5(data)
    return {"ContentMD5": md5, "Metadata": {_MD5_METADATA: md5}}


def _connect(config: StoreConfig) -> Any:
    import botocore.config
    import botocore.handlers
    import botocore.session

    params = config.params
    addressing = params.get("addressing")
    if addressing not in (None, "auto", "path", "virtual"):
        raise InputError(f"the parameter addressing must be path or virtual, not {addressing!r}")
    hide_secrets_in_logs("botocore.auth", "botocore.endpoint", "botocore.hooks")
    session = botocore.session.Session(profile=params.get("profile"))
    session.register_component("data_loader", _models())
    session.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=_parse_time)
    options = botocore.config.Config(
        retries={"mode": "standard", "total_max_attempts": 1},
        connect_timeout=config.timeout,
        read_timeout=config.timeout,
        max_pool_connections=config.connections,
        signature_version=botocore.UNSIGNED if flag(config, "anonymous") else None,
        # Each upload carries a checksum in a header. Not every make of server takes one in a trailer.
        request_checksum_calculation="when_required",
        response_checksum_validation="when_required",
        s3={"payload_signing_enabled": False, **({"addressing_style": addressing} if addressing else {})},
    )
    client = session.create_client(
        "s3",
        endpoint_url=service_url(params["endpoint"], "endpoint", scheme="https") if "endpoint" in params else None,
        region_name=params.get("region") or session.get_config_variable("region") or "us-east-1",
        config=options,
        **({} if flag(config, "anonymous") else _credentials(config)),
    )
    # Expect: 100-continue costs each upload a round trip.
    client.meta.events.unregister("before-call.s3", botocore.handlers.add_expect_header)
    return client


_clients = Clients(_connect)


@functools.cache
def _models() -> Any:
    """The parsed description of the service, which takes most of a client's time and memory."""
    import botocore.loaders

    return botocore.loaders.create_loader()


def _credentials(config: StoreConfig) -> dict[str, str]:
    if not config.secret:
        if config.user:
            raise AuthError("an S3 key id was given as the user, but no secret key as the auth")
        return {}
    parts = [config.user, config.secret.strip()] if config.user else token(config.secret).split(":", 2)
    if len(parts) < 2:
        raise AuthError("give the S3 key id as the user, or an auth of the form KEY_ID:SECRET[:SESSION_TOKEN]")
    return dict(zip(("aws_access_key_id", "aws_secret_access_key", "aws_session_token"), parts, strict=False))


def _parse_time(text: str) -> datetime | None:
    """Many times quicker than botocore's parser, which is run on every reply and every listed key."""
    try:
        moment = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        return http_time(str(text))
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _status(error: Any) -> int:
    return int(error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0))


def _translate(error: Exception) -> Error | None:
    from botocore import exceptions, parsers

    if isinstance(error, exceptions.ClientError):
        status, fault = _status(error), error.response.get("Error", {})
        code = fault.get("Code") or ""
        detail = brief(f"{code}: {fault.get('Message') or ''}".removeprefix(f"{status}: ").strip(": "))
        if status == 412:
            return ConflictError("the object was written by someone else")
        if code in _REFUSED_CREDENTIALS:
            return AuthError(f"HTTP {status} {detail}", status=status)
        if code == "RequestTimeout":
            return StalledError(f"HTTP {status} {detail}", status=status)
        if code in _PASSING_FAULTS:
            return UnavailableError(f"HTTP {status} {detail}", status=status)
        return http_error(status, detail)
    if isinstance(error, exceptions.NoCredentialsError):
        return AuthError("no AWS credentials were found; give user and auth, set AWS_PROFILE, or add anonymous=1")
    if re.search("Credential|Token|SSO", type(error).__name__):
        return AuthError(brief(str(error)))
    if isinstance(error, exceptions.IncompleteReadError | parsers.ResponseParserError):
        return UnavailableError("the reply was cut short or garbled")
    if isinstance(error, exceptions.ParamValidationError):
        return InputError(brief(" ".join(str(error).split())))
    if isinstance(error, exceptions.ProfileNotFound | exceptions.ConfigParseError | exceptions.InvalidRegionError):
        return InputError(brief(str(error)))
    return None


def _translate_swap(error: Exception) -> Error | None:
    ours = _translate(error)
    if isinstance(ours, NotFoundError) and "NoSuchBucket" not in str(ours):
        return ConflictError("the object no longer exists")
    return ours
