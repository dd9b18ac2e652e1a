"""What the S3, Azure and Google modules have in common beyond the conformance suite."""

import gc
import os
import subprocess
import sys

import pytest

import bcv
from tests.modules.conftest import DATA, writable
from tests.support.emulators import cloud_arguments

KINDS = ["s3", "azure", "google"]


@pytest.fixture(params=KINDS)
def opener(request):
    """Opens the store of a path below one new bucket."""
    name, options = cloud_arguments(request.param, request.getfixturevalue(f"{request.param}_server"))
    return lambda path="", bucket=name: bcv.Container(f"{bucket}/{path}", **options).store


def test_containers_under_prefixes_do_not_touch_each_other(opener):
    first, second = opener("a b/é"), opener("a b/é2")
    for store, data in ((first, b"1"), (second, b"2")):
        store.create()
        store.put("manifest.bcv", data, expect=bcv.Expect.NOTHING)
    assert [entry.key for entry in first.list()] == ["manifest.bcv"]
    first.destroy()
    assert [entry.key for entry in opener().list()] == ["a b/é2/manifest.bcv"]
    assert second.get("manifest.bcv").data == b"2"


def test_the_account_lists_a_bucket_from_its_creation_to_its_destruction(opener):
    store, account = opener(), opener(bucket="")
    with pytest.raises(bcv.NotFoundError):
        store.put("key", b"x")
    store.create()
    assert store.location.container in account.containers()
    store.destroy()
    assert store.location.container not in account.containers()


def test_a_bucket_name_cannot_reach_into_the_request(opener):
    for name, cause in (("a?b", "cannot name a bucket"), ("a#b", "cannot name a bucket"), ("", "no container")):
        with pytest.raises(bcv.InputError, match=cause):
            opener(bucket=name).get("key")


@writable
def test_stores_with_equal_settings_share_their_connections(site):
    stores = [bcv.Container(f"{site.name}/{number}", **site.options).store for number in range(20)]
    assert not any(store.exists("key") for store in stores)
    stores[0].close()
    assert not stores[1].exists("key")
    assert len({seen.client_port for seen in site.proxy.requests}) == 1
    site.open(auth=site.secret(1)[0]).get("object")
    assert len({seen.client_port for seen in site.proxy.requests}) == 2


def test_closing_the_last_store_closes_its_connections(site):
    gc.disable()
    try:
        store = site.open()
        store.get("object")
        store.close()
        store.get("object")
    finally:
        gc.enable()
    assert len({seen.client_port for seen in site.proxy.requests}) == 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_uses_connections_of_its_own(site):
    store = site.open()
    store.get("object")
    if not (child := os.fork()):
        status = 1
        try:
            status = int(store.get("object").data != DATA)
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0
    assert store.get("object").data == DATA
    before, in_child, after = (seen.client_port for seen in site.proxy.requests)
    assert before == after != in_child


@pytest.mark.parametrize(
    ("kind", "sdk"), [("s3", "boto3"), ("azure", "azure.storage.blob"), ("google", "google.cloud.storage")]
)
def test_a_missing_sdk_gives_one_line_that_says_what_to_install(kind, sdk, monkeypatch):
    monkeypatch.setitem(sys.modules, sdk, None)
    name, options = cloud_arguments(kind, "127.0.0.1:1")
    with pytest.raises(bcv.InputError) as caught:
        bcv.Container(name, **options).store.get("key")
    assert str(caught.value) == f"{sdk} is not installed: pip install 'blockcachevfs[{kind}]'"


def test_importing_a_module_imports_no_sdk():
    program = "import sys, bcv.modules.s3, bcv.modules.azure, bcv.modules.google, bcv.modules.http; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout.split()
    assert "bcv.modules.s3" in loaded
    assert not {"boto3", "botocore", "azure.core", "google.auth", "requests", "urllib3"} & set(loaded)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("address", ["", "127.0.0.1:port", "me:hunter2@127.0.0.1:1", "127.0.0.1:1 2"])
def test_a_malformed_address_is_refused_without_being_quoted(kind, address):
    name, options = cloud_arguments(kind, address)
    with pytest.raises(bcv.InputError, match="must have the form") as caught:
        bcv.Container(name, **options).store.url("key")
    assert "hunter2" not in str(caught.value)
