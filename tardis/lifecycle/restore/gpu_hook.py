"""Running NVIDIA's prestart hook for a restored container, which gives it its new GPUs.

The hook takes a process that has the container's cgroups, and the node's files with the container's mounts
at its root's path. So it is given such a process, and what it mounts there is moved into the container.
"""

from __future__ import annotations

import os
import subprocess
from functools import partial
from pathlib import Path

from tardis.bundle.config import Spec
from tardis.carry.gpu import hook_mounts
from tardis.carry.process import namespaces
from tardis.carry.situation import Restoring
from tardis.errors import TardisError
from tardis.lifecycle.restore import engine_hooks
from tardis.linux import libc, mounts, process, worker

_PATIENCE = 120


def run(restoring: Restoring, pid: int) -> None:
    for hook in hook_mounts.hooks(restoring.bundle):
        with engine_hooks.failing_the_restore("prestart", hook):
            late = TardisError("it did not end", reason="timeout")
            worker.bounded(partial(_run, hook, restoring, pid), _PATIENCE, late)


def _run(hook: Spec, restoring: Restoring, pid: int) -> None:
    rootfs, had = restoring.bundle.rootfs, {each.point for each in mounts.table(pid)}
    # Before the container's own view of them, which is read-only, is among our mounts.
    own = (each for each in process.cgroups_of(pid).items() if each[0] in ("", "devices"))
    cgroups = [found for each in own if (found := mounts.cgroup_directory(*each))]
    namespaces.show_root_at(pid, rootfs)
    dies_with_us = partial(libc.die_with, os.getpid())
    with subprocess.Popen(["/bin/sh", "-c", "read x"], stdin=subprocess.PIPE, preexec_fn=dies_with_us) as it:
        for cgroup in cgroups:
            (cgroup / "cgroup.procs").write_text(str(it.pid))
        before = {each.id for each in mounts.table()}
        state = engine_hooks.state("creating", restoring.record, restoring.bundle, it.pid)
        engine_hooks.run(hook, state, restoring.scratch)
    new = (
        each.point for each in mounts.table() if each.id not in before and each.point.is_relative_to(rootfs)
    )
    points = {"/" / each.relative_to(rootfs): each for each in sorted(new)}
    clones = {point: libc.clone_mount(source) for point, source in points.items() if point not in had}
    namespaces.enter(pid, "mnt")
    for point, clone in clones.items():
        libc.attach_mount(clone, Path(point))
