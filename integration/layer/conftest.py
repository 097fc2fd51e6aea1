import pytest


@pytest.fixture
def rig(tmp_path):
    from rig import Rig  # Only a node has this directory on its path.

    with Rig(tmp_path) as rig:
        yield rig
