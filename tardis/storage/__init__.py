"""Where a job's checkpoint and work directory live."""

from __future__ import annotations

import importlib
import typing
from pathlib import Path

from tardis.bundle.job import Job
from tardis.bundle.options import Options
from tardis.settings import Settings
from tardis.storage.base import JobStorage, Provider, Reach
from tardis.store.model import Location


def kind_for(options: Options, settings: Settings) -> str:
    """The name of a module of this package. Records hold it, so such a module is never renamed."""
    if options.enable_managed_ebs:
        return "ebs"
    if options.networkfs_host_path:
        return "networkfs"
    has_url = options.store_url or settings.store_url
    return "bucket" if has_url and not options.checkpoint_host_path else "local"


def provider(kind: str) -> Provider:
    """Each kind is the module of its name, imported when a job needs it."""
    return typing.cast(Provider, importlib.import_module(f"{__name__}.{kind}"))


def reach(storage: JobStorage) -> Reach:
    return provider(storage.kind).REACH


def work_directory_beside(base: Location, job: Job, settings: Settings) -> Path | None:
    """The work directory of a job of which only the store is known. Call from a worker."""
    if base.is_bucket:
        return None
    store = base.directory
    places = [settings.work_dir] * (store == settings.checkpoint_dir.resolve())
    places += [store / ".work", store.parent / "work"]
    return next((path for place in places if (path := place / job.path).is_dir()), None)
