"""The GPUs' devices in /dev. CRIU brings back the old container's, and the new one may have other GPUs."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis import gpu
from tardis.bundle import config
from tardis.carry import details
from tardis.carry.base import Repair
from tardis.carry.process import namespaces
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint import gpu_facts
from tardis.criu import steering
from tardis.errors import RestoreError
from tardis.linux import libc, worker
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "gpu-devices"
_PREFIXES = "/dev/nvidia", "/dev/dri/"


@stored("requests")
class GpuRequests(NamedTuple):
    # The mount points by which the device plugin has named the old container's GPUs.
    requests: tuple[str, ...]


class GpuDevices(Repair):
    def note(self, saving: Saving) -> None:
        if os.path.lexists(f"/proc/{saving.pid}/root{gpu.CONTROL}"):
            points = (str(each.point) for each in saving.survey.mounts.values())
            details.write(saving.images, _DETAILS, GpuRequests(tuple(filter(gpu_facts.is_request, points))))

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        then = details.read(restoring.images, _DETAILS, GpuRequests) or GpuRequests(())
        names = {Path(config.destination_of(each)).name for each in restoring.bundle.mounts}
        self._stale = [each for each in then.requests if Path(each).name not in names]
        restoring.options.extend(
            filter(None, (steering.external_mount(it, os.devnull) for it in self._stale))
        )
        yield

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        bundle = restoring.bundle
        wanted = [each for each in bundle.linux.get("devices") or () if each["path"].startswith(_PREFIXES)]

        kinds = {config.destination_of(each): each.get("type") for each in bundle.mounts}

        def work() -> None:
            namespaces.enter(survey.init, "mnt")
            for point in self._stale:
                libc.detach_mount(Path(point))
            # Otherwise they are the node's own, or runc binds them.
            if kinds.get("/dev") == "tmpfs" and "user" not in bundle.namespaces:
                _replace_devices(wanted)

        worker.bounded(work, 10, RestoreError("the GPU's devices could not be made", reason="timeout"))


def _replace_devices(wanted: list[config.Spec]) -> None:
    os.umask(0)
    for path in [each for names in ("nvidia*", "nvidia*/*", "dri/*") for each in Path("/dev").glob(names)]:
        if _is_ours(path) and stat.S_ISCHR(path.lstat().st_mode):
            path.unlink()
    for device in wanted:
        (path := Path(device["path"])).parent.mkdir(0o755, parents=True, exist_ok=True)
        if _is_ours(path.parent) and not os.path.lexists(path):
            number = os.makedev(device.get("major", 0), device.get("minor", 0))
            os.mknod(path, stat.S_IFCHR | stat.S_IMODE(device.get("fileMode", 0o666)), number)
            os.lchown(path, device.get("uid", 0), device.get("gid", 0))


def _is_ours(path: Path) -> bool:
    """On the container's own /dev, and not mounted there from the node."""
    return path.lstat().st_dev == os.stat("/dev").st_dev
