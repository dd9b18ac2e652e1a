import shutil
from contextlib import ExitStack

import pytest

import bcv
from tests.support.databases import make_container
from tests.support.faults import Tap


@pytest.fixture
def open_vfs(tmp_path):
    """A function that opens a VFS on the cache directory that goes with its name. All are closed at the end."""
    with ExitStack() as stack:

        def open_vfs(name="bcv", **options):
            return stack.enter_context(bcv.VFS(tmp_path / f"cache-{name}", name, **options))

        yield open_vfs


@pytest.fixture(scope="session")
def _two_databases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two-databases")
    make_container(folder, names=("app.db", "other.db"))
    return folder


@pytest.fixture
def box(_two_databases, tmp_path):
    """A folder container with 32 KiB blocks. Its app.db and other.db both equal tmp_path/source.db, of 2,000 rows."""
    shutil.copytree(_two_databases, tmp_path, dirs_exist_ok=True)
    return bcv.Container(tmp_path / "store")


@pytest.fixture
def tap(box):
    return Tap(box)


@pytest.fixture
def attached(open_vfs, request):
    """Like `open_vfs`, with a container attached as "box": by default the `box` fixture."""

    def attached(name="bcv", container=None, **options):
        vfs = open_vfs(name, **options)
        vfs.attach(container or request.getfixturevalue("box"), "box", if_not_attached=True)
        return vfs

    return attached
