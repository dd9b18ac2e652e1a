import pytest

from bcv.testing import StoreConformance
from tests.support.emulators import new_container


class TestConformance(StoreConformance):
    @pytest.fixture(params=["file", "s3", "azure", "google"])
    def container(self, request):
        return new_container(request, request.param)
