import os

import pytest

import bcv
from bcv.modules.s3 import S3Store
from tests.support import proxy as faults
from tests.support.databases import make_database

on_s3 = pytest.mark.parametrize("site", ["s3"], indirect=True)


def test_a_url_is_enough_when_the_environment_has_credentials(s3_url):
    store = bcv.Container(s3_url).store
    store.create()
    store.put("key", b"x", expect=bcv.Expect.NOTHING)
    assert [entry.key for entry in store.list()] == ["key"]


@on_s3
def test_a_bucket_is_created_in_its_region_and_only_once(site):
    site.name += "-eu"
    store = site.open(module=site.options["module"] + "&region=eu-west-1")
    store.create()
    store.create()
    (creation,) = (seen for seen in site.proxy.requests if seen.method == "PUT")
    assert "/eu-west-1/s3/" in creation.headers["Authorization"]
    assert creation.size > 0


@on_s3
def test_credentials_come_from_the_arguments_a_profile_or_the_environment(site, tmp_path, monkeypatch):
    (tmp_path / "credentials").write_text("[work]\naws_access_key_id=from-profile\naws_secret_access_key=dummy\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    module = site.options["module"]
    for key_id, options in {
        "from-user": {"user": "from-user", "auth": "a:secret"},
        "from-auth": {"auth": "from-auth:secret"},
        "from-profile": {"auth": None, "module": f"{module}&profile=work"},
        "dummy-key-id": {"auth": None},
    }.items():
        site.open(**options).get("object")
        assert f"Credential={key_id}/" in site.proxy.requests[-1].headers["Authorization"]
    with pytest.raises(bcv.AuthError):
        site.open(auth=None, module=f"{module}&anonymous=1").get("object")
    assert "Authorization" not in site.proxy.requests[-1].headers
    with pytest.raises(bcv.InputError, match="absent"):
        site.open(auth=None, module=f"{module}&profile=absent").get("object")


@on_s3
def test_missing_credentials_are_named(site, monkeypatch):
    monkeypatch.setattr("botocore.credentials.CredentialResolver.load_credentials", lambda _: None)
    for options, cause in (
        ({"auth": None}, "no AWS credentials"),
        ({"auth": "secret"}, "key id"),
        ({"auth": None, "user": "key-id"}, "no secret key"),
    ):
        with pytest.raises(bcv.AuthError, match=cause):
            site.open(**options).get("object")
    assert not site.proxy.requests


CRC32 = "x-amz-checksum-crc32"


def echo_crc32(exchange):
    answer = exchange.forward()
    answer.headers[CRC32] = exchange.headers[CRC32]
    exchange.answer(answer)


def ignore_crc32(exchange):
    answer = exchange.forward()
    answer.headers.pop(CRC32, None)
    exchange.answer(answer)


@pytest.fixture
def unknown_server(monkeypatch):
    monkeypatch.setattr("bcv.modules.s3._checks_crc32", {})


@on_s3
@pytest.mark.parametrize(
    ("server", "checks_crc32"),
    [(echo_crc32, True), (ignore_crc32, False), (faults.refuse(400, "InvalidRequest"), False)],
)
def test_a_crc_stands_in_for_the_md5_only_where_the_server_checks_it(site, unknown_server, server, checks_crc32):
    site.proxy.inject(server, when=lambda seen: seen.headers[CRC32], times=None)
    store, large = site.open(), os.urandom(1 << 20)
    for data in (large, b"small", large):
        store.put("key", data)
    first, *_, last = (seen.headers for seen in site.proxy.requests)
    assert first["Content-MD5"] and not first[CRC32]
    assert (bool(last[CRC32]), bool(last["Content-MD5"])) == (checks_crc32, not checks_crc32)
    assert store.get("key").data == large


@on_s3
def test_a_block_stored_under_a_crc_is_checked_by_it_without_hints(site, unknown_server, tmp_path):
    site.proxy.inject(echo_crc32, when=lambda seen: seen.headers[CRC32], times=None)
    box = bcv.Container(site.name, **site.options)
    box.create(block_size=1 << 18)
    box.upload(make_database(tmp_path / "app.db", 100))
    for entry in box.store.list("_bcv/hints/"):
        box.store.delete(entry.key)
    assert [seen.size for seen in site.proxy.requests if seen.method == "PUT" and not seen.headers["Content-MD5"]]
    assert box.verify().without_checksum == 0
    site.proxy.inject(faults.flip_byte, method="GET", when=lambda seen: "manifest" not in seen.path, times=None)
    with pytest.raises(bcv.DamagedError, match="fails its checksum"):
        box.download("app.db", tmp_path / "copy.db")


@on_s3
def test_a_server_that_rejects_checksum_trailers_works(site, unknown_server):
    def is_modern(seen):
        return any(word in str(seen.headers).lower() for word in ("x-amz-trailer", "checksum", "aws-chunked"))

    site.proxy.inject(faults.refuse(501, "NotImplemented"), when=is_modern, times=None)
    store = site.open()
    store.put("key", b"x", expect=bcv.Expect.NOTHING)
    assert store.get("key").data == b"x"
    store.destroy()
    assert all(seen.headers["Content-MD5"] for seen in site.proxy.requests if seen.method == "PUT")


@on_s3
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (faults.ignore_headers("If-Match"), "ignores If-Match"),
        (faults.ignore_headers("If-None-Match"), "ignores If-None-Match"),
        (faults.refuse(501, "NotImplemented"), "does not implement"),
        (faults.refuse(412, "PreconditionFailed"), "refuses a correct If-Match"),
    ],
)
def test_a_server_without_conditional_writes_is_read_but_not_written(site, fault, cause):
    site.proxy.inject(fault, when=lambda seen: seen.headers["If-Match"] or seen.headers["If-None-Match"], times=None)
    store = site.open()
    before = store.get("object")
    with pytest.raises(bcv.ReadOnlyError, match=cause):
        store.put("object", b"new", expect=before.version)
    assert store.get("object").data == before.data
    assert [entry.key for entry in store.list()] == ["object"]


@on_s3
@pytest.mark.parametrize("bare", [True, False])
def test_the_form_of_etag_that_the_server_matches_is_learned_and_kept(site, bare):
    def is_other_form(seen):
        return seen.headers["If-Match"] and seen.headers["If-Match"].startswith('"') == bare

    site.proxy.inject(faults.refuse(412, "PreconditionFailed"), when=is_other_form, times=None)
    store = site.open()
    stale = store.put("key", b"first")
    store.put("key", b"second", expect=stale)
    site.proxy.requests.clear()
    with pytest.raises(bcv.ConflictError):
        store.put("key", b"late", expect=stale)
    assert [is_other_form(seen) for seen in site.proxy.requests] == [False]


@on_s3
def test_a_write_that_overlapped_another_is_resent(site):
    site.proxy.inject(faults.refuse(409, "ConditionalRequestConflict"), method="PUT", path="/key")
    store = site.open()
    store.put("key", b"x", expect=bcv.Expect.NOTHING)
    assert store.get("key").data == b"x"


@on_s3
def test_a_containers_children_test_the_server_once_between_them(site):
    box = bcv.Container(site.name, **site.options)
    for name in ("first", "second"):
        box.child(name).store.put("key", b"x", expect=bcv.Expect.NOTHING)
    assert {seen.path.split("/")[2] for seen in site.proxy.requests if "/probes/" in seen.path} == {"first"}


def test_only_amazon_is_trusted_without_a_test(monkeypatch):
    def opened(**params):
        return S3Store(bcv.StoreConfig(container="bucket", params=params))

    assert opened().honours_conditions
    assert not opened(endpoint="http://127.0.0.1:1").honours_conditions
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:1")
    assert not opened().honours_conditions


def test_an_etag_counts_as_a_checksum_only_where_it_is_one():
    def md5(bucket="bucket", params=(), **headers):
        store = S3Store(bcv.StoreConfig(container=bucket, params=dict(params)))
        return store._md5({"etag": f'"{"ab" * 16}"', **headers})

    assert md5() == b"\xab" * 16
    assert md5(etag=f'"{"ab" * 16}-2"') is None
    assert md5(**{"x-amz-server-side-encryption": "aws:kms"}) is None
    assert md5("bucket--usw2-az1--x-s3") is None
    assert md5(params={"endpoint": "http://127.0.0.1:1"}) is None
