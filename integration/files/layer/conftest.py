import pytest


@pytest.fixture
def rig(tmp_path):
    from rig import Rig  # Only a node has this directory on its path.

    with Rig(tmp_path) as rig:
        yield rig


@pytest.fixture(params=["on_the_node", "in_the_tree"])
def either_way(request, rig, monkeypatch):
    """Where `apply` keeps what it takes out, however little that is."""
    rig.will_settle = request.param == "in_the_tree"
    monkeypatch.setattr("tardis.layer.apply.NODES_SHARE", -1)
