from contextlib import ExitStack

import pytest

import bcv


@pytest.fixture
def open_vfs(tmp_path):
    """A function that opens a VFS on the cache directory that goes with its name. All are closed at the end."""
    with ExitStack() as stack:

        def open_vfs(name="bcv", **options):
            return stack.enter_context(bcv.VFS(tmp_path / f"cache-{name}", name, **options))

        yield open_vfs
