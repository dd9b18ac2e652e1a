import pytest

from tests.support.faults import skip_backoff


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    """These tests lose requests and processes, never power."""
    skip_backoff(monkeypatch)
    monkeypatch.setattr("os.fsync", lambda _: None)
