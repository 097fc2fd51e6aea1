"""Which checkpoints have to go under a limit of age or size, and their removal."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Iterator
from dataclasses import dataclass

from tardis.admin import edits, groups
from tardis.admin.inventory import Inventory, JobStatus
from tardis.admin.summary import Item, freed_by, size_of
from tardis.errors import ClaimError, Reason, TardisError
from tardis.node.context import Node
from tardis.store.model import KEPT_AFTER_DELETION, Kind, WorkloadState

# A job whose node has been silent for less than this may be frozen there, or about to be started elsewhere.
ABANDONED_AFTER = 3600
# A restore may still be writing the files that it winds back.
_SAVING_FOR = 600
_TIDY_AFTER = 86400
# Nothing is known of a checkpoint whose manifest this node cannot read.
_UNKNOWN = Reason.NEWER_FORMAT, Reason.IO_ERROR


@dataclass(frozen=True)
class Removal:
    job: JobStatus
    item: Item
    reason: str
    # Less than the item's size if other checkpoints still have some of its packs.
    freed: int = 0


def removable(job: JobStatus, now: float) -> list[Item]:
    """All but a running job's best checkpoint, any left behind, results, and any that is not understood."""
    summary = job.summary
    behind = (item for item in summary.left_behind if not _is_given_up(job, item, now))
    kept = [*behind, *summary.of_kind(Kind.RESULTS)]
    items = [item for item in summary.items if item.reason not in _UNKNOWN and item not in kept]
    if job.held is False or (job.held is None and summary.silence > ABANDONED_AFTER):
        return items
    return [
        item
        for item in items
        if edits.is_settled(item)
        and item != _best(job)
        and not (item.kind == Kind.SAVED and now - item.since < _SAVING_FOR)
    ]


def plan(jobs: list[JobStatus], max_age: float | None, max_size: int | None, now: float) -> list[Removal]:
    """`max_size` is for each store by itself: freeing one disk does nothing for another."""
    removals = []

    def is_old(job: JobStatus, item: Item) -> bool:
        state, since = job.summary.standing
        if _is_given_up(job, item, now):
            return True
        age = now - max(item.since, since if state == WorkloadState.ACTIVE else 0)
        return max_age is not None and age > max_age and state != WorkloadState.SUSPENDED

    for base in dict.fromkeys(job.store.base for job in jobs):
        here = [job for job in jobs if job.store.base == base]
        size = sum(job.summary.size for job in here)
        candidates = [(job, item) for job in here for item in removable(job, now)]
        # A group's checkpoint stays while any member needs its part, and otherwise goes whole.
        needed = {it.id for job in here if (it := _best(job)) and it.group and (job, it) not in candidates}
        candidates = [(job, it) for job, it in candidates if it.id not in needed]
        candidates.sort(key=lambda pair: (not is_old(*pair), pair[1].kind == Kind.CURRENT, pair[1].since))
        left = {job.store: list(job.summary.items) for job in here}
        # A job's best checkpoint goes for the sake of size only if it is not recent, and if that helps.
        best = [(job, item) for job, item in candidates if item == _best(job) and not is_old(job, item)]
        spared = {item.path for job, item in best if _is_recent(job, item, now)}
        going = {item.path for _, item in candidates} - spared
        least = sum(size_of(it for it in job.summary.items if it.path not in going) for job in here)
        if max_size is not None and least > max_size:
            spared = {item.path for _, item in best}
        recent, broken = (
            {item.id for _, item in best if item.group and item.path in spared},
            dict[object, str](),
        )
        spared |= {item.path for _, item in candidates if item.id in recent}
        for job, item in candidates:
            is_over = max_size is not None and size > max_size and item.path not in spared
            part_of = item.id if item.group and item == _best(job) else None
            if is_old(job, item) or is_over or part_of in broken:
                reason = "expired" if is_old(job, item) else "over_size"
                reason = broken.setdefault(part_of, reason) if part_of else reason
                freed = freed_by(item, left[job.store])
                removals.append(Removal(job, item, reason, freed))
                left[job.store].remove(item)
                size -= freed
    return removals


def carry_out(removals: list[Removal], node: Node) -> Iterator[Removal | TardisError]:
    """Yields each removal that is made, and each failure. What has changed since the plan is left."""
    stalled = set()
    for removal in removals:
        if removal.job.store.base in stalled:
            continue
        try:
            if edits.remove(removal.job, functools.partial(_still, removal), node, reason=removal.reason):
                # At once: the disk may be full, and the other jobs may take hours.
                edits.purge(removal.job.store.base, node, removal.job.store.job)
                yield removal
        except ClaimError:
            continue
        except TardisError as error:
            if error.reason == Reason.STORAGE_STALLED:
                stalled.add(removal.job.store.base)
            yield error


def sweep(found: Inventory, node: Node) -> Iterator[TardisError]:
    """Free the space of what was removed, and of what dead containers left half written."""
    for base in found.stores:
        try:
            for job in found.jobs:
                if job.store.base == base and _is_abandoned(job):
                    # Taking a claim clears away all that was under the one before.
                    with contextlib.suppress(ClaimError):
                        edits.remove(job, lambda _: [], node, reason="expired")
            edits.purge(base, node)
            groups.sweep(base, found, node)
        except TardisError as error:
            yield error


def _is_given_up(job: JobStatus, item: Item, now: float) -> bool:
    """A later checkpoint is that of a workload that has come back, on a node of an earlier release."""
    state, since = job.summary.standing
    return state == WorkloadState.DELETED and item.since <= since < now - KEPT_AFTER_DELETION


def _best(job: JobStatus) -> Item | None:
    """The current checkpoint, or else the one that `tardis recover` would bring back."""
    return next((item for item in job.summary.items if item.kind.is_checkpoint and not item.problem), None)


def _is_recent(job: JobStatus, item: Item, now: float) -> bool:
    """The job may be on its way to another node: it was saved, or last had a container, within the hour."""
    had_container = job.summary.claim and job.summary.claim.holder and job.summary.claim.holder.container
    return now - item.since < ABANDONED_AFTER or bool(had_container and job.summary.silence < ABANDONED_AFTER)


def _still(removal: Removal, job: JobStatus) -> list[Item]:
    return [item for item in removable(job, time.time()) if item.same_as(removal.item)]


def _is_abandoned(job: JobStatus) -> bool:
    claim = job.summary.claim
    is_remembered = job.summary.removed and time.time() - job.summary.removed.time < edits.TRACE_FOR
    untidy = (job.is_empty and not is_remembered) or bool(claim and not claim.free)
    return untidy and not job.held and not job.summary.problem and job.summary.silence > _TIDY_AFTER
