import random

import pytest

from tests.durability.workload import prepare


@pytest.fixture
def root(tmp_path):
    """A folder with a container in `store`."""
    prepare(tmp_path)
    return tmp_path


@pytest.fixture
def chance():
    return random.Random(1)
