"""The last stage of a restore: the store, the record and the agent learn of the job before it runs."""

from __future__ import annotations

import contextlib
import time
from dataclasses import replace
from pathlib import Path

from tardis import files, log
from tardis.carry.files import container_files, marks, plan
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.situation import Restoring
from tardis.lifecycle import agent_link, claims
from tardis.lifecycle.restore import verdicts
from tardis.lifecycle.restore.launch import StartNeeds
from tardis.lifecycle.restore.put_in import ArmedPlan
from tardis.lifecycle.restore.selection import Selection
from tardis.lifecycle.restore.verdicts import Failures
from tardis.linux.process import Process
from tardis.node import scratch, transitions
from tardis.node.context import Node
from tardis.node.record import NO_MANIFEST, Record
from tardis.runc.argv import Invocation
from tardis.store.deadline import with_deadline
from tardis.store.interface import Lease


def commit(
    pid: int,
    restoring: Restoring,
    selected: Selection,
    armed: ArmedPlan,
    start: StartNeeds,
    failures: Failures,
) -> Record:
    """Make the restore final, so that a crash no longer rolls it back. Returns the container's new record."""
    record, node, found = restoring.record, restoring.node, selected.manifest
    id, taken, progress = (found.id, found.created, found.progress) if found else (None, None, None)

    @with_deadline
    def settle(lease: Lease) -> None:
        lease.check()
        if newer := container_files.displaced(armed.plan, armed.undo_dir, id):
            from tardis.lifecycle.restore import wound_back

            wound_back.keep(lease, newer, restoring.scratch / "wound-back", node)
        update_head(lease, selected, failures, node)
        lease.confirm()

    settle(claims.lease_of(record, node))
    if found and found.ran_on.baseline:
        node.state.apply(record, transitions.held_to, found.ran_on.baseline, found.ran_on.first_cpu)
    record = node.state.apply(
        record,
        transitions.restored,
        Process.of(pid),
        time.time(),
        start_follows=start.follows,
        checkpoint=id or NO_MANIFEST,
        taken=taken,
        progress=progress,
        start_due=start.follows and start.is_due,
    )
    agent_link.watch(node)
    marks.write(restoring.bundle, Mark(MarkState.RAN, id or ""))
    container_files.settle(armed.plan, armed.undo_dir)
    plan.disarm(armed.undo_dir)
    return record


def update_head(lease: Lease, selected: Selection, failures: Failures, node: Node) -> None:
    """Note the restore in the history. A kept checkpoint becomes current, and `failures` are set aside."""
    if failures:
        for later in (each for each in lease.store.head().kept if each.name in failures):
            lease.annotate(later, verdicts.note_for(failures[later.name], node, earlier_worked=True))
        first = next(iter(failures.values()))
        lease.commit(selected.entry, keep=verdicts.note_for(first, node, earlier_worked=True))
    lease.write_history(
        replace(selected.history, restored=selected.manifest.id if selected.manifest else None)
    )


def clear_up(record: Record, original: Invocation, undo_dir: Path, node: Node) -> None:
    """Remove what a restore that succeeded has left on this node."""
    with log.tolerated("restore.cleanup_failed", "scratch files were left"):
        if original.value("work-path"):
            with contextlib.suppress(OSError):
                tail = scratch.log_tail(node.state.scratch(record.container) / "restore.log")
                files.write_atomic(Path(original.value("work-path"), "restore.log"), tail, durable=False)
        node.state.plan_link(record.container).unlink()
        scratch.clear(record, node, undo_dir)
        scratch.drop_fetched(record.job, record.storage.store, node)
        node.state.apply(record, transitions.operation_ended)
