"""The layer around every module, on a file store that fails as it is told to."""

import pytest

import bcv
from bcv._location import parse_location
from bcv._remote import Remote
from bcv._requests import RequestLog
from bcv._retry import backoff
from bcv._session import Session
from bcv.modules.file import FileStore


@pytest.fixture
def flaky(tmp_path, monkeypatch):
    class Flaky(FileStore):
        faults, configs, waits = [], [], []

        def get(self, key, **options):
            self.configs.append(self.config)
            if self.faults:
                raise self.faults.pop(0)
            return super().get(key)

        def list(self, prefix=""):
            yield from super().list(prefix)
            if self.faults:
                raise self.faults.pop(0)

        @staticmethod
        def open(auth=None, module="flaky"):
            location, _ = parse_location(str(tmp_path), None, "me")
            location = type(location)(module, location.user, location.container)
            return Remote(Session(location, auth, timeout=2, connections=4), RequestLog())

    (tmp_path / "key").write_bytes(b"0123456789")
    monkeypatch.setitem(bcv._registry._found, "flaky", Flaky)
    monkeypatch.setattr("bcv._retry.backoff", lambda attempt: Flaky.waits.append(attempt) or 0)
    return Flaky


def test_each_attempt_is_logged_with_its_status_and_reason(flaky):
    flaky.faults += [bcv.UnavailableError("busy", status=503), bcv.UnavailableError("dropped")]
    store = flaky.open()
    assert store.labelled("a reason", "a client").get("key").data == b"0123456789"
    assert [(entry.status, entry.note, entry.client) for entry in store.log.entries()] == [
        (status, "a reason", "a client") for status in (503, None, 200)
    ]
    assert store.log.totals()["bytes_down"] == 10
    assert flaky.waits == [1, 2]


def test_waits_grow_to_a_limit_and_are_jittered():
    for attempt, longest in ((1, 0.05), (3, 0.2), (10_000, 2)):
        waits = {backoff(attempt) for _ in range(20)}
        assert len(waits) > 1
        assert all(longest / 2 <= wait <= longest for wait in waits)


def test_each_stall_doubles_the_timeout_of_that_request_only(flaky):
    flaky.faults += [bcv.StalledError("timed out")] * 3
    store = flaky.open()
    with pytest.raises(bcv.StalledError, match="gave up after 3"):
        store.get("key")
    store.get("key")
    assert [config.timeout for config in flaky.configs] == [2, 4, 8, 2]


@pytest.mark.parametrize("error", [bcv.StoreError, bcv.NotFoundError, bcv.ConflictError, bcv.AuthError])
def test_a_lasting_fault_is_not_retried(flaky, error):
    flaky.faults.append(error("the cause"))
    with pytest.raises(error, match=r"GET file://.*/key: the cause"):
        flaky.open().get("key")
    assert len(flaky.configs) == 1


def test_a_listing_that_fails_late_starts_again_without_repeats(flaky):
    flaky.faults.append(bcv.UnavailableError("dropped"))
    assert [entry.key for entry in flaky.open().list()] == ["key"]
    assert not flaky.faults


def test_a_module_may_ignore_ranges_and_conditions(flaky):
    store = flaky.open()
    reply = store.get("key", span=range(8, 20))
    assert (reply.data, reply.size) == (b"89", 10)
    assert store.get("key", unless=reply.version) is None


def test_the_callback_is_told_the_place_and_is_not_asked_for_ever(flaky, tmp_path):
    asked = []
    flaky.faults += [bcv.AuthError("refused")] * 9
    with pytest.raises(bcv.AuthError):
        flaky.open(lambda *place: asked.append(place) or f"secret-{len(asked)}").get("key")
    assert asked == [("flaky", "me", str(tmp_path))] * 4
    assert [config.secret for config in flaky.configs] == [f"secret-{number}" for number in (1, 2, 3, 4)]


def test_a_broken_callback_is_named(flaky):
    with pytest.raises(bcv.AuthError, match=r"callback .* raised ZeroDivisionError"):
        flaky.open(lambda *_: 1 / 0).get("key")
    with pytest.raises(bcv.InputError, match="must return text"):
        flaky.open(lambda *_: b"bytes").get("key")


@pytest.mark.parametrize(
    ("secret", "quoted"),
    [
        ("hunter2+/=", "hunter2%2B%2F%3D"),
        ("?sv=1&sig=hunter2%2B", "sig=hunter2+"),
        ("hunter2\n", "'hunter2'"),
        ("key-id:secret-key:hunter2", "token hunter2"),
        ("two  hunter2", "two  hunter2"),
    ],
)
def test_a_secret_that_a_module_quotes_is_blanked(flaky, secret, quoted):
    flaky.faults.append(bcv.StoreError(f"refused {quoted}"))
    with pytest.raises(bcv.StoreError, match=r"refused .*\*\*\*") as caught:
        flaky.open(secret).get("key")
    assert "hunter2" not in str(caught.value)
    assert caught.value.__context__ is None


def test_an_unknown_module_or_parameter_is_refused_with_the_choices(flaky):
    with pytest.raises(bcv.InputError, match=r"no storage module named 's4'.*azure, file"):
        flaky.open(module="s4")
    with pytest.raises(bcv.InputError, match=r"no parameter 'endpont'.*endpoint"):
        flaky.open(module="s3?endpont=x")


def test_only_a_store_can_be_registered():
    for name, store in (("Bad Name", FileStore), ("good", object)):
        with pytest.raises(bcv.InputError):
            bcv.register_module(name, store)
