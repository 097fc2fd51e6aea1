"""What a kind of storage has to provide."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from tardis.bundle.job import Job
from tardis.bundle.options import Options
from tardis.records import stored
from tardis.settings import Settings
from tardis.store.model import Location


@stored("kind job store work")
@dataclass(frozen=True)
class JobStorage:
    """Where one job's data is on this node, while it is attached."""

    kind: str
    job: Job
    store: Location
    work: Path


class Reach(enum.Enum):
    """Which nodes can use a job's storage."""

    THIS_NODE = enum.auto()
    ALL_AT_ONCE = enum.auto()
    ONE_AT_A_TIME = enum.auto()


class Provider(Protocol):
    """One kind of storage, as a module. Every call may be repeated, and raises StorageError.

    The caller holds a per-job lock on this node around `attach` and `detach`.
    """

    REACH: Reach

    def locate(self, job: Job, options: Options, settings: Settings) -> JobStorage:
        """Say where the job's data will be, or refuse the request. Changes nothing."""

    def attach_time(self, settings: Settings) -> float:
        """How long one create may wait for the storage, beyond store_timeout."""

    def attach(self, storage: JobStorage, options: Options, settings: Settings, wait: float) -> None:
        """Make the storage's paths usable, before a create. `wait` is what is left of `attach_time`."""

    def detach(self, storage: JobStorage, settings: Settings) -> None:
        """Let another node have the storage: no container of the job runs here any more."""
