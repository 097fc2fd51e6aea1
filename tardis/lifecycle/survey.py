"""The jobs in every store that this node knows, and how each one stands."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from tardis.bundle.job import Job
from tardis.checkpoint import claim as claims
from tardis.checkpoint import store as stores
from tardis.checkpoint.claim import Holder
from tardis.checkpoint.store import Store
from tardis.checkpoint.summary import ASIDE, Summary, summarise
from tardis.errors import StorageError
from tardis.lifecycle import storage
from tardis.settings import Settings
from tardis.volumes import networkfs

# NFS may show a file's time a minute late.
_CACHED_FOR = 60
_PHASES = {claims.CHECKPOINTING: "checkpointing", claims.LEAVING: "stopping"}


@dataclass(frozen=True)
class Standing:
    summary: Summary
    # Whether something has the job. None if its holder is on another node, and so cannot be seen.
    held: bool | None

    @property
    def store(self) -> Store:
        return self.summary.store

    @property
    def holder(self) -> Holder | None:
        return self.summary.claim.holder if self.summary.claim and self.held is not False else None

    @property
    def is_empty(self) -> bool:
        return self.held is False and not self.summary.items and not self.summary.problem

    @property
    def state(self) -> str:
        summary, holder = self.summary, self.holder
        phase = summary.claim.phase if summary.claim else ""
        if self.held is None and summary.silence > (holder.lease if holder else 0) + _CACHED_FOR:
            return "silent"
        if self.held is not False:
            return "busy" if holder and not holder.container else _PHASES.get(phase, "running")
        if summary.problem or (summary.current and summary.current.problem):
            return "unusable"
        if summary.current:
            return "finished" if phase == claims.FINISHED else "saved"
        return "set-aside" if summary.of_kind(ASIDE) else "no-checkpoint"


@dataclass
class Survey:
    jobs: list[Standing] = field(default_factory=list)
    # The stores that were read, and why each of the others could not be.
    stores: list[Path] = field(default_factory=list)
    failures: list[StorageError] = field(default_factory=list)
    # Every job that was seen, wanted or not.
    names: set[Job] = field(default_factory=set)


def survey(
    settings: Settings, only: Path | None = None, wanted: Callable[[Job], bool] = lambda _: True
) -> Survey:
    """A store that stalls costs store_timeout, and the others are still read."""
    found = Survey()
    for base in [only] if only else _known_stores(settings, found.failures):
        try:
            names, jobs = on(base, settings, functools.partial(_read, base, wanted, settings))
        except StorageError as error:
            found.failures.append(error)
        else:
            found.stores.append(base)
            found.names.update(names)
            found.jobs += jobs
    return found


def on(base: Path, settings: Settings, work: Callable[[], storage.T], keep: int | None = None) -> storage.T:
    return storage.bounded(f"the store {base}", settings.store_timeout, work, keep)


def standing_of(store: Store, settings: Settings) -> Standing:
    """Call from a worker."""
    summary = summarise(store)
    if not summary.claim or summary.claim.free:
        return Standing(summary, False)
    return Standing(summary, lives(summary.claim.holder, store, settings) if summary.claim.holder else None)


def lives(other: Holder, store: Store, settings: Settings) -> bool | None:
    shared = networkfs.is_network_mount(store.base)
    return storage.lives(other, storage.holder("", settings), shared, False, settings)


def _read(base: Path, wanted: Callable[[Job], bool], settings: Settings) -> tuple[list[Job], list[Standing]]:
    present = stores.jobs_in(base)
    return [each.job for each in present], [standing_of(s, settings) for s in present if wanted(s.job)]


def _known_stores(settings: Settings, failures: list[StorageError]) -> list[Path]:
    try:
        return on(settings.checkpoint_dir, settings, lambda: storage.known_stores(settings))
    except StorageError as error:
        # Only resolving the default store's path can stall, and that store comes first.
        failures.append(error)
        return [base for base in storage.used_stores(settings) if base != settings.checkpoint_dir]
