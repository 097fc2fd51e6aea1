"""Making a job start afresh or go back, even while it runs here, and noting its workload's state."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

from tardis import log
from tardis import store as stores
from tardis.admin import contents, edits, groups
from tardis.admin.inventory import JobStatus
from tardis.admin.summary import Item, summarise
from tardis.checkpoint import keys
from tardis.errors import Reason, TardisError
from tardis.group import state
from tardis.lifecycle import claims, questions
from tardis.lifecycle.groups import scopes
from tardis.lifecycle.save import take
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.interface import Lease
from tardis.store.model import History, Kind, Note, Standing, WorkloadState


def start_afresh(job: JobStatus, running: Record | None, node: Node) -> None:
    """The current checkpoint is set aside."""

    def work(lease: Lease) -> None:
        if (head := lease.store.head()).current_or_refuse():
            claims.stop_keeping(lease)
            lease.set_aside(Note.now("its owner had the job start afresh", reason="superseded"))
        lease.write_history(History(standing=head.history.standing, is_reset=True))

    if running:
        _end_after(work, running, "start afresh", node)
    else:
        edits.with_lease(job.store, job.summary, node, work)


def go_back(job: JobStatus, name: str, running: Record | None, node: Node) -> None:
    """To any checkpoint that is kept or was set aside. The current one is set aside for it."""
    item = _named(job, name)
    if not running:
        if item.kind == Kind.CURRENT:
            edits.with_lease(job.store, job.summary, node, edits.forget_failures)
        else:
            groups.recover(job, name, node)
        return
    contents.check(job.store, item, keys.load(node))

    def work(lease: Lease) -> None:
        if not any(each.same_as(item) for each in summarise(lease.store).items):
            raise TardisError(f"a later checkpoint has just replaced {name}", reason="not_found")
        if item.group or running.group:
            _send_group_back(job, item, running, node)
        elif item.kind != Kind.CURRENT:
            edits.make_current(item, lease, f"its owner had the job go back to {name}")

    _end_after(work, running, f"go back to {name}", node)


def note_workload(job: JobStatus, now: WorkloadState, node: Node) -> None:
    def work(lease: Lease) -> None:
        lease.write_history(replace(lease.store.head().history, standing=Standing(now, time.time())))

    if job.summary.standing.state != now and job.summary.items:
        edits.with_lease(job.store, job.summary, node, work)


def _named(job: JobStatus, name: str) -> Item:
    usable = {item.name: item for item in job.summary.items if item.kind.is_checkpoint}
    if name not in usable:
        hint = f"It has {', '.join(usable) or 'none'}"
        raise TardisError(f"the job has no checkpoint {name}", hint=hint, reason="not_found")
    return usable[name]


def _send_group_back(job: JobStatus, item: Item, running: Record, node: Node) -> None:
    """Each member's next container makes its part current."""
    members = groups.members_of(job.store, item, node)
    everyone = (
        summarise(stores.open_job(job.store.base, it.job, node.store_timeout)).items for it in members
    )
    is_whole = all(any(it.id == item.id and it.kind != Kind.ASIDE for it in items) for items in everyone)
    if not (item.id and item.group and item.group == running.group and is_whole):
        message = f"a running group goes back only to a checkpoint that all keep, and {item.name} is none"
        raise TardisError(message, hint="Suspend the workload first", reason=Reason.GROUP_BROKEN)
    id = item.id
    scopes.ledger(running, item.group, node).change(lambda old: state.recovered(old, id, members))


def _end_after(work: Callable[[Lease], None], record: Record, wish: str, node: Node) -> None:
    """The lock keeps the container from being saved, and its claim from being released, in between."""
    take.hurry_timed(record, node.state)
    with node.state.exclusive(record.container, node.checkpoint_timeout):
        if not (running := (record := node.state.latest(record)).status()) or not record.holds_claim:
            raise TardisError("its container has just ended", hint="Ask again", reason=Reason.NOT_RUNNING)
        work(claims.lease_of(record, node))
        log.warning("job.reset", f"the container is ended, since its owner has asked the job to {wish}")
        questions.excuse(record, node, is_reset=True)
        node.state.apply(record, transitions.told_to_stop)
        running.kill()
