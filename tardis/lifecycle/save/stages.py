"""The stages of a checkpoint that act on the container. `attempt` puts them in order.

What has to outlast its stage is entered into `held`, which the caller closes before `release`.
"""

from __future__ import annotations

import math
import os
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import tardis
from tardis import gpu, log
from tardis.bundle import config, cpu
from tardis.carry.departure import Departure
from tardis.carry.files import marks, trees
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.process import cpuid, waits
from tardis.carry.situation import Saving
from tardis.checkpoint import facts
from tardis.checkpoint.gpu_facts import GpuFacts
from tardis.checkpoint.manifest import GroupMember, Manifest
from tardis.criu import steering
from tardis.errors import Reason, StorageError
from tardis.execs import locks
from tardis.lifecycle import attachment, claims, ending, job_commands, repair
from tardis.lifecycle.gpu.notes import Debt
from tardis.lifecycle.save import commit
from tardis.lifecycle.save.dump import Dump
from tardis.lifecycle.save.freeze import at_rest
from tardis.lifecycle.save.request import FreezeClock, Request, checkpointable
from tardis.lifecycle.save.savers import Saver, Sink
from tardis.lifecycle.save.subject import Subject
from tardis.linux import process
from tardis.linux.process import Deadline
from tardis.linux.worker import Worker
from tardis.node import scratch, transitions
from tardis.node.context import Node
from tardis.node.record import Record, Step, Trigger
from tardis.runc import argv
from tardis.store.interface import Lease

# The kinds of finding for which CRIU would keep the job frozen until its own timeout.
_CRIU_HANGS_ON = "traced", "main_thread"


def inspect(record: Record, request: Request, deadline: Deadline, node: Node) -> Subject:
    """Make sure that the container can be checkpointed and, unless this is a check, that it has its claim."""
    running, bundle = checkpointable(record), config.read(record.bundle)
    if request.trigger != Trigger.CHECK:
        record = _claimed(record, node)
    call = request.call or argv.parse([*record.runc.options, "checkpoint", "--", record.container.id])
    directory = scratch.make(record, node)
    return Subject(record, request, deadline, node, running, bundle, call, directory)


def describe(job: Subject, image: str | None) -> Manifest:
    """The manifest, as far as it is known before the freeze. `image` is the digest of the job's image."""
    if trees.LAYER not in trees.trees(job.bundle):
        log.warning("layer.not_overlay", "the root file system is not an overlay, so it is left as it is")
    return Manifest(
        id=job.round.id if job.round else os.urandom(8).hex(),
        job=job.record.job,
        run=job.record.run,
        created=time.time(),
        node=os.uname().nodename,
        tardis=tardis.__version__,
        trigger=job.request.trigger,
        left_running=job.request.leave_running,
        options=(),
        ran_on=replace(
            facts.gather(job.bundle, image, job.record.cpu_baseline),
            image_id=job.record.image_id,
            first_cpu=job.record.first_cpu,
            gpu=_gpu_facts(job),
        ),
        processes=(),
        open_files={},
        files={},
        progress=job.record.progress,
        cpu_seconds=job.running.cpu_seconds(),
        group=job.round.name if job.round else None,
        members=tuple(each._replace(run="") for each in job.round.group.members) if job.round else (),
    )


def send_ahead(job: Subject, saver: Saver) -> Subject:
    """Send the bulk of the memory while the job runs. That shortens the freeze, and lengthens the whole."""
    request, state = job.request, job.node.state

    def seconds_left() -> float:
        if not job.record.alive():
            return 0
        if not request.is_last:
            return job.deadline.left
        # When the node goes, all of its jobs need the link.
        others = [each for each in state.records() if each.run != job.record.run and each.has_process]
        if any(request.trigger != Trigger.STOP or each.stop_requested for each in others if each.alive()):
            return 0
        return min(job.deadline.left, (request.retry_for or math.inf) - job.deadline.elapsed)

    if not saver.would_send_ahead(job.running.init.pid) or job.running.paused() or not seconds_left():
        return job
    job = job._replace(record=_advance(job.record, job.node, step=Step.STORING, images=saver.images))
    saver.send_ahead(job.running.init.pid, seconds_left, job.deadline, job.late)
    return job


def start_criu(job: Subject, sink: Sink, held: ExitStack) -> tuple[Record, Dump, Departure]:
    """Returns once CRIU waits for its word to stop the processes. The job still runs."""

    def is_paused_by_engine() -> bool:
        paused = job.running.paused()
        checkpointable(job.node.state.latest(job.record))
        return paused

    gate = held.enter_context(steering.gate(job.scratch, "pre-dump", "post-dump"))
    carried = _prepare(job, sink)
    record = _advance(
        job.record, job.node, step=Step.DUMPING, images=sink.images, was_paused=is_paused_by_engine()
    )
    criu = Dump(job, sink, gate, *carried.criu_settings())
    record = _advance(record, job.node, runc=criu.runc)
    carried.load()
    criu.await_gate(carried)
    # A pause or resume that did not see the step above has landed by now.
    return _advance(record, job.node, was_paused=is_paused_by_engine()), criu, carried


def lock_gpus(job: Subject, carried: Departure, clock: FreezeClock) -> Debt | None:
    """Returns what the job is owed, if it uses a GPU. From then on it blocks in its CUDA calls."""
    if not gpu.is_present():
        return None
    from tardis.lifecycle.gpu import taking

    if debt := taking.plan(carried.saving, job.late):
        clock.start()
        taking.lock(carried.saving, debt, job.late)
    return debt


def freeze(job: Subject, carried: Departure, debt: Debt | None) -> None:
    """Empty the GPUs and freeze the container, once all others of its group are as far."""
    carried.before_freeze()
    if job.round:
        job.round.meet()
    if debt:
        from tardis.lifecycle.gpu import heirs, taking

        taking.empty(carried.saving, debt, job.late)
        carried.before_freeze()
    found = at_rest(job.running, waits.path(job.record, job.node), job.deadline.left)
    waits.add_to_checkpoint(carried.saving.images, job.running.init.pid, found)
    if debt:
        heirs.disinherit(carried.saving, debt, job.late)


def seize(job: Subject, criu: Dump, carried: Departure, held: ExitStack) -> None:
    """Look for obstacles in the frozen job. Returns once CRIU has taken its processes over."""
    if job.round:
        job.round.frozen(job.running.init.pid)
    if not job.request.leave_running:
        held.enter_context(locks.holding_still(job.node.state.directory(job.record.container)))
    carried.inspect()
    # A check goes on, to hear what CRIU has to say as well.
    if job.request.trigger != Trigger.CHECK or any(each.kind in _CRIU_HANGS_ON for each in carried.findings):
        carried.refuse_obstacles()
    held.callback(carried.end_dump)
    carried.begin_dump()
    criu.seize(carried)


def dump(job: Subject, criu: Dump, frozen: Departure, draft: Manifest) -> Manifest:
    """Take all that has to be from the same instant as the memory. The job stays frozen."""
    names = tuple(map(process.name, frozen.saving.survey.pids))
    with Worker(frozen.save) as saving:
        criu.await_gate(frozen)
        frozen.end_dump()
        criu.check_memory()
        frozen.edit_images(job.round.link(frozen.saving) if job.round else frozenset())
        saving.result(job.deadline.left, job.late)
    frozen.save_again()
    ran_on = replace(draft.ran_on, criu=criu.version())
    if ran_on.baseline and cpuid.has_hidden_all(frozen.saving.images):
        ran_on = replace(ran_on, cpu_features=cpu.features(ran_on.baseline))
    return replace(draft, ran_on=ran_on, processes=names, options=criu.options, findings=frozen.findings)


def thaw(record: Record, node: Node) -> Record:
    """Let the job run on while its dump is stored. CRIU must have let go of it."""
    repair.thaw_after_dump(node.state.latest(record), node)
    return _advance(record, node, step=Step.STORING)


def store(job: Subject, saver: Saver, frozen: Departure, dumped: Manifest) -> Manifest:
    """Returns once the draft has the whole dump, and all else that the checkpoint counts on is durable."""
    with Worker(frozen.make_durable) as syncing:
        taken = saver.finish(dumped, job.deadline, job.late)
        syncing.result(job.deadline.left, job.late)
    return taken


def mark_layer(job: Subject, taken: Manifest) -> None:
    """Tell a later restore onto the same layer how that stands to `taken`."""
    with log.tolerated("layer.mark_failed", "the layer was not marked"):
        marks.write(job.bundle, Mark(MarkState.RAN if taken.left_running else MarkState.SAVED, taken.id))


def note_commit(record: Record, frozen: Departure, taken: Manifest, node: Node) -> Record:
    """Tell the container's record and the volumes' watchers that `taken` is the current checkpoint."""
    record = node.state.apply(
        record, transitions.committed, taken.id, taken.created, ends=not taken.left_running
    )
    frozen.committed(commit.earlier_kept(node, shares=True))
    return record


def release(record: Record, request: Request, node: Node, *, touch_store: bool) -> None:
    """After success or failure, leave no CRIU, freeze or draft, and no claim if the container has ended."""
    record = repair.after_checkpoint(record, node, touch_store=touch_store, leaving=request.is_last)
    if record.ended_by_checkpoint:
        attachment.detach_later(ending.release_claim(record, node), node)


def _prepare(job: Subject, sink: Sink) -> Departure:
    saving = Saving(
        job.record,
        job.bundle,
        job.node,
        job.running,
        job.request.trigger,
        job.deadline,
        sink.images,
        job.scratch,
        job.request.leave_running,
        job.call.flag("tcp-established"),
        sink.archive,
        job.round.group.members if job.round else _members(job),
    )
    carried = Departure(saving, job.late)
    carried.await_pause()
    job_commands.before_checkpoint(saving)
    carried.prepare()
    return carried


def _gpu_facts(job: Subject) -> GpuFacts | None:
    if not gpu.is_present():
        return None
    from tardis.lifecycle.gpu import taking

    return use.facts if (use := taking.measure(job.record, job.node)) else None


def _members(job: Subject) -> tuple[GroupMember, ...]:
    """A check takes no round, and has to know whose connections would follow the job."""
    if job.request.trigger != Trigger.CHECK or not job.record.scopes:
        return ()
    from tardis.lifecycle.groups.joining import Finder

    found = Finder(job.record, job.node).find(job.record, job.node.state.records())
    return found[1].members if found else ()


def _advance(record: Record, node: Node, **changes: Any) -> Record:
    assert record.operation
    if (operation := replace(record.operation, **changes)) == record.operation:
        return record
    return node.state.apply(record, transitions.operating, operation)


def _claimed(record: Record, node: Node) -> Record:
    """A create that fell back has no claim, and an operator may have emptied a local store since."""
    if record.has_claimed and (record.shared or _is_there(claims.lease_of(record, node))):
        return record
    attachment.attach(record, node)
    return claims.hold(record, node)[0]


def _is_there(lease: Lease) -> bool:
    try:
        return lease.is_held()
    except StorageError as error:
        if error.reason == Reason.STORAGE_UNAVAILABLE:
            return False
        raise
