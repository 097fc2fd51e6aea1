"""Taking a checkpoint: the one routine behind every trigger. It waits its turn, tries, and reports.

Many of these can be waiting at once, so what only a try needs is imported when its turn has come.
"""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from tardis import log, units
from tardis.checkpoint import findings
from tardis.checkpoint.findings import Finding, Verdict
from tardis.errors import CheckpointError, Reason, TardisError, reason_of
from tardis.lazy import watch
from tardis.lifecycle import agent_link, claims, questions, repair, restarts
from tardis.lifecycle.save import forecast, progress, slots
from tardis.lifecycle.save.request import FreezeClock, Request, checkpointable, not_running
from tardis.lifecycle.save.retries import Retries
from tardis.linux import process
from tardis.linux.process import Deadline, Process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Operation, OperationKind, Record, Step, Trigger
from tardis.node.state import State

if TYPE_CHECKING:
    from tardis.checkpoint.manifest import Manifest
    from tardis.lifecycle.groups.rounds import Round

# A check that meets a passing fault tries again for this long, so that it raises no false alarm.
_CHECK_PATIENCE = 4
_WORTH_FINISHING = 128 * units.MIB


class _NeedlessError(CheckpointError):
    """The container ended by itself, or by another checkpoint. Nothing has failed."""

    reason = Reason.NOT_RUNNING


def take(record: Record, request: Request, node: Node) -> Manifest:
    """If this raises, the container runs on and its last checkpoint is as it was."""
    deadline = Deadline(request.timeout)
    try:
        with _exclusive(record, request, deadline, node) as record:
            taken, frozen = _keep_trying(record, request, deadline, node)
    except _NeedlessError as error:
        log.info("checkpoint.skipped", f"no checkpoint was needed: {error}", trigger=request.trigger)
        raise
    except Exception as error:
        log.failure("checkpoint.failed", "no checkpoint was taken", error, trigger=request.trigger)
        agent_link.count(node, "checkpoint", "failed", reason=reason_of(error), trigger=request.trigger)
        if found := findings.behind(error):
            _note_risks(record, found, node)
        raise
    if record.pod and not taken.left_running:
        questions.excuse(record, node)
    slowness = forecast.findings(node.state.latest(record), node) if taken.left_running else ()
    _note_risks(record, (*taken.findings, *slowness), node)
    fate = "runs on" if taken.left_running else "ended"
    if taken.left_running and node.state.latest(record).standstill:
        fate = "stays frozen"
    new = f", of which {units.show_size(taken.written)} are new" if taken.written < taken.size else ""
    new = " with its group" * bool(taken.group) + new
    log.info(
        "checkpoint.succeeded",
        f"saved {units.show_size(taken.size)}{new}, and the container {fate}",
        trigger=request.trigger,
        checkpoint=taken.id,
        group=taken.group,
        path=claims.store_of(record, node).location,
        duration=deadline.elapsed,
        frozen=frozen,
        bytes=taken.size,
        written=taken.written,
    )
    figures = {"seconds": deadline.elapsed, "bytes": taken.size}
    agent_link.count(node, "checkpoint", "succeeded", trigger=request.trigger, **figures)
    return taken


def check(record: Record, timeout: float, node: Node) -> tuple[Finding, ...]:
    """What a real dump finds in the way of a move. It commits nothing. Raises if the node cannot tell."""
    request, deadline = Request(Trigger.CHECK, timeout, leave_running=True), Deadline(timeout)
    try:
        with _exclusive(record, request, deadline, node) as record:
            found = _keep_trying(record, request, deadline, node)[0].findings
    except TardisError as error:
        if (behind := findings.behind(error)) is None:
            raise
        found = behind
    found = findings.ranked([*found, *forecast.findings(node.state.latest(record), node)])
    _note_risks(record, found, node)
    log.info("job.checked", f"{len(findings.risks(found))} obstacles were found", duration=deadline.elapsed)
    return found


def _note_risks(record: Record, found: tuple[Finding, ...], node: Node) -> None:
    """A kind of risk is logged when it first shows, and not at each timed checkpoint."""
    risks = findings.risks(found)
    for each in risks:
        if each.kind not in record.at_risk and each.verdict != Verdict.REFUSED:
            log.warning("job.at_risk", f"the job may not survive a move: {each}", hint=each.remedy)
    if (kinds := tuple(sorted({each.kind for each in risks}))) != record.at_risk:
        with contextlib.suppress(TardisError, OSError):
            node.state.apply(record, transitions.inspected, kinds)


def hurry_timed(record: Record, state: State) -> None:
    """Get the container's timed checkpoint out of a last one's way.

    One that has dealt with much memory is left to commit, so that the last one need not send that again.
    Any other is ended, unless CRIU is at work: killing that can kill the job.
    """
    operation = record.operation
    if not (operation and operation.trigger and operation.trigger.gives_way and operation.owner.alive()):
        return
    has_done_little = progress.dumped(record, state) < _WORTH_FINISHING
    is_storing = progress.ask_to_hurry(record, state) and operation.step == Step.STORING
    if operation.step == Step.WAITING or (is_storing and has_done_little):
        with log.about(**record.log_fields()):
            message = "a timed checkpoint gives way to the last one"
            log.info("checkpoint.skipped", message, trigger=operation.trigger)
        operation.owner.kill()
        process.wait_until(lambda: not operation.owner.alive(), 1)


@contextlib.contextmanager
def _exclusive(record: Record, request: Request, deadline: Deadline, node: Node) -> Iterator[Record]:
    state = node.state
    with contextlib.ExitStack() as stack:
        while True:
            if request.is_last:
                hurry_timed(state.latest(record), state)
            try:
                stack.enter_context(state.exclusive(record.container, min(deadline.left, 0.2)))
                break
            except TardisError:
                if not deadline.left:
                    raise
        if not (current := state.refresh_locked(record)):
            raise _NeedlessError(not_running(record).message)
        yield repair.if_abandoned(current, node)


def _keep_trying(record: Record, request: Request, deadline: Deadline, node: Node) -> tuple[Manifest, float]:
    window = node.stop_timeout if request.retry_for is None else request.retry_for
    patience = Deadline(min(window - deadline.elapsed, deadline.left))
    retries = Retries(
        patience if request.is_last else Deadline(_CHECK_PATIENCE * (request.trigger == Trigger.CHECK))
    )
    if request.is_last and record.has_claimed and record.status():
        # The job's next container is to wait for this one, however long its turn takes to come.
        claims.announce_leaving(record, patience=2)
    while True:
        try:
            record = _with_claim(record, patience, node)
            if record.standstill and (saved := _as_it_stands(record, request, node)):
                return saved, 0
            return _try(node.state.latest(record), request, deadline, node)
        except Exception as error:
            # Whoever has called a round tries again for all.
            if request.round or (pause := retries.pause_after(error)) is None:
                raise
            message = f"the checkpoint is tried again: {getattr(error, 'message', error)}"
            say = log.warning if request.is_last else log.info
            say("checkpoint.retrying", message, reason=reason_of(error), trigger=request.trigger)
        time.sleep(pause)
        node = replace(node, store_timeout=min(node.store_timeout, max(deadline.left, 1)))


def _with_claim(record: Record, patience: Deadline, node: Node) -> Record:
    """The record as it is now, once the agent has thawed a container that it froze for want of its claim."""
    state = node.state

    def is_fenced() -> bool:
        nonlocal record
        record = state.latest(record)
        return record.fenced and record.alive()

    if is_fenced():
        log.info("claim.waiting", "the checkpoint waits until the frozen container's claim is renewed")
        agent_link.watch(node)
        process.wait_until(lambda: not is_fenced(), patience.left)
    return record


def _as_it_stands(record: Record, request: Request, node: Node) -> Manifest | None:
    """The checkpoint at which a member waits for its group. None if the group has gone on meanwhile."""
    from tardis.lifecycle.groups import waiting

    if request.round:
        raise _NeedlessError("the job has yet to run on with its group")
    if request.leave_running:
        raise CheckpointError("the job is saved, and waits for its group", reason=Reason.BUSY)
    return waiting.step_out(record, node)


@contextlib.contextmanager
def _turn(record: Record, request: Request, deadline: Deadline, node: Node) -> Iterator[Round | None]:
    """The members of a group need no slot, since none of them can get on without the others."""

    def check() -> None:
        if not record.alive():
            raise not_running(record)

    with contextlib.ExitStack() as stack:
        round, gives_way = None, request.trigger.gives_way
        if record.scopes and request.trigger != Trigger.CHECK:
            from tardis.lifecycle.groups import rounds

            wishes = rounds.Wish(not request.leave_running, gives_way, request.round)
            round = stack.enter_context(rounds.joined(record, wishes, deadline, node))
        watch.await_memory(record, deadline, node)
        if not round:
            stack.enter_context(
                slots.held(record.storage.store, deadline, node, urgent=not gives_way, check=check)
            )
        yield round


def _try(record: Record, request: Request, deadline: Deadline, node: Node) -> tuple[Manifest, float]:
    """Returns the checkpoint, and for how many seconds the job was frozen."""
    state, clock, had_turn = node.state, FreezeClock(), False
    is_timed = request.trigger in (Trigger.INTERVAL, Trigger.REBALANCE)
    try:
        checkpointable(record)
        waiting = Operation(
            OperationKind.CHECKPOINT, Process.current(), trigger=request.trigger, step=Step.WAITING
        )
        record = state.apply(record, transitions.operating, waiting)
        with _turn(record, request, deadline, node) as round:
            from tardis.lifecycle.save import attempt

            record, had_turn, began = state.latest(record), True, time.monotonic()
            try:
                if request.trigger == Trigger.CHECK:
                    return attempt.rehearse(record, request, deadline, clock, node), clock.seconds
                taken = attempt.checkpoint(record, request, deadline, clock, node, round)
                pace = forecast.measure(record, taken, clock.seconds, time.monotonic() - began, node)
                if taken.left_running:
                    with contextlib.suppress(TardisError, OSError):
                        state.apply(record, transitions.measured, pace)
                return taken, clock.seconds
            finally:
                agent_link.tally(node, record, frozen=clock.seconds)
                if clock.seconds >= restarts.LONG_FREEZE:
                    with contextlib.suppress(TardisError, OSError):
                        state.apply(record, transitions.thawed, time.time())
    except Exception as error:
        record = state.latest(record)
        if record.operation and not had_turn:
            state.apply(record, transitions.operation_ended)
        if request.round and reason_of(error) == Reason.NOT_RUNNING:
            raise _NeedlessError(getattr(error, "message", "")) from error
        # Once it is frozen a job cannot end by itself, and CRIU may be what killed it.
        was_frozen = clock.has_started and not record.stop_requested
        if isinstance(error, TardisError | OSError) and not was_frozen and _is_ending(record):
            if is_timed or (record.ended_by_checkpoint and not had_turn):
                raise _NeedlessError(not_running(record).message) from error
            raise not_running(record) from error
        raise


def _is_ending(record: Record) -> bool:
    """A process that has begun to exit fails a dump, and may take a while to give its memory back."""
    return not record.alive() or bool(record.init and record.init.is_exiting())
