"""A bucket: the node's store_url, or TARDIS_STORE_URL. The work directory is on the node, and is saved."""

from __future__ import annotations

import zlib

from tardis.bundle.job import Job
from tardis.bundle.options import Options
from tardis.errors import StorageError
from tardis.settings import Settings
from tardis.storage.base import JobStorage, Reach
from tardis.store.model import Location

REACH = Reach.ALL_AT_ONCE


def locate(job: Job, options: Options, settings: Settings) -> JobStorage:
    url = options.store_url or settings.store_url or ""
    is_allowed = any(f"{url}/".startswith(f"{it}/") for it in settings.allowed_store_urls)
    if url != settings.store_url and not is_allowed:
        raise StorageError(
            f"TARDIS_STORE_URL={url} is refused: it is not in allowed_store_urls",
            hint="The node's allowed_store_urls setting says where checkpoints may go",
            reason="path_refused",
        )
    # Jobs of one name in two stores are two jobs.
    home = settings.work_dir.resolve() / ".buckets" / f"{zlib.crc32(url.encode()):08x}"
    return JobStorage("bucket", job, Location(url), home / job.path)


def attach_time(settings: Settings) -> float:
    return 0


def attach(storage: JobStorage, options: Options, settings: Settings, wait: float) -> None:
    """There is nothing to mount."""


def detach(storage: JobStorage, settings: Settings) -> None:
    """Every node has it all the time. The job's claim keeps them apart."""
