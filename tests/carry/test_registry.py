"""A restore loads every repair that its checkpoint calls for, and no other."""

import importlib
import pkgutil
import subprocess
import sys

from tardis import carry
from tardis.carry import registry
from tardis.carry.base import Check, Repair
from tardis.carry.network.connected import OnceConnected

RESTORE_STEPS = "during_restore", "namespaces_made", "processes_made", "before_start"


def parts():
    modules = [
        importlib.import_module(it.name) for it in pkgutil.walk_packages(carry.__path__, "tardis.carry.")
    ]
    found = {it for module in modules for it in vars(module).values() if isinstance(it, type)}
    return {it for it in found if issubclass(it, Check | Repair)} - {Check, Repair, OnceConnected}


def loaded_for(*names):
    return {type(each) for each in registry.repairs_for(names)}


def test_every_check_and_repair_is_listed():
    assert {type(registry.make(name)) for name in registry.PARTS | registry.FOR_GPUS} == parts()


def test_the_parts_with_options_for_the_dump_are_loaded_before_criu_starts():
    asked = {it for it in parts() if getattr(it, "dump_options", Repair.dump_options) != Repair.dump_options}
    early = {type(registry.make(name)) for name in registry.EARLY}
    assert early <= asked <= early | {type(registry.make(name)) for name in registry.FOR_GPUS}


def test_a_repair_is_loaded_for_the_files_that_it_writes():
    repairs = [it for it in parts() if issubclass(it, Repair)]
    for kind in (
        it for it in repairs if any(getattr(it, s) is not getattr(Repair, s) for s in RESTORE_STEPS)
    ):
        module = sys.modules[kind.__module__]
        assert kind in loaded_for(registry.ALWAYS, f"{getattr(module, '_DETAILS', '')}.json")
        if kind.before_start is not Repair.before_start:
            assert kind in loaded_for(
                f"{kind.waiting}.json" if issubclass(kind, OnceConnected) else module._COPY
            )


def test_a_restore_of_a_plain_job_loads_nothing_for_volumes():
    script = "import sys; from tardis.carry import arrival; arrival.preload(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "tardis.carry.network.connections" in loaded
    assert not {"tardis.undo.link", "tardis.carry.files.writes", "tardis.carry.files.peers"} & {
        *loaded.split()
    }
