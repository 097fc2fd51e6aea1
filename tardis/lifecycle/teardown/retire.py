"""The end of a container: its claim is released, and a job that finished loses its checkpoint."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

from tardis import log
from tardis.bundle import config, edits
from tardis.bundle.job import Job
from tardis.checkpoint import left_behind
from tardis.errors import ConfigError, Reason, TardisError
from tardis.lifecycle import agent_link, attachment, claims, ending, pre_stop, repair, results, task
from tardis.linux import process
from tardis.node.context import Node
from tardis.node.record import OperationKind, Record
from tardis.storage import directories
from tardis.store.deadline import with_deadline
from tardis.store.interface import Lease
from tardis.store.model import ClaimPhase, History

# The exit event races `delete`, which an engine gives five seconds in all.
_EXIT_WAIT, _DELETE_WAIT = 1.5, 2


def release(record: Record, node: Node, wait: float) -> None:
    """For a container that has ended and is not deleted yet: let another one have the job."""
    state = node.state
    with state.exclusive(record.container, wait):
        if current := state.refresh_locked(record):
            current = _repaired(current, node)
            if not current.alive():
                ending.release_claim(_with_exit_code(current, node), node)


def release_ended(job: Job, node: Node) -> None:
    """Release the job's containers on this node that have ended. Their exit codes decide what is kept."""
    for record in node.state.records(job):
        if not record.released and not record.alive():
            with contextlib.suppress(TardisError):
                release(record, node, wait=0)


def retire(record: Record, node: Node, wait: float | None = None) -> None:
    """Forget a container that no longer runs. Without `wait`, be as quick as a `delete` has to be."""
    try:
        if not _retire(record, node, wait):
            # Results may take longer to store than an engine waits.
            task.start(record, "retire", own_call_id=False)
            process.wait_until(lambda: not node.state.refresh(record), _DELETE_WAIT)
    except TardisError as error:
        # The checkpoint that ended the container is still tidying up. The agent retires it afterwards.
        if wait or error.reason != Reason.BUSY:
            raise


def _retire(record: Record, node: Node, patience: float | None) -> bool:
    """False if that has to wait until the job's results are stored."""
    state, wait, unhurried = node.state, patience or _DELETE_WAIT, node
    # A local disk that is this slow is only busy.
    if record.shared:
        node = replace(node, store_timeout=min(node.store_timeout, wait))
    operation = record.operation
    if operation and not record.ended_by_checkpoint and operation.owner != process.Process.current():
        # It would go on to publish the state of a job that may have finished since.
        operation.owner.kill()
    with state.exclusive(record.container, wait):
        if not (current := state.refresh_locked(record)):
            return True
        record = _with_exit_code(_repaired(current, node), node)
        if results.are_due(record) and not (
            patience and (record := ending.release_claim(record, unhurried)).released
        ):
            if patience:
                raise TardisError(f"the results of {record.job} are not stored yet", reason=Reason.BUSY)
            return False
        if not record.detached:
            with log.tolerated("storage.cleanup_failed", "the job's files are left as they are"):
                if record.has_claimed:
                    _settle(claims.lease_of(record, node), record, node)
            attachment.detach_later(record, node)
        if record.finished and record.options.workdir_container_path:
            with (
                contextlib.suppress(ConfigError),
                log.tolerated("workdir.failed", "config.json was not edited"),
            ):
                config.edit(record.bundle, edits.remove_workdir, node.oci_schema)
        state.remove(record.container, record.run)
    ending.warn_of_crash(record)
    log.info("container.retired", _how_it_ended(record), exit_code=record.exit_code)
    return True


@with_deadline
def _settle(lease: Lease, record: Record, node: Node) -> None:
    """Leave the store as the container's end requires, unless the job is another's by now."""
    if not lease.is_held():
        return
    lease.abandon()
    if not record.released:
        ending.account_for(record, lease, node)
    if record.finished:
        if ending.has_our_checkpoint(record, lease.store):
            claims.remove_finished(lease)
        lease.write_history(History())
        left_behind.catch_up(lease, math.inf)
        if any((node.state_dir / "watchers").glob("*.json")):
            from tardis.carry.files import watchers

            watchers.clear_away(record, node)
        if record.options.workdir_container_path:
            # The claim may have been released, and so be anybody's for the taking.
            lease.announce(ClaimPhase.LEAVING)
            lease.confirm()
            directories.retire_work(record.storage, delete=record.options.workdir_cleanup == "delete")
    lease.release()


def _repaired(record: Record, node: Node) -> Record:
    """Also counts a restore that was cut off, as the kubelet does to any that takes two minutes."""
    operation = record.operation
    is_restore = operation and operation.kind == OperationKind.RESTORE and not operation.owner.alive()
    repaired = repair.if_abandoned(record, node)
    # What was fetched stays for the next try, so only one that has got as far as CRIU may never end.
    if is_restore and operation and operation.runc and not repaired.init and record.holds_claim:
        with contextlib.suppress(TardisError):
            before = (lease := claims.lease_of(record, node)).store.head().history
            lease.write_history(replace(before, failures=before.failures + 1))
    return repaired


def _with_exit_code(record: Record, node: Node) -> Record:
    state = node.state
    matters = record.has_process and not (record.released or record.was_asked_to_end)
    if matters and agent_link.ask(node, "ping", timeout=0.5):
        process.wait_until(lambda: state.latest(record).has_exited, _EXIT_WAIT)
    if not (record := pre_stop.account_for(state.latest(record), node)).group:
        return record
    from tardis.lifecycle.groups import departure

    return departure.account_for(record, node)


def _how_it_ended(record: Record) -> str:
    if record.finished:
        return "the job finished"
    if record.ended_by_checkpoint:
        how = "a checkpoint ended the container"
    elif record.stop_requested:
        how = "the container was told to stop"
    elif not record.init:
        how = "the container never started"
    else:
        how = "its exit code is not known" if record.exit_code is None else f"it exited {record.exit_code}"
    return f"the job has not finished, so any checkpoint stays: {how}"
