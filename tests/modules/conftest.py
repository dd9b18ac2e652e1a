from contextlib import ExitStack
from dataclasses import dataclass
from datetime import timedelta

import pytest

import bcv
from tests.support.emulators import azure_sas, cloud_arguments, fresh_name
from tests.support.proxy import FaultProxy
from tests.support.static import static_host

DATA = bytes(range(251)) * 400


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr("bcv._retry.backoff", lambda attempt: 0)


@dataclass
class Site:
    """A container that holds `DATA` as "object", behind a fault proxy."""

    kind: str
    proxy: FaultProxy
    name: str
    options: dict

    def open(self, **options):
        return bcv.Container(self.name, **self.options | options).store

    def secret(self, number):
        """One of many secrets that the server accepts, and the part of it that a request shows."""
        if self.kind == "azure":
            sas = azure_sas(self.name, valid_for=timedelta(hours=1 + number))
            return sas, sas.rpartition("sig=")[2]
        shown = f"shown-secret-{number}"
        return (f"key-id:hidden-secret-{number}:{shown}" if self.kind == "s3" else shown), shown


@pytest.fixture(params=["s3", "azure", "google", "http"])
def site(request, fault_proxy, tmp_path, no_waiting):
    kind = request.param
    with ExitStack() as stack:
        if kind == "http":
            (tmp_path / "object").write_bytes(DATA)
            proxy = fault_proxy(stack.enter_context(static_host(tmp_path)).address)
            site = Site(kind, proxy, f"http://{proxy.address}", {})
        else:
            proxy = fault_proxy(request.getfixturevalue(f"{kind}_server"))
            site = Site(kind, proxy, *cloud_arguments(kind, proxy.address, fresh_name()))
            owner = site.open()
            owner.create()
            owner.put("object", DATA)
            if kind == "azure":
                site.options["module"] += "&sas=1"
            if kind == "s3":
                del site.options["user"]
        site.options["auth"] = site.secret(0)[0]
        proxy.heal()
        yield site


writable = pytest.mark.parametrize("site", ["s3", "azure", "google"], indirect=True)
