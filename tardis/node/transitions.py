"""Every change to a container's record. Each is a pure function, which State.apply runs under the lock.

Several processes change one record, so each transition sets only its own fields and is valid in any phase.
"""

from __future__ import annotations

from dataclasses import replace

from tardis.linux.process import Process
from tardis.node.record import NO_MANIFEST, Joining, Operation, Pace, Record, Scope, Standstill, Work


def claimed(record: Record, epoch: int, lease_seconds: float, *, shared: bool) -> Record:
    return replace(record, epoch=epoch, lease_seconds=lease_seconds, shared=shared, released=False)


def held_to(record: Record, cpu_baseline: str | None, first_cpu: tuple[str, ...] = ()) -> Record:
    return replace(record, cpu_baseline=cpu_baseline, first_cpu=first_cpu)


def started(record: Record, init: Process) -> Record:
    return replace(record, init=init)


def operating(record: Record, operation: Operation) -> Record:
    """A checkpoint or restore has begun, or has got to its next step."""
    return replace(record, operation=operation)


def operation_ended(record: Record) -> Record:
    return replace(record, operation=None)


def restored(
    record: Record,
    init: Process,
    now: float,
    *,
    start_follows: bool,
    checkpoint: str = NO_MANIFEST,
    taken: float | None = None,
    progress: float | None = None,
    start_due: bool = False,
) -> Record:
    """The process is back, and is about to run."""
    return replace(
        record,
        init=init,
        restored_at=now,
        skip_start=start_follows,
        start_due=start_due,
        checkpoint=checkpoint,
        checkpoint_time=taken,
        progress_before=progress,
    )


def fetching(record: Record, fetcher: Process | None) -> Record:
    return replace(record, fetcher=fetcher)


def rolled_back(record: Record) -> Record:
    """The restore failed, however late, so the container has never run."""
    return replace(
        record,
        init=None,
        restored_at=None,
        skip_start=False,
        start_due=False,
        checkpoint=None,
        checkpoint_time=None,
        progress_before=0,
        cpu_baseline=None,
        first_cpu=(),
        exit_code=None,
        exited_at=None,
        fetcher=None,
    )


def start_skipped(record: Record) -> Record:
    """A container that was held for its start, and then fenced, is to run once it is unfenced."""
    stays_paused = record.stays_paused and not record.start_due
    return replace(record, skip_start=False, start_due=False, stays_paused=stays_paused)


def inspected(record: Record, at_risk: tuple[str, ...]) -> Record:
    return replace(record, at_risk=at_risk)


def measured(record: Record, pace: Pace) -> Record:
    return replace(record, pace=pace)


def identified(record: Record, image_id: str | None) -> Record:
    return replace(record, image_id=image_id)


def committed(record: Record, checkpoint: str, taken: float, *, ends: bool) -> Record:
    work = None if record.work == Work.FAILED else record.work
    return replace(record, checkpoint=checkpoint, checkpoint_time=taken, ended_by_checkpoint=ends, work=work)


def exec_started(record: Record) -> Record:
    return replace(record, work=Work.RESUMED) if record.work == Work.DONE else record


def exec_ended(record: Record, began: float | None, *, is_good: bool, is_last: bool) -> Record:
    """`began` is None for a command that was joined. `is_last` says that the container has no other work."""
    is_saved = record.checkpoint_time is not None and (began or 0) < record.checkpoint_time
    if record.work == Work.FAILED or not (is_saved or record.work):
        return record
    if not is_good:
        return replace(record, work=Work.FAILED)
    return replace(record, work=Work.DONE) if is_last else record


def checkpoint_ended(record: Record, *, runs_on: bool) -> Record:
    """A container can run on after a commit that was to end it, if CRIU then failed."""
    return replace(record, operation=None, ended_by_checkpoint=record.ended_by_checkpoint and not runs_on)


def told_to_stop(record: Record, signalled_at: float | None = None, lapse: float | None = None) -> Record:
    """With `lapse` the request ends after so many seconds, unless an earlier one stands for good."""
    is_for_good = record.stop_requested and not record.stop_lapses_at
    until = max(signalled_at + lapse, record.stop_lapses_at or 0) if signalled_at and lapse else None
    return replace(
        record,
        stop_requested=True,
        signalled_at=signalled_at or record.signalled_at,
        stop_lapses_at=None if is_for_good else until,
    )


def stop_lapsed(record: Record, now: float) -> Record:
    """If the job has outlived its signal for long enough, it is as if that had never come."""
    if not record.stop_lapses_at or now < record.stop_lapses_at or record.exited_at:
        return record
    return replace(record, stop_requested=False, signalled_at=None, stop_lapses_at=None)


def stop_withdrawn(record: Record) -> Record:
    """The engine's own checkpoint was to end the container, and failed."""
    return replace(record, stop_requested=False)


def fenced(record: Record, *, is_paused: bool) -> Record:
    return replace(record, fenced=True, stays_paused=is_paused)


def unfenced(record: Record, now: float | None = None) -> Record:
    return replace(record, fenced=False, stays_paused=False, thawed_at=now or record.thawed_at)


def joined(record: Record, group: str) -> Record:
    """A restored job stays in its checkpoint's group, whatever its new container would call that."""
    if record.standstill:
        return record
    is_new = all(each.name != group for each in record.scopes)
    return replace(record, group=group, scopes=(*[Scope(group, Joining.BY_TALKING)] * is_new, *record.scopes))


def gone_alone(record: Record) -> Record:
    return replace(record, group=None, standstill=None)


def standing_still(record: Record, group: str, standstill: Standstill) -> Record:
    return replace(record, group=group, standstill=standstill)


def made_ready(record: Record, now: float) -> Record:
    ready = record.standstill and record.standstill._replace(is_ready=True, since=now)
    return replace(record, standstill=ready)


def routed(record: Record, digest: str) -> Record:
    return replace(record, routing=digest)


def standstill_ended(record: Record, now: float) -> Record:
    """A restored job's wait counts neither as progress, nor towards the time in which a crash is early."""
    is_restored = record.standstill and record.standstill.is_restored
    return replace(
        record, standstill=None, thawed_at=now, restored_at=now if is_restored else record.restored_at
    )


def thawed(record: Record, now: float) -> Record:
    return replace(record, thawed_at=now)


def put_on_probation(record: Record) -> Record:
    return replace(record, is_on_probation=True)


def unseen_hook(record: Record, *, may_run: bool) -> Record:
    return replace(record, has_unseen_hook=may_run)


def claim_lost(record: Record) -> Record:
    """The container is being killed. That is no crash, and the claim is no longer its to release."""
    return replace(record, stop_requested=True, stop_lapses_at=None, released=True)


def exited(record: Record, code: int | None, now: float) -> Record:
    return replace(stop_lapsed(record, now), exit_code=code, exited_at=now)


def released(record: Record) -> Record:
    return replace(record, released=True)


def detached(record: Record) -> Record:
    return replace(record, detached=True)
