import pytest


@pytest.fixture(params=["disk", "network", "inotify"])
def rig(request, tmp_path, monkeypatch):
    from undo_rig import Rig  # Only a node has this directory on its path.

    with Rig(tmp_path, request.param, monkeypatch) as rig:
        yield rig
