"""Two nodes that share a store, on which a test can hold a lazy fetch up."""

import pytest

from integration.memory.scene import HOLDS
from integration.scenes import patched
from integration.testbed.containerd import Containerd
from integration.testbed.node import Node


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    binds = {tmp_path_factory.mktemp("shared"): "/mnt/shared"}
    with Node("a", binds) as a, Node("b", binds) as b, patched(b, "tardis.lazy.reader", HOLDS):
        yield Containerd(a).start(), Containerd(b).start()


@pytest.fixture
def a(pair, name):
    yield pair[0]
    pair[0].remove(name)
    pair[0].node.configure()


@pytest.fixture
def b(pair, name):
    yield pair[1]
    pair[1].node.sh("rm -f /run/hold /run/stall /run/fail")
    pair[1].remove(name)
    pair[1].node.configure()
