import base64
from datetime import timedelta

import pytest

import bcv
from bcv.modules.azure import AzureStore
from tests.support import proxy as faults
from tests.support.emulators import AZURE_ACCOUNT, AZURE_KEY, azure_sas, cloud_arguments

on_azure = pytest.mark.parametrize("site", ["azure"], indirect=True)


def assert_works(store):
    store.create()
    version = store.put("a key", b"first")
    store.put("a key", b"second", expect=version)
    assert store.get("a key", span=range(3)).data == b"sec"
    assert "a key" in [entry.key for entry in store.list()]
    store.delete("a key")
    assert not store.exists("a key")


@on_azure
def test_a_container_sas_can_do_all_the_work(site):
    assert_works(site.open())
    assert_works(site.open(auth=f"?{azure_sas(site.name)}\n"))


@on_azure
def test_a_read_only_sas_reads_but_cannot_write(site):
    store = site.open(auth=azure_sas(site.name, "rl"))
    assert store.exists("object")
    for call in (lambda: store.put("object", b"x"), lambda: store.delete("object")):
        with pytest.raises(bcv.AuthError, match="HTTP 403"):
            call()
    assert [entry.key for entry in store.list()] == ["object"]


@on_azure
def test_an_expired_sas_is_refused_or_renewed(site):
    expired = azure_sas(site.name, valid_for=-timedelta(hours=1))
    with pytest.raises(bcv.AuthError, match="expired"):
        site.open(auth=expired).get("object")
    tokens = iter([expired, azure_sas(site.name)])
    assert site.open(auth=lambda *_: next(tokens)).exists("object")


@on_azure
def test_a_custom_uri_names_the_account_or_the_container(site):
    base, sas = f"http://{site.proxy.address}/{AZURE_ACCOUNT}", azure_sas(site.name)
    module = "azure?sas=1&customuri=1"
    assert_works(bcv.Container(site.name, module=module, user=base, auth=sas).store)
    assert_works(bcv.Container("", module=module, user=f"{base}/{site.name}/", auth=sas).store)
    assert_works(bcv.Container("", module=module, user=f"{base}/{site.name}?{sas}").store)


def test_the_usual_settings_in_the_environment_are_used(azure_server, monkeypatch):
    name, _ = cloud_arguments("azure", azure_server)
    endpoint = f"BlobEndpoint=http://{azure_server}/{AZURE_ACCOUNT}"
    for query, settings in (
        ("", {"CONNECTION_STRING": f"AccountName={AZURE_ACCOUNT};AccountKey={AZURE_KEY};{endpoint}"}),
        ("", {"CONNECTION_STRING": f"{endpoint};SharedAccessSignature={azure_sas(name)}"}),
        (f"?emulator={azure_server}", {"ACCOUNT": AZURE_ACCOUNT, "KEY": AZURE_KEY}),
        (f"?emulator={azure_server}", {"SAS_TOKEN": azure_sas(name)}),
    ):
        with monkeypatch.context() as patch:
            for setting, value in settings.items():
                patch.setenv(f"AZURE_STORAGE_{setting}", value)
            store = bcv.Container(f"az://{name}/prefix{query}").store
            assert store.url("key") == f"http://{azure_server}/{AZURE_ACCOUNT}/{name}/prefix/key"
            assert_works(store)


def test_with_no_secret_for_the_account_the_default_credential_is_used(monkeypatch):
    class Credential:
        def get_token(self, *_, **__):
            raise AssertionError("opening a store makes no request")

    monkeypatch.setattr("azure.identity.DefaultAzureCredential", Credential)
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT", "another")
    monkeypatch.setenv("AZURE_STORAGE_KEY", AZURE_KEY)
    store = AzureStore(bcv.StoreConfig(container="box", user="mine"))
    assert isinstance(store._service.credential, Credential)
    assert store.url("key") == "https://mine.blob.core.windows.net/box/key"


@on_azure
def test_a_wrong_key_is_refused(site):
    module = site.options["module"].removesuffix("&sas=1")
    with pytest.raises(bcv.AuthError, match="HTTP 403"):
        site.open(module=module, auth=base64.b64encode(b"wrong").decode()).get("object")
    with pytest.raises(bcv.AuthError, match="add sas=1"):
        site.open(module=module).get("object")


@on_azure
def test_only_a_failed_condition_is_a_conflict(site):
    store = site.open()
    version = store.get("object").version
    for status, code, error in (
        (404, "BlobNotFound", bcv.ConflictError),
        (412, "LeaseIdMissing", bcv.StoreError),
        (409, "BlobImmutableDueToPolicy", bcv.StoreError),
    ):
        site.proxy.inject(faults.refuse(status, code))
        with pytest.raises(error):
            store.put("object", b"x", expect=version)
    site.proxy.inject(faults.refuse(409, "ContainerBeingDeleted"))
    with pytest.raises(bcv.StoreError, match="ContainerBeingDeleted"):
        store.create()


@pytest.mark.parametrize(
    ("params", "user", "cause"),
    [
        ({"sas": "yes"}, "account", "0 or 1"),
        ({"customuri": "1"}, "http://127.0.0.1:1", "needs sas=1"),
        ({}, "", "AZURE_STORAGE_ACCOUNT"),
        ({}, "127.0.0.1/#", "letters and digits"),
    ],
)
def test_bad_settings_are_named(params, user, cause):
    with pytest.raises(bcv.InputError, match=cause):
        AzureStore(bcv.StoreConfig(container="box", params=params, user=user, secret=AZURE_KEY))
