import pytest

from integration.gpu.training import proven


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return tmp_path_factory.mktemp("store")


@pytest.fixture(scope="module")
def a(store):
    with proven("a", (0, 1), store) as here:
        yield here


@pytest.fixture(scope="module")
def b(store):
    """Its GPUs have other UUIDs, other names in /dev, and each other's device numbers."""
    with proven("b", (5, 3), store) as here:
        yield here
