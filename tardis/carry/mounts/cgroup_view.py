"""The job's view of its cgroup, from which runtimes read their limits. criu/shim.py does the work."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from tardis.bundle import config
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring
from tardis.criu import steering

_SHIM = Path(steering.__file__).with_name("shim.py")


class CgroupView(Repair):
    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        bundle, variables = restoring.bundle, restoring.variables
        has_namespace = "cgroup" in bundle.namespaces
        points = [config.destination_of(each) for each in bundle.mounts if each.get("type") == "cgroup"]
        has_v1_mount = points and not os.path.exists("/sys/fs/cgroup/cgroup.controllers")
        if has_namespace or has_v1_mount:
            (directory := restoring.scratch / "bin").mkdir()
            (directory / "criu").symlink_to(_SHIM.with_suffix(".sh"))
            variables["PATH"] = f"{directory}:{variables['PATH']}"
            variables["TARDIS_PYTHON"], variables["TARDIS_SHIM"] = sys.executable, str(_SHIM)
            variables["TARDIS_CGROUP_MOUNT"] = "" if has_namespace else points[0]
            criu_config = restoring.node.state.criu_config(restoring.record.container)
            variables["TARDIS_CRIU_CONFIG"] = str(criu_config)
        yield
