"""A network file system that the operator mounted on every node: TARDIS_NETWORKFS_HOST_PATH."""

from __future__ import annotations

from tardis import files, log
from tardis.bundle.job import Job
from tardis.bundle.options import Options
from tardis.errors import Reason, StorageError
from tardis.linux import mounts
from tardis.settings import Settings
from tardis.storage import policy
from tardis.storage.base import JobStorage, Reach
from tardis.store.model import Location
from tardis.trusted import make_trusted

REACH = Reach.ALL_AT_ONCE


def locate(job: Job, options: Options, settings: Settings) -> JobStorage:
    base = policy.resolve("TARDIS_NETWORKFS_HOST_PATH", options.networkfs_host_path or "", job, settings)
    return JobStorage("networkfs", job, Location(base / "checkpoint"), base / "work" / job.path)


def attach_time(settings: Settings) -> float:
    return 0


def attach(storage: JobStorage, options: Options, settings: Settings, wait: float) -> None:
    base = storage.store.directory.parent
    files.revalidate(base.parent, base)
    if not base.is_dir():
        raise StorageError(
            f"TARDIS_NETWORKFS_HOST_PATH is {base}, and this node has no such directory",
            hint="Mount the network file system there",
            reason=Reason.STORAGE_MISSING,
        )
    if not (mount := mounts.holding(base)).is_network:
        log.warning(
            "storage.not_network",
            f"TARDIS_NETWORKFS_HOST_PATH is {base}, which is on {mount.type}, "
            "not a network file system: checkpoints there may die with this node",
        )
    make_trusted(storage.store.directory)


def detach(storage: JobStorage, settings: Settings) -> None:
    """Every node has it all the time. The job's claim keeps them apart."""
