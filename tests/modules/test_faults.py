"""Each module that speaks HTTP, against a server that misbehaves."""

import hashlib
import logging
import socket
import time
import traceback
import zlib
from urllib.parse import unquote

import pytest

import bcv
from bcv._parallel import run_all
from tests.modules.conftest import DATA, writable
from tests.support import proxy as faults
from tests.support.emulators import free_port

SPAN = range(1000, 70_000)
PASSING = [*map(faults.refuse, (429, 500, 502, 503)), faults.drop, faults.lose_reply, faults.cut_short]


def one_attempt(store):
    """The module itself, without the layer that retries."""
    return store.session.store()


def shows(seen, secret):
    return unquote(secret) in unquote(seen.path) + str(seen.headers)


def test_a_get_is_one_request_on_one_connection(site):
    store = site.open()
    version = store.get("object").version
    assert store.get("object", span=SPAN).data == DATA[SPAN.start : SPAN.stop]
    assert store.get("object", unless=version) is None
    with pytest.raises(bcv.NotFoundError, match=r"GET .*/absent: HTTP 404"):
        store.get("absent")
    assert len(site.proxy.requests) == 4
    assert len({seen.client_port for seen in site.proxy.requests}) == 1


@writable
def test_a_put_is_one_request_and_leaves_a_checksum(site):
    store = site.open()
    for data in (b"", DATA, bytes(9 << 20)):
        site.proxy.heal()
        store.put("key", data)
        reply = store.get("key")
        assert reply.data == data
        assert (reply.md5, reply.crc32) in ((hashlib.md5(data).digest(), None), (None, zlib.crc32(data)))
        assert reply.date and reply.modified
        assert [seen.headers["Expect"] for seen in site.proxy.requests] == [None, None]


def test_a_passing_fault_costs_the_module_one_request_and_is_retried_above_it(site):
    for fault in PASSING:
        store = site.open()
        site.proxy.heal()
        site.proxy.inject(fault, times=None)
        with pytest.raises(bcv.UnavailableError):
            one_attempt(store).get("object")
        # The http module also resends when a kept connection turns out to be dead.
        assert len(site.proxy.requests) <= (2 if site.kind == "http" else 1)
        site.proxy.heal()
        site.proxy.inject(fault, times=2)
        assert store.get("object").data == DATA
        assert len(site.proxy.requests) == 3


@writable
def test_every_call_survives_a_passing_fault(site):
    store = site.open()
    for fault in PASSING:
        site.proxy.heal()
        site.proxy.inject(fault, method="PUT")
        site.proxy.inject(fault, method="DELETE")
        site.proxy.inject(fault, method="GET")
        store.put("key", DATA)
        assert sorted(entry.key for entry in store.list()) == ["key", "object"]
        store.delete("key")
        assert not store.exists("key")


@writable
def test_the_sdk_never_resends_a_write(site):
    store = site.open()
    store.require_conditions()
    site.proxy.heal()
    site.proxy.inject(faults.lose_reply)
    with pytest.raises(bcv.UnavailableError):
        one_attempt(store).put("key", b"mine", expect=bcv.Expect.NOTHING)
    assert len(site.proxy.requests) == 1
    assert store.get("key").data == b"mine"


@writable
def test_a_long_run_of_throttled_writes_is_waited_out(site):
    store = site.open()
    site.proxy.inject(faults.refuse(429), method="PUT", times=12)
    store.put("key", b"x")
    assert store.get("key").data == b"x"


def test_a_lasting_fault_names_the_operation_the_object_and_the_cause(site):
    site.proxy.inject(faults.refuse(503), times=None)
    with pytest.raises(bcv.UnavailableError, match=r"GET http://.*/object: HTTP 503 .*gave up after 8") as caught:
        site.open().get("object")
    assert caught.value.status == 503
    assert len(site.proxy.requests) == 8


def test_a_server_that_is_not_there_is_named(site):
    address = f"127.0.0.1:{free_port()}"
    site.name = site.name.replace(site.proxy.address, address)
    if "module" in site.options:
        site.options["module"] = site.options["module"].replace(site.proxy.address, address)
    with pytest.raises(bcv.UnavailableError, match=rf"{address}.*Connection refused"):
        site.open().get("object")


def test_a_stalled_reply_is_given_up_and_retried(site):
    store = site.open(timeout=0.25)
    site.proxy.inject(faults.stall)
    with pytest.raises(bcv.StalledError):
        one_attempt(store).get("object")
    site.proxy.inject(faults.stall_halfway)
    assert store.get("object").data == DATA
    assert len(site.proxy.requests) >= 3


@writable
def test_a_slow_upload_is_not_a_stall(site):
    class Sipping(faults.Exchange):
        def serve(self):
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
            left = int(self.headers["Content-Length"])
            while left:
                left -= len(self.rfile.read(min(left, 1 << 20)))
                # The end goes at full speed: the client cannot see its own kernel's buffer drain.
                time.sleep(0.08 if left > 12 << 20 else 0)
            self.answer(faults.Answer(418))

        do_PUT = do_POST = serve

    with faults.serving(Sipping) as server:
        store = site.open(module=site.options["module"].replace(site.proxy.address, server.address), timeout=1)
        with pytest.raises(bcv.StoreError, match="HTTP 418"):
            one_attempt(store).put("key", bytes(36 << 20))


@pytest.mark.parametrize(
    "fault", [faults.ignore_range, faults.omit_length, faults.cut_short, faults.cut_short_without_length]
)
def test_an_odd_reply_still_gives_the_right_bytes(site, fault):
    store = site.open()
    for span in (None, SPAN):
        site.proxy.inject(fault)
        assert store.get("object", span=span).data == (DATA[span.start : span.stop] if span else DATA)


def test_a_server_that_never_gives_a_length_or_a_range_can_be_read(site):
    def plain(exchange):
        del exchange.headers["Range"], exchange.headers["x-ms-range"]
        faults.omit_length(exchange)

    site.proxy.inject(plain, times=None)
    reply = site.open().get("object", span=SPAN)
    assert (reply.data, reply.size) == (DATA[SPAN.start : SPAN.stop], len(DATA))


def test_the_wrong_range_is_never_passed_on(site):
    def shifted(exchange):
        name = "x-ms-range" if site.kind == "azure" else "Range"
        exchange.headers.replace_header(name, f"bytes={SPAN.start + 1}-{SPAN.stop}")
        faults.relay(exchange)

    site.proxy.inject(shifted, times=None)
    with pytest.raises(bcv.UnavailableError, match="sent bytes 1001-70000 when asked for 1000-69999"):
        site.open().get("object", span=SPAN)


@writable
def test_a_page_from_some_other_server_is_an_error_and_not_an_empty_answer(site):
    page = faults.Answer(200, b"<html><body>Please sign in</body></html>", {"content-type": "text/html"})
    site.proxy.inject(lambda exchange: exchange.answer(page), times=None)
    store = site.open()
    for call in (lambda: store.get("object"), lambda: store.put("key", b"x"), lambda: list(store.list())):
        with pytest.raises(bcv.StoreError):
            call()


def test_an_expired_secret_is_asked_for_again_once_and_the_work_goes_on(site):
    secrets = [site.secret(number) for number in range(3)]
    asked = []

    def auth(*_):
        asked.append(secrets[len(asked)])
        return asked[-1][0]

    def expire():
        shown = asked[-1][1]
        refusal = {"s3": faults.refuse(400, "ExpiredToken"), "azure": faults.refuse(403, "AuthenticationFailed")}
        site.proxy.inject(refusal.get(site.kind, faults.refuse(401)), when=lambda seen: shows(seen, shown), times=None)

    store = site.open(auth=auth)
    assert store.get("object").data == DATA
    expire()
    assert run_all(lambda _: store.get("object").data, range(8), 8) == [DATA] * 8
    assert len(asked) == 2
    if site.kind != "http":
        expire()
        store.put("key", DATA)
        assert store.get("key").data == DATA
        assert len(asked) == 3


@writable
def test_a_refusal_that_comes_before_the_upload_has_ended_is_heard(site):
    class Impatient(faults.Exchange):
        def serve(self):
            faults.refuse(403)(self)
            self.close_connection = True

        do_PUT = do_POST = serve

    with faults.serving(Impatient) as server:
        store = site.open(module=site.options["module"].replace(site.proxy.address, server.address))
        with pytest.raises(bcv.AuthError):
            store.put("key", bytes(16 << 20))


def test_a_refused_fixed_secret_fails_at_once_and_says_so(site):
    site.proxy.inject(faults.refuse(403), times=None)
    with pytest.raises(bcv.AuthError, match=r"GET .*/object: HTTP 403 .*wrong, expired or lack"):
        site.open().get("object")
    assert len(site.proxy.requests) == 1


def test_no_secret_reaches_a_log_an_error_or_a_repr(site, caplog):
    secret, shown = site.secret(1)
    caplog.set_level(logging.DEBUG)
    container = bcv.Container(site.name, **site.options | {"auth": secret})
    store = container.store
    store.get("object")
    assert shows(site.proxy.requests[0], shown)
    texts = [repr(container), repr(store), repr(one_attempt(store)), repr(one_attempt(store).config), store.url("key")]
    for fault in (faults.drop, faults.cut_short, faults.refuse(403), faults.refuse(400)):
        site.proxy.heal()
        site.proxy.inject(fault, times=None)
        for call in (lambda: store.get("object"), lambda: list(store.list())):
            with pytest.raises(bcv.Error) as caught:
                call()
            assert caught.value.__context__ is None
            texts += traceback.format_exception(caught.value)
    assert "bcv.http" in caplog.text
    for part in (shown, unquote(shown), "hidden-secret"):
        assert part not in "\n".join([*texts, caplog.text])


@writable
def test_an_empty_reply_is_an_error_and_not_an_empty_answer(site):
    site.proxy.inject(lambda exchange: exchange.answer(faults.Answer(200)), times=None)
    store = site.open()
    for call in (lambda: store.get("object"), lambda: store.put("key", b"x"), lambda: list(store.list())):
        with pytest.raises(bcv.StoreError):
            call()


@writable
def test_an_empty_page_does_not_end_a_listing(site):
    pages = {
        "s3": b"<ListBucketResult><IsTruncated>true</IsTruncated>"
        b"<NextContinuationToken>onward</NextContinuationToken></ListBucketResult>",
        "azure": b"<EnumerationResults><Blobs/><NextMarker>onward</NextMarker></EnumerationResults>",
        "google": b'{"nextPageToken": "onward"}',
    }
    headers = {"content-type": "application/json" if site.kind == "google" else "application/xml"}
    store, real = site.open(), []

    def hold_back(exchange):
        real.append(exchange.forward())
        exchange.answer(faults.Answer(200, pages[site.kind], headers))

    site.proxy.inject(hold_back)
    site.proxy.inject(lambda exchange: exchange.answer(real[0]), path="onward")
    assert [entry.key for entry in store.list()] == ["object"]
    assert len(site.proxy.requests) == 2
