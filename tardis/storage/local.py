"""A directory of this node's: the default one, or TARDIS_CHECKPOINT_HOST_PATH."""

from __future__ import annotations

from tardis import files
from tardis.bundle.job import Job
from tardis.bundle.options import Options
from tardis.settings import Settings
from tardis.storage import policy
from tardis.storage.base import JobStorage, Reach
from tardis.store.model import Location

REACH = Reach.THIS_NODE


def locate(job: Job, options: Options, settings: Settings) -> JobStorage:
    if not options.checkpoint_host_path:
        base = settings.checkpoint_dir.resolve()
        return JobStorage("local", job, Location(base), settings.work_dir.resolve() / job.path)
    base = policy.resolve("TARDIS_CHECKPOINT_HOST_PATH", options.checkpoint_host_path, job, settings)
    return JobStorage("local", job, Location(base), base / ".work" / job.path)


def attach_time(settings: Settings) -> float:
    return 0


def attach(storage: JobStorage, options: Options, settings: Settings, wait: float) -> None:
    files.make_private_directory(storage.store.directory)


def detach(storage: JobStorage, settings: Settings) -> None:
    """The directory stays where it is."""
