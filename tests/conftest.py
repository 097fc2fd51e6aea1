"""Unit tests need no root and no engine, and never read or write the node's own settings, state or log."""

import json

import pytest
from hypothesis import settings as hypothesis_settings

from tardis import log
from tardis.node.context import Node

hypothesis_settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis_settings.load_profile("seeded")


@pytest.fixture
def node_settings(tmp_path, monkeypatch):
    """Settings that keep everything under `tmp_path`, for this process and its children."""
    names = {
        "checkpoint_dir": "checkpoint",
        "work_dir": "work",
        "state_dir": "state",
        "log_file": "tardis.log",
    }
    file = tmp_path / "config.toml"
    file.write_text("".join(f'{key} = "{tmp_path / name}"\n' for key, name in names.items()))
    monkeypatch.setenv("TARDIS_CONFIG", str(file))
    log.setup(loaded := Node.load().check(), "wrapper")
    return loaded


@pytest.fixture
def logged(node_settings):
    """Gives the log's records so far."""
    path = node_settings.log_file
    return lambda: [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
