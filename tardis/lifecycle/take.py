"""Taking a checkpoint: the one routine behind every trigger."""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

import tardis
from tardis import log, units
from tardis.bundle import config, edits, engine
from tardis.checkpoint import facts
from tardis.checkpoint.manifest import Manifest
from tardis.errors import CheckpointError, TardisError, reason_of
from tardis.layer import archive  # noqa: F401  Loaded now, so that the job is not kept frozen for it.
from tardis.lifecycle import agent_link, dump, inside, marks, places, repair, retire, rootfs, storage
from tardis.lifecycle.commit import Generation
from tardis.lifecycle.dump import Dump
from tardis.lifecycle.marks import Mark
from tardis.process import Deadline, Process, name
from tardis.runc import argv
from tardis.runc.argv import Invocation
from tardis.runc.status import Status
from tardis.settings import Settings
from tardis.state import Operation, Record, State
from tardis.worker import Worker


@dataclass(frozen=True)
class Request:
    # engine, stop, notice, interval, manual or shutdown
    trigger: str
    timeout: float
    leave_running: bool = False
    # The engine's own call, if that is the trigger.
    call: Invocation | None = None


def take(record: Record, request: Request, settings: Settings) -> Manifest:
    """If this raises, the container runs on and its last checkpoint is as it was."""
    state, deadline = State(settings.state_dir), Deadline(request.timeout)
    try:
        with state.exclusive(record.container, deadline.left):
            record = repair.if_abandoned(state.refresh(record) or record, settings)
            taking = _Taking(record, request, deadline, settings)
            taken = taking.run()
    except Exception as error:
        log.failure("checkpoint.failed", "no checkpoint was taken", error, trigger=request.trigger)
        agent_link.count(settings, "checkpoint", "failed", reason=reason_of(error), trigger=request.trigger)
        raise
    fate = "runs on" if taken.left_running else "ended"
    log.info(
        "checkpoint.succeeded",
        f"saved {units.show_size(taken.size)}, and the container {fate}",
        trigger=request.trigger,
        checkpoint=taken.id,
        path=storage.store_of(record).link,
        duration=deadline.elapsed,
        frozen=taking.frozen,
        bytes=taken.size,
    )
    figures = {"seconds": deadline.elapsed, "bytes": taken.size}
    agent_link.count(settings, "checkpoint", "succeeded", trigger=request.trigger, **figures)
    return taken


class _Taking:
    def __init__(self, record: Record, request: Request, deadline: Deadline, settings: Settings) -> None:
        self.request, self.deadline, self.settings = request, deadline, settings
        self.state = State(settings.state_dir)
        self.running = _checkpointable(record)
        self.bundle = config.read(record.bundle)
        _mind_exec(self.running, engine.is_guardian(self.bundle))
        self.record = _claimed(record, settings)
        self.work = edits.added_workdir(self.bundle.spec)
        self.frozen = 0.0

    def run(self) -> Manifest:
        operation = Operation("checkpoint", Process.current(), was_paused=self.running.paused())
        self._note(operation=operation)
        store_answers = True
        try:
            scratch = places.scratch(self.record, self.settings)
            with (
                places.ImageDigest(self.bundle, self.settings) as digest,
                contextlib.closing(Generation(self.record, scratch, self.settings)) as generation,
                dump.prepared(
                    self.record, self.running, generation.images, scratch, self.deadline, self.settings
                ) as criu,
            ):
                draft = self._draft(digest.result(min(self.deadline.left / 4, 60)))
                runc = criu.start(self.bundle, self._call(), self.request.leave_running)
                self._note(operation=replace(operation, runc=runc, images=generation.images))
                try:
                    return generation.seal(self._save(criu, generation, draft))
                finally:
                    criu.copy_logs(self._call().value("work-path"))
        except TardisError as error:
            store_answers = error.reason != "storage_stalled"
            raise
        finally:
            self.record = repair.after_checkpoint(self.record, self.settings, touch_store=store_answers)
            if self.record.skip_resume:
                storage.let_go(retire.release_locked(self.record, self.settings), self.settings)

    def _save(self, criu: Dump, generation: Generation, draft: Manifest) -> Manifest:
        criu.await_freeze()
        frozen_at, runs_on = time.monotonic(), self.request.leave_running
        # A job that is to run on gets the cores back first. One that is to end is in a hurry.
        if not runs_on:
            generation.start_storing()
        draft = self._while_frozen(criu, draft)
        if runs_on:
            criu.let_go()
            self.frozen = time.monotonic() - frozen_at

        work = Path(self.work["source"]) if self.work else None
        taken = replace(draft, files=generation.finish_storing(work, self.deadline, criu.too_slow()))
        with log.tolerated("layer.mark_failed", "the layer was not marked"):
            marks.write(self.bundle, Mark(marks.RAN if runs_on else marks.SAVED, taken.id))
        generation.commit(taken)
        criu.images = generation.images
        self._note(checkpoint=taken.id, checkpoint_time=taken.created, skip_resume=not runs_on)

        if not runs_on:
            criu.let_go()
            self.frozen = time.monotonic() - frozen_at
        return taken

    def _note(self, **changes: object) -> None:
        self.record = self.state.update(self.record, **changes)

    def _call(self) -> Invocation:
        return self.request.call or argv.parse(
            [*self.record.runc.options, "checkpoint", "--", self.record.container.id]
        )

    def _draft(self, image: str | None) -> Manifest:
        if rootfs.LAYER not in rootfs.trees(self.bundle):
            log.warning("layer.not_overlay", "the root file system is not an overlay, so it is left as it is")
        return Manifest(
            id=os.urandom(8).hex(),
            job=self.record.job,
            run=self.record.run,
            created=time.time(),
            node=os.uname().nodename,
            tardis=tardis.__version__,
            trigger=self.request.trigger,
            left_running=self.request.leave_running,
            options=(),
            ran_on=facts.gather(self.bundle, image),
            processes=(),
            open_files={},
            files={},
        )

    def _while_frozen(self, criu: Dump, draft: Manifest) -> Manifest:
        """Everything that has to be from the same instant as the memory."""
        if engine.is_guardian(self.bundle):
            # Work may have started since the first look.
            _mind_exec(self.running, is_the_work=True)
        pids = inside.tree(self.running)

        def save_files() -> dict[str, int]:
            rootfs.save(self.bundle, criu.images)
            if not self.work:
                return {}
            return inside.open_for_writing(pids, self.work["destination"], Path(self.work["source"]))

        with Worker(save_files) as saving:
            criu.await_images()
            open_files = saving.result(self.deadline.left, criu.too_slow())
        # CRIU gives a name to some open files that have lost theirs, at any time during the dump.
        if (criu.images / "remap-fpath.img").exists():
            again = Worker(lambda: rootfs.save(self.bundle, criu.images, only_if_changed=True))
            again.result(self.deadline.left, criu.too_slow())
        ran_on = replace(draft.ran_on, criu=criu.criu_version())
        processes = tuple(map(name, pids))
        return replace(
            draft, options=tuple(criu.options), ran_on=ran_on, processes=processes, open_files=open_files
        )


def _checkpointable(record: Record) -> Status:
    if record.fenced:
        raise CheckpointError("the container is frozen until its claim can be renewed", reason="claim_lost")
    if not (running := record.status()) or running.waits_for_start:
        raise CheckpointError(f"the container {record.container} is not running", reason="not_running")
    return running


def _claimed(record: Record, settings: Settings) -> Record:
    """A create that fell back has no claim, and an operator may have emptied a local store since."""
    if record.epoch and (record.shared or storage.claim_of(record).fence.exists()):
        return record
    storage.attach(record, settings)
    return storage.hold(record, settings)[0]


def _mind_exec(running: Status, is_the_work: bool) -> None:
    if names := inside.left_behind(running):
        message = f"exec'd processes are not part of a checkpoint: {', '.join(names[:20])}"
        if is_the_work:
            raise CheckpointError(
                f"Guardian runs a container's work by exec, and {message}", reason="exec_processes"
            )
        log.warning("checkpoint.exec_left", message, processes=names[:20])
