"""Clearing up after a checkpoint or a restore: one that ended, failed, or whose owner was killed."""

from __future__ import annotations

import contextlib

from tardis import files, log
from tardis.bundle import config
from tardis.carry.files import container_files, marks, plan
from tardis.carry.files.marks import Mark, MarkState
from tardis.criu import steering
from tardis.errors import ConfigError, Reason, RefusedError, TardisError, reason_of
from tardis.lifecycle import attachment, claims
from tardis.linux import process
from tardis.node import scratch, transitions
from tardis.node.context import Node
from tardis.node.record import Operation, OperationKind, Record, Step
from tardis.runc import call, status
from tardis.store.deadline import with_deadline
from tardis.store.interface import Lease
from tardis.store.model import ClaimPhase

# A CRIU that finds its gate closed fails by itself and leaves the job intact, which beats killing it.
_PATIENCE = 8


def if_abandoned(record: Record, node: Node) -> Record:
    """Clear up after an operation whose owner has died. Call with the container's exclusive lock."""
    operation = record.operation
    if not operation or operation.owner.alive():
        return record
    log.warning("operation.interrupted", f"a {operation.kind} was cut off", operation=operation.kind)
    is_checkpoint = operation.kind == OperationKind.CHECKPOINT
    steering.end_leftovers(node.state.scratch(record.container), _PATIENCE if is_checkpoint else 2)
    return (after_checkpoint if is_checkpoint else after_restore)(record, node)


def when_idle(record: Record, node: Node) -> Record:
    """The record, once no checkpoint is under way and none has left anything behind."""
    state = node.state
    with state.exclusive(record.container, node.checkpoint_timeout):
        return if_abandoned(state.latest(record), node)


def await_dump(record: Record, node: Node) -> Record:
    """The record, once no CRIU is at work on the container. A checkpoint may still be uploading."""
    state = node.state

    def operation() -> Operation | None:
        return (state.refresh(record) or transitions.operation_ended(record)).operation

    def is_dumping() -> bool:
        return bool((now := operation()) and now.step == Step.DUMPING and now.owner.alive())

    process.wait_until(lambda: not is_dumping(), node.checkpoint_timeout)
    if (left := operation()) and not left.owner.alive():
        return when_idle(record, node)
    return state.latest(record)


def thaw_after_dump(record: Record, node: Node) -> None:
    """CRIU leaves the cgroup as it found it, which is frozen. At any other step a pause is the user's."""
    operation, running = record.operation, record.status()
    if not running:
        thaw_if_ended(record)
    elif operation and operation.step == Step.DUMPING:
        from tardis.lifecycle import thaw

        thaw.resume(record, running, node, stay_frozen=operation.was_paused)


def thaw_if_ended(record: Record) -> None:
    """runc calls a container whose cgroup is frozen paused, even an empty one, and will not delete it."""
    found = status.read(record.container.root, record.container.id)
    if found and found.init == record.init and not found.init.alive():
        with contextlib.suppress(OSError):
            found.thaw()


def after_checkpoint(
    record: Record, node: Node, *, touch_store: bool = True, leaving: bool = False
) -> Record:
    """Leave no CRIU, no freeze and no draft. With `leaving`, the job's next container is told to wait."""
    state = node.state
    record = state.latest(record)
    operation = record.operation
    if operation and operation.runc:
        call.end(operation.runc, _PATIENCE)
    if record.ended_by_checkpoint:
        process.wait_until(lambda: not record.alive(), 1)
    running = (record := state.latest(record)).status()
    thaw_after_dump(record, node)
    if running or not record.ended_by_checkpoint:
        with contextlib.suppress(ConfigError), log.tolerated("layer.mark_failed", "the layer was not marked"):
            marks.write(config.read(record.bundle), Mark(MarkState.RAN, record.checkpoint or ""))

    # A checkpoint that ended the container has tidied up, and its claim is released next.
    if touch_store and (running or not record.ended_by_checkpoint):
        with log.tolerated("storage.cleanup_failed", "an unfinished checkpoint was left on the store"):
            is_leaving = leaving or record.stop_requested or not running
            _tidy_store(claims.lease_of(record, node), is_leaving=is_leaving)
    scratch.clear(record, node)
    if running and touch_store:
        attachment.purge_later(record, node)
    return state.apply(record, transitions.checkpoint_ended, runs_on=bool(running))


@with_deadline
def _tidy_store(lease: Lease, *, is_leaving: bool) -> None:
    if lease.is_held():
        lease.abandon()
        lease.announce(ClaimPhase.LEAVING if is_leaving else ClaimPhase.RUNNING)


def after_restore(record: Record, node: Node) -> Record:
    """Unless the process came back, leave no container and no trace in its files."""
    state, container = node.state, record.container
    record = state.latest(record)
    link = state.plan_link(container)
    if record.operation and record.operation.runc:
        call.end(record.operation.runc)
    status.unmount_restore_root(container.root, container.id)
    undo_dir = link.resolve()
    if plan.read_plan(undo_dir) or not record.status():
        if record.init:
            record.init.kill()
        if (container.root / container.id).exists():
            record.runc.run("delete", "--force", container.id)
        try:
            container_files.roll_back(undo_dir)
        except (TardisError, OSError) as error:
            if not isinstance(error, ConfigError) and reason_of(error) != Reason.LAYER_GONE:
                raise not_rolled_back(error) from error
            # The engine has unmounted the layer. Its mark leads the next create on it to the undo directory.
            link.unlink()
        record = state.apply(record, transitions.rolled_back)
    elif (running := record.status()) and not record.start_due:
        from tardis.lifecycle import thaw

        thaw.resume(record, running, node)
    if link.is_symlink():
        link.unlink()
        files.remove_tree(undo_dir)
    scratch.clear(record, node)
    return state.apply(record, transitions.operation_ended)


def not_rolled_back(error: Exception) -> RefusedError:
    return RefusedError(
        f"a failed restore could not be rolled back: {getattr(error, 'message', error)}",
        hint="Put that right and create the container again, which finishes the rollback",
        reason="rollback_failed",
    )
