import base64
import gzip
import ipaddress
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import bcv
from tests.modules.conftest import DATA
from tests.support import proxy as faults
from tests.support.static import static_host

on_http = pytest.mark.parametrize("site", ["http"], indirect=True)


def redirect(location):
    return lambda exchange: exchange.answer(faults.Answer(302, b"moved", {"location": location}))


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("etags", [True, False])
def test_any_static_host_can_be_read(tmp_path, ranges, etags):
    folder = tmp_path / "my é"
    folder.mkdir()
    (folder / "a %20?#é").write_bytes(DATA)
    (folder / "empty").write_bytes(b"")
    with static_host(tmp_path, ranges=ranges, etags=etags) as host:
        store = bcv.Container(f"http://{host.address}/my%20é/").store
        for start, stop in ((0, 1), (5, 9), (7, 7), (len(DATA) - 1, 10**6), (len(DATA), 10**6)):
            reply = store.get("a %20?#é", span=range(start, stop))
            assert (reply.data, reply.size) == (DATA[start:stop], len(DATA))
        assert store.get("empty", span=range(9)).size == 0
        version = store.get("a %20?#é").version
        assert store.get("a %20?#é", unless=version) is None
        (folder / "a %20?#é").write_bytes(DATA[::-1])
        assert store.get("a %20?#é", unless=version).data == DATA[::-1]


@on_http
def test_nothing_can_be_changed(site):
    store = site.open()
    for call in (store.create, store.destroy, store.list, lambda: store.put("key", b"x"), lambda: store.delete("key")):
        with pytest.raises(bcv.ReadOnlyError, match="read-only"):
            call()
    assert not site.proxy.requests


@on_http
@pytest.mark.parametrize(
    ("url", "auth", "authorization", "query"),
    [
        ("http://{}", "a-token", "Bearer a-token", ""),
        ("http://me:p%40ss@{}", None, "Basic " + base64.b64encode(b"me:p@ss").decode(), ""),
        ("http://{}?sig=a%2Bb&e=1", None, None, "?sig=a%2Bb&e=1"),
    ],
)
def test_credentials_follow_a_redirect_only_to_the_same_server(site, fault_proxy, url, auth, authorization, query):
    other = fault_proxy(site.proxy.upstream)
    site.proxy.inject(redirect("/second"), path="/first")
    site.proxy.inject(redirect(f"http://{other.address}/object"), path="/second")
    assert bcv.Container(url.format(site.proxy.address), auth=auth).store.get("first", span=range(3)).data == DATA[:3]
    assert [(seen.path, seen.headers["Authorization"]) for seen in site.proxy.requests + other.requests] == [
        (f"/first{query}", authorization),
        (f"/second{query}", authorization),
        ("/object", None),
    ]


@on_http
@pytest.mark.parametrize(("location", "cause"), [("/object", "more than 5"), ("file:///object", "malformed")])
def test_a_bad_redirect_is_refused(site, location, cause):
    site.proxy.inject(redirect(location), times=None)
    with pytest.raises(bcv.StoreError, match=cause):
        site.open().get("object")


@on_http
def test_a_compressed_reply_is_not_taken_for_the_object(site):
    packed = faults.Answer(200, gzip.compress(DATA), {"content-encoding": "gzip"})
    site.proxy.inject(lambda exchange: exchange.answer(packed))
    with pytest.raises(bcv.StoreError, match="Content-Encoding"):
        site.open().get("object")


@on_http
def test_a_connection_that_the_server_closed_is_replaced_without_a_failure(site):
    def answer_and_close(exchange):
        faults.relay(exchange)
        exchange.close_connection = True

    site.proxy.inject(answer_and_close, times=None)
    module = site.open().session.store()
    assert [module.get("object").data for _ in range(3)] == [DATA] * 3


@on_http
def test_a_token_cannot_add_a_header(site):
    with pytest.raises(bcv.AuthError, match="holds a space") as caught:
        site.open(auth="hunter2\r\nHost: other").get("object")
    assert "hunter2" not in str(caught.value)


@on_http
def test_the_proxy_in_the_environment_is_used(site, monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("http_proxy", f"http://me:pass@{site.proxy.address}")
    assert bcv.Container(f"http://{site.proxy.upstream}").store.get("object").data == DATA
    (seen,) = site.proxy.requests
    assert seen.path == f"http://{site.proxy.upstream}/object"
    assert seen.headers["Proxy-Authorization"] == "Basic " + base64.b64encode(b"me:pass").decode()


def test_https_needs_a_trusted_certificate(tmp_path, monkeypatch):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "loopback")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "server.pem").write_bytes(certificate.public_bytes(pem) + private)
    (tmp_path / "object").write_bytes(DATA)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "server.pem")
    with static_host(tmp_path, tls=tls) as host:
        for name, options in (
            (f"https://{host.address}", {}),
            ("bucket", {"module": f"s3?endpoint={host.address}"}),
            ("bucket", {"module": f"azure?emulator=https://{host.address}&anonymous=1"}),
            ("bucket", {"module": f"google?emulator=https://{host.address}"}),
        ):
            with pytest.raises(bcv.StoreError, match="certificate is not trusted"):
                bcv.Container(name, **options).store.get("object")
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "server.pem"))
        assert bcv.Container(f"https://{host.address}").store.get("object").data == DATA
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "server.pem"))
        for module in (f"azure?emulator=https://{host.address}&anonymous=1", f"google?emulator=https://{host.address}"):
            assert not bcv.Container("bucket", module=module).store.exists("absent")
