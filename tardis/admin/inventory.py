"""The jobs in every store that this node knows, and the status of each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from tardis import store as stores
from tardis.admin.summary import Summary, summarise
from tardis.bundle.job import Job
from tardis.errors import StorageError
from tardis.lifecycle import claims
from tardis.node import known_stores
from tardis.node.context import Node
from tardis.store.deadline import bounded, with_deadline
from tardis.store.interface import JobStore, Store
from tardis.store.model import ClaimPhase, Holder, Kind, Location

# NFS may show a file's time a minute late.
_CACHED_FOR = 60
_PHASES = {ClaimPhase.CHECKPOINTING: "checkpointing", ClaimPhase.LEAVING: "stopping"}


@dataclass(frozen=True)
class JobStatus:
    summary: Summary
    # Whether something has the job. None if its holder is on another node, and so cannot be seen.
    held: bool | None

    @property
    def store(self) -> JobStore:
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
        phase = summary.claim.phase if summary.claim else ClaimPhase.RUNNING
        if self.held is None and summary.silence > (holder.lease_seconds if holder else 0) + _CACHED_FOR:
            return "silent"
        if self.held is not False:
            return "busy" if holder and not holder.container else _PHASES.get(phase, "running")
        if summary.problem or (summary.current and summary.current.problem):
            return "unusable"
        if summary.current:
            return "finished" if phase == ClaimPhase.FINISHED else "saved"
        return "set-aside" if summary.of_kind(Kind.ASIDE) else "no-checkpoint"


@dataclass
class Inventory:
    jobs: list[JobStatus] = field(default_factory=list)
    # The stores that were read, and why each of the others could not be.
    stores: list[Location] = field(default_factory=list)
    failures: list[StorageError] = field(default_factory=list)
    # Every job that was seen, wanted or not.
    names: set[Job] = field(default_factory=set)


def take(
    node: Node,
    only: Location | None = None,
    wanted: Callable[[Job], bool] = lambda _: True,
    *,
    chore: tuple[str, float] | None = None,
) -> Inventory:
    """A store that stalls costs store_timeout, and the others are still read.

    `chore` leaves out the stores on which another node has done that within so many seconds.
    """
    found = Inventory()
    for base in [only] if only else _known_stores(node, found.failures):
        try:
            store = stores.open_store(base, node.store_timeout)
            if chore and not store.take_turn(*chore):
                continue
            names, jobs = _read(store, wanted, node)
        except StorageError as error:
            found.failures.append(error)
        else:
            found.stores.append(base)
            found.names.update(names)
            found.jobs += jobs
    return found


def status_of(store: JobStore, node: Node) -> JobStatus:
    summary = summarise(store)
    if not summary.claim or summary.claim.free:
        return JobStatus(summary, False)
    return JobStatus(summary, lives(summary.claim.holder, store, node) if summary.claim.holder else None)


def lives(other: Holder, store: JobStore, node: Node) -> bool | None:
    """Whether the holder of a job in that store is alive. None if this node cannot see it."""
    return claims.lives(other, claims.holder("", node), store.is_shared(), False, node)


@with_deadline
def _read(store: Store, wanted: Callable[[Job], bool], node: Node) -> tuple[list[Job], list[JobStatus]]:
    present = store.jobs()
    chosen = [each for each in present if wanted(each.job)]
    return [each.job for each in present], store.each(lambda each: status_of(each, node), chosen)


def _known_stores(node: Node, failures: list[StorageError]) -> list[Location]:
    try:
        where = f"the store {node.checkpoint_dir}"
        return bounded(where, node.store_timeout, lambda: known_stores.resolved(node))
    except StorageError as error:
        # Only resolving the default store's path can stall.
        failures.append(error)
        return [base for base in known_stores.used(node) if base != Location(node.checkpoint_dir)]
