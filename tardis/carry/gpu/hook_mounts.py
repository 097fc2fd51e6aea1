"""What NVIDIA's prestart hook has mounted. runc knows nothing of it, and would run the hook too early.

`docker run --gpus` and the container toolkit's legacy mode use that hook. CRIU gets the driver's files from
the node, and `lifecycle/restore/gpu_hook.py` runs the hook for the new container's GPUs.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tardis import files
from tardis.bundle import binds, config
from tardis.bundle.config import Bundle, Spec
from tardis.carry import details
from tardis.carry.base import Repair
from tardis.carry.process import namespaces
from tardis.carry.situation import Restoring, Saving
from tardis.criu import steering
from tardis.errors import Reason, RestoreError
from tardis.linux import libc, mounts, worker
from tardis.linux.mounts import Mount
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "gpu-mounts"
_NAMES = "nvidia-container-runtime-hook", "nvidia-container-toolkit"
# The hook puts a tmpfs there, with a directory for each GPU.
_PROC = "/proc/driver/nvidia"


@stored("sources directories")
class Hooked(NamedTuple):
    # Where the node had each mount, by where the container has it.
    sources: dict[str, str]
    directories: tuple[str, ...]


def hooks(bundle: Bundle) -> list[Spec]:
    prestart = (bundle.spec.get("hooks") or {}).get("prestart") or ()
    return [each for each in prestart if os.path.basename(each.get("path", "")) in _NAMES]


class HookMounts(Repair):
    def dump_options(self, saving: Saving) -> list[str]:
        if not hooks(saving.bundle):
            return []
        nodes, sources = mounts.table(), {}
        declared = {config.destination_of(each) for each in saving.bundle.mounts}
        root = next(each.device for each in saving.survey.mounts.values() if each.point == Path("/"))
        for mount in saving.survey.mounts.values():
            if (point := str(mount.point)) in declared or binds.innermost(point, saving.binds):
                continue
            if mount.device != root and not _is_runcs(mount) and (source := _on_the_node(mount, nodes)):
                sources[point] = str(source)
        directories = tuple(each for each in sources if os.path.isdir(f"/proc/{saving.pid}/root{each}"))
        details.write(saving.images, _DETAILS, Hooked(sources, directories))
        return [option for point in sources if (option := steering.external_mount(point, point))]

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        then = details.read(restoring.images, _DETAILS, Hooked) or Hooked({}, ())
        if not (theirs := hooks(restoring.bundle)):
            message = "the checkpoint is not this container's: the job had NVIDIA's hook, and this has none"
            raise RestoreError(message, hint="Create the container as it was", reason=Reason.MISMATCH)
        self._stale = []
        for point, source in then.sources.items():
            if point.startswith(("/dev/", f"{_PROC}/")) or not os.path.exists(source):
                self._stale.append(point)
                # Anything that a user namespace can reach will do, since it goes before the job runs.
                source = _PROC if point in then.directories else os.devnull
            restoring.options.extend(filter(None, [steering.external_mount(point, source)]))
        # Only runc sees this copy, so the bundle keeps its hook whatever happens to us.
        spec, copy = config.read(restoring.bundle.path).spec, restoring.scratch / "config.json"
        spec["hooks"]["prestart"] = [each for each in spec["hooks"]["prestart"] if each not in theirs]
        files.write_json(copy, spec, durable=False)
        restoring.before_exec.append(partial(_cover, restoring.bundle.path / "config.json", copy))
        yield

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        has_proc = any(each.point == Path(_PROC) for each in survey.mounts.values())

        def work() -> None:
            namespaces.enter(survey.init, "mnt")
            for point in map(Path, self._stale):
                libc.detach_mount(point)
                if point.is_relative_to("/dev"):
                    point.unlink()
            if has_proc:
                libc.detach_mount(Path(_PROC))

        worker.bounded(work, 10, RestoreError("the old GPU's mounts could not be removed", reason="timeout"))


def _is_runcs(mount: Mount) -> bool:
    """Unasked, it mounts each cgroup of v1, and in a user namespace it binds the node's usual devices."""
    is_gpu = str(mount.point).startswith(("/dev/nvidia", "/dev/dri/"))
    return mount.type == "cgroup" or (mount.point.is_relative_to("/dev") and not is_gpu)


def _on_the_node(mount: Mount, nodes: list[Mount]) -> Path | None:
    holding = (each for each in nodes if each.device == mount.device and mount.root.is_relative_to(each.root))
    found = min(holding, key=lambda each: len(each.root.parts), default=None)
    return found.point / mount.root.relative_to(found.root) if found else None


def _cover(path: Path, copy: Path) -> None:
    libc.stop_propagation()
    libc.attach_mount(libc.clone_mount(copy), path)
