"""The contract of every store, on Azurite."""

import contextlib
import os
import signal

import pytest

from integration.testbed import azurite, conda
from integration.testbed.network import network_of
from integration.testbed.node import Node
from tardis import settings
from tardis import store as stores
from tardis.errors import StorageError
from tardis.store.bucket import access
from tardis.store.deadline import on_store
from tests import stored
from tests.conftest import node_settings  # noqa: F401
from tests.simulation import Simulation, key_file
from tests.store import test_contract as contract
from tests.store.test_contract import job  # noqa: F401

pytestmark = pytest.mark.slow
globals().update({name: test for name, test in vars(contract).items() if name.startswith("test_")})


@pytest.fixture(scope="module")
def served():
    try:
        layer = azurite.layer()
    except conda.NoMicromambaError as error:
        pytest.skip(str(error))
    with Node("azurite", layers=[layer], tardis=False) as node:
        yield node, azurite.serve(node)


class Rig:
    def __init__(self, server, directory):
        self.base, self._server, self._file = (
            f"{azurite.URL}/{os.urandom(4).hex()}",
            server,
            directory / "env",
        )
        self._file.touch(0o600)
        self.give()
        with settings.file().open("a") as file:
            print(f'store_env_file = "{self._file}"\nmetadata_url = "http://127.0.0.1:1"', file=file)

    def give(self, **changes):
        self._file.write_text(
            "".join(f"{name}={value}\n" for name, value in (azurite.VARIABLES | changes).items())
        )
        access.doubt()

    @contextlib.contextmanager
    def stalled(self):
        self._server.kill(signal.SIGSTOP)
        try:
            yield
        finally:
            self._server.kill(signal.SIGCONT)


@pytest.fixture
def rig(served, tmp_path, node_settings, monkeypatch):  # noqa: F811
    for name in [each for each in os.environ if each.startswith("AZURE_") or each.upper().endswith("_PROXY")]:
        monkeypatch.delenv(name)
    with network_of(served[0]):
        yield Rig(served[1], tmp_path)


def test_it_is_proven_and_its_refusals_are_understood(rig):
    stores.open_store(rig.base, 30).prove()
    with pytest.raises(StorageError, match="does not exist"):
        stores.open_job("az://missing", stored.JOB, 10).head()
    rig.give(AZURE_STORAGE_ACCOUNT_KEY="d3Jvbmc=")
    with pytest.raises(StorageError, match="denied a write"):
        stores.open_job(rig.base, stored.JOB, 10).prepare()


def test_incremental_checkpoints_restore_and_leave_no_garbage(rig, tmp_path, monkeypatch):
    made = Simulation(tmp_path / "job", monkeypatch, rig.base, encryption_key_file=key_file(tmp_path / "key"))
    made.fill(0, 2000)
    for _ in range(3):
        made.change(0.05)
        made.checkpoint()
    assert [made.restores(each) for each in made.entries()] == [True, True]
    made.finish()
    made.store.purge()
    assert on_store(made.store, lambda: list(made.store.objects.below("_data"))) == []
