"""Which host paths a container's variables may name.

CRIU restores whatever it is given, as root. So a container's author must not be able to write to a
store, nor have Tardis write where the system keeps its own files.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path

from tardis.bundle import config, edits
from tardis.bundle.job import KUBERNETES, Job
from tardis.errors import StorageError
from tardis.settings import Settings
from tardis.storage import reach
from tardis.storage.base import JobStorage, Reach
from tardis.store import posix

# In the directory above all work directories, whose content is the containers' own.
WORK_MARK = ".tardis-work"
_TOO_BROAD = "/ /home /opt /root /tmp /var /var/lib /var/tmp"
_SYSTEM = (
    "/bin /boot /dev /etc /lib /lib32 /lib64 /libx32 /nix /opt/cni /opt/containerd /proc /run /sbin /snap "
    "/sys /usr /var/cache /var/log /var/spool /var/vcap/data/garden /var/vcap/data/grootfs"
)
_IN_VAR_LIB = "apt cloud cni containerd containers docker dpkg etcd k0s kubelet rancher rpm systemd tardis"


def _refusal(what: str, why: str) -> StorageError:
    hint = "The node's allowed_host_paths setting says where checkpoints may go"
    return StorageError(f"{what} is refused: {why}", hint=hint, reason="path_refused")


def resolve(variable: str, value: str, job: Job, settings: Settings) -> Path:
    """The real path that `value` names, if the node allows it."""
    path = Path(os.path.realpath(value))
    if path != settings.checkpoint_dir.resolve() and (why := _objection(path, job, settings)):
        raise _refusal(f"{variable}={value}" + (f", which is {path}," if str(path) != value else ""), why)
    return path


def _objection(path: Path, job: Job, settings: Settings) -> str | None:
    marks = (each / WORK_MARK for each in (path, *path.parents))
    if posix.is_inside_a_job(path) or any(map(os.path.lexists, marks)):
        return "it is inside a job's checkpoint or work directory"
    if settings.allowed_host_paths is not None:
        allowed = any(path.is_relative_to(each.resolve()) for each in settings.allowed_host_paths)
        return None if allowed else "it is not in allowed_host_paths"
    if job.namespace == KUBERNETES:
        return "a Kubernetes pod may only name paths that are in allowed_host_paths"
    system = [*_SYSTEM.split(), *(f"/var/lib/{name}" for name in _IN_VAR_LIB.split())]
    system += [sys.prefix, str(settings.state_dir), str(settings.work_dir)]
    in_home = path.parts[1:2] in (("root",), ("home",)) and any(part[0] == "." for part in path.parts)
    real = map(os.path.realpath, system)
    if in_home or str(path) in _TOO_BROAD.split() or any(map(path.is_relative_to, real)):
        return "it belongs to the system or to an engine"
    return None


def check_out_of_reach(storage: JobStorage, bundle: config.Bundle, settings: Settings) -> None:
    """Refuse a store, named by a variable, that the container can write to."""
    if storage.store.is_bucket or reach(storage) is Reach.ONE_AT_A_TIME:
        return
    if storage.store.directory == settings.checkpoint_dir.resolve():
        return
    ours = edits.added_workdir(bundle.spec).get("source")
    writable = (m for m in bundle.mounts if config.is_bind(m) and config.is_writable(m))
    binds = [m for m in writable if m.get("source") != ours]
    sources = {Path(os.path.realpath(bundle.path / m.get("source", ""))): m["destination"] for m in binds}
    checkpoints = posix.reach_of(storage.store.directory, storage.job)
    for source, destination in (sources | {bundle.rootfs: "/"}).items():
        if checkpoints.is_relative_to(source) or source.is_relative_to(checkpoints):
            raise _refusal(storage.store, f"the container can write to it, through its {destination}")
