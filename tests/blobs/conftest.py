from contextlib import ExitStack

import pytest

import bcv
from bcv.blobs import BlobStore
from tests.blobs.support import CHUNK
from tests.support.emulators import new_container


@pytest.fixture
def folder_box(tmp_path):
    box = bcv.Container(tmp_path / "box")
    box.create(block_size=1 << 17)
    return box


@pytest.fixture(params=["file", "s3"])
def either_box(request):
    with new_container(request, request.param) as box:
        box.create(block_size=1 << 17)
        yield box


@pytest.fixture
def client():
    """Opens a store with small chunks, as another machine would."""
    with ExitStack() as stack:
        yield lambda box, *name, **options: stack.enter_context(
            BlobStore(box, *name, **{"chunk_size": CHUNK} | options)
        )
