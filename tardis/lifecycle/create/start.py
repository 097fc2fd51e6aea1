"""Starting an enabled container: clearing its id, then restoring its job or starting that afresh."""

from __future__ import annotations

import contextlib
import subprocess
from collections.abc import Iterator

from tardis import log
from tardis.bundle import config
from tardis.bundle.config import Bundle
from tardis.carry.files import container_files, marks
from tardis.carry.files.marks import Mark, MarkState
from tardis.errors import ClaimError, Reason, RefusedError, TardisError
from tardis.lifecycle import claims, repair
from tardis.lifecycle.create import fresh_files
from tardis.lifecycle.create.register import NewContainer
from tardis.lifecycle.create.supervise import never_fatal
from tardis.lifecycle.teardown import retire
from tardis.linux import process
from tardis.node.context import Node
from tardis.node.record import Container, Record
from tardis.runc import call, status, stdin
from tardis.runc.argv import Invocation


def clear_id(container: Container, node: Node) -> bool:
    """Forget the last container of this id. False if runc still has it, and so will refuse the new one."""
    state = node.state
    if (record := state.load(container)) and record.operation and not record.operation.owner.alive():
        retire.release(record, node, wait=node.claim_wait)
    if status.read(container.root, container.id):
        return False
    if record := state.load(container):
        if not record.init and record.creator.alive():
            raise ClaimError(f"the container {container} is already being created")
        with log.about(**record.log_fields()):
            try:
                retire.retire(record, node, wait=node.claim_wait)
            except TardisError as error:
                if error.reason == Reason.BUSY:
                    raise ClaimError(error.message, hint="Try again") from None
                raise
    elif container.marker.exists() or state.directory(container).exists():
        state.remove(container)
    return True


def from_checkpoint(record: Record, original: Invocation, node: Node) -> subprocess.Popen[bytes] | None:
    """The runc that restored the job, or None if the job has to start afresh."""
    from tardis.lifecycle.restore import stages

    state = node.state
    # Until the job is back, a signal ends us. That fails the restore, and the checkpoint stays current.
    call.hold_signals(when=lambda: state.latest(record).init)
    if original.detached or config.read(record.bundle).process.get("terminal"):
        return stages.restore(record, original, node)
    with stdin.withheld() as pass_on:
        if runc := stages.restore(record, original, node):
            with never_fatal():
                pass_on()
        return runc


def afresh(record: Record, bundle: Bundle, original: Invocation, any_checkpoint: bool, node: Node) -> Record:
    """Make the container's files fit for a job that starts from the beginning."""
    if original.subcommand == "restore":
        message = f"the image path holds no images, and the job {record.job} has no checkpoint"
        raise RefusedError(
            message, hint="Start the container without naming a checkpoint", reason="not_found"
        )
    if any_checkpoint:
        # A restore that failed may have taken longer than the claim lasted.
        claims.lease_of(record, node).confirm()
    record = _alone(record, bundle, node)
    fresh_files.prepare(record, config.read(record.bundle), node)
    _mark_as_run(record, bundle)
    log.info("job.fresh_start", "the job starts from the beginning", path=record.storage.store)
    if not (level := record.options.cpu_baseline):
        return record
    from tardis.lifecycle.create import baseline

    return baseline.hold(record, level, bundle, node)


def from_own_images(record: Record, bundle: Bundle, any_checkpoint: bool, node: Node) -> None:
    """Make the layer fit for a job that the engine restores from images of its own."""
    if any_checkpoint:
        claims.lease_of(record, node).confirm()
    _mark_as_run(_alone(record, bundle, node), bundle)


def _alone(record: Record, bundle: Bundle, node: Node) -> Record:
    if not (record := node.state.latest(record)).scopes:
        return record
    from tardis.lifecycle.groups import arrival

    return arrival.go_alone(record, bundle, node)


def _mark_as_run(record: Record, bundle: Bundle) -> None:
    try:
        container_files.recover(bundle, record.lease_id)
    except (TardisError, OSError) as error:
        raise repair.not_rolled_back(error) from error
    with log.tolerated("layer.mark_failed", "the layer was not marked"):
        marks.write(bundle, Mark(MarkState.RAN))


@contextlib.contextmanager
def falling_back(new: NewContainer, node: Node) -> Iterator[None]:
    """If Tardis itself fails in here, refuse the container, or leave things fit for plain runc."""
    try:
        yield
    except RefusedError:
        raise
    except Exception as error:
        from tardis.bundle import fallback

        record = None
        with contextlib.suppress(TardisError, OSError):
            record = node.state.load(new.container)
        if record and record.operation:
            record = repair.after_restore(record, node)
        if refusal := fallback.refusal(new.bundle, error, node):
            if new.options.restore == "required":
                log.failure("restore.failed", "Tardis failed", error)
            if record and record.creator == process.Process.current():
                with log.tolerated("container.untracked", "the container's record is left to the agent"):
                    retire.retire(record, node)
            raise refusal from error
        with contextlib.suppress(TardisError, OSError):
            container_files.recover(bundle := config.read(new.bundle.path))
            marks.write(bundle, Mark(MarkState.RAN))
        raise
