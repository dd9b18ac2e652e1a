import itertools
from contextlib import ExitStack

import pytest

pytest.register_assert_rewrite("tests.vfs.daemon.harness")

from tests.vfs.daemon.harness import Daemon, Site  # noqa: E402


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def daemon(tmp_path):
    """Not started yet."""
    with ExitStack() as stack:
        yield Daemon(tmp_path, stack)


@pytest.fixture
def make_site(tmp_path, stack):
    numbers = itertools.count()
    return lambda *args, **options: Site(tmp_path / f"site{next(numbers)}", stack, *args, **options)


@pytest.fixture
def site(make_site):
    return make_site()


@pytest.fixture
def token(tmp_path, site):
    """A file with the one token that the site accepts. As `auth`, it becomes a callback."""
    path = tmp_path / "token"
    path.write_text("first-token")
    site.tokens = {"first-token"}
    return path
