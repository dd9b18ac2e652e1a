from contextlib import ExitStack

import pytest

import bcv.spaces

pytest.register_assert_rewrite("tests.spaces.harness")

from tests.spaces.harness import running  # noqa: E402


@pytest.fixture(scope="session")
def keyfile(tmp_path_factory):
    path = tmp_path_factory.mktemp("key") / "spaces.key"
    bcv.spaces.create_key(path)
    return path


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """The folder of `server`."""
    return tmp_path_factory.mktemp("spaces") / "store"


@pytest.fixture(scope="session")
def server(store, keyfile):
    with running(store.parent, store, keyfile) as server:
        yield server


@pytest.fixture
def admin(server):
    """A client of a space of its own."""
    return server.client()


@pytest.fixture
def start(tmp_path, keyfile):
    """A function that starts a server for this test alone."""
    with ExitStack() as stack:
        yield lambda container, *options: stack.enter_context(running(tmp_path, container, keyfile, *options))
