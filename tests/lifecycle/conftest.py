"""Fixtures for the tests of lifecycle/."""

import subprocess

import pytest

from tardis.linux.process import Process
from tests.lifecycle.scene import Scene


@pytest.fixture
def scene(tmp_path, node_settings):
    return lambda **options: Scene(tmp_path, node_settings, **options)


@pytest.fixture
def dead():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        return Process.of(child.pid)
