import pytest
from google.auth.exceptions import DefaultCredentialsError
from google.oauth2.credentials import Credentials

import bcv
from bcv.modules.google import GoogleStore
from tests.support import proxy as faults
from tests.support.emulators import fresh_name

on_google = pytest.mark.parametrize("site", ["google"], indirect=True)


def test_a_url_finds_the_emulator_in_its_query_or_the_environment(google_server, monkeypatch):
    name = fresh_name()
    store = bcv.Container(f"gs://{name}/prefix?emulator={google_server}").store
    store.create()
    store.put("key", b"x")
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://{google_server}")
    store = bcv.Container(f"gs://{name}/prefix").store
    assert store.url("key") == f"http://{google_server}/{name}/prefix/key"
    assert store.get("key").data == b"x"


@on_google
def test_the_token_is_sent_whatever_netrc_says(site, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login someone password other\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    site.open(auth="a-token\n").get("object")
    assert site.proxy.requests[0].headers["Authorization"] == "Bearer a-token"


@on_google
def test_not_modified_is_asked_for_and_understood(site):
    site.proxy.inject(lambda exchange: exchange.answer(faults.Answer(304)), path="ifGenerationNotMatch=17")
    assert site.open().get("object", unless="17") is None


@on_google
def test_the_sdk_makes_no_request_of_its_own(site):
    store = site.open()
    list(store.list())
    store.delete("absent")
    store.get("object")
    assert [seen.method for seen in site.proxy.requests] == ["GET", "DELETE", "GET"]


def test_without_a_token_the_default_credentials_and_their_project_are_used(monkeypatch):
    credentials = Credentials("dummy")
    monkeypatch.setattr("google.auth.default", lambda scopes: (credentials, "their-project"))
    store = GoogleStore(bcv.StoreConfig(container="bucket"))
    assert (store._service.session.credentials, store._service.project) == (credentials, "their-project")
    assert store.url("key") == "gs://bucket/key"
    store.close()


def test_missing_default_credentials_are_named(monkeypatch):
    def default(scopes):
        raise DefaultCredentialsError("none")

    monkeypatch.setattr("google.auth.default", default)
    with pytest.raises(bcv.AuthError, match="GOOGLE_APPLICATION_CREDENTIALS"):
        GoogleStore(bcv.StoreConfig(container="bucket"))


@on_google
def test_a_write_that_overlapped_another_is_resent(site):
    store = site.open()
    version = store.get("object").version
    site.proxy.inject(faults.refuse(409), method="PUT")
    store.put("object", b"new", expect=version)
    assert store.get("object").data == b"new"
