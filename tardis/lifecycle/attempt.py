"""One try at a checkpoint: freeze, dump, store and commit."""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import tardis
from tardis import log
from tardis.bundle import config, edits, engine
from tardis.checkpoint import facts
from tardis.checkpoint.manifest import Manifest
from tardis.errors import CheckpointError, TardisError
from tardis.layer import archive  # noqa: F401  Loaded now, so that the job is not kept frozen for it.
from tardis.lifecycle import dump, inside, marks, places, repair, retire, rootfs, storage
from tardis.lifecycle.commit import Generation
from tardis.lifecycle.dump import Dump
from tardis.lifecycle.marks import Mark
from tardis.lifecycle.request import Request, checkpointable
from tardis.process import Deadline, name
from tardis.runc import argv
from tardis.runc.argv import Invocation
from tardis.runc.status import Status
from tardis.settings import Settings
from tardis.state import DUMPING, STORING, Record, State
from tardis.worker import Worker

# How long the image's digest may take. It is known by then, unless the image is large and new on this node.
_DIGEST_WAIT, _LAST_DIGEST_WAIT = 60, 3


class Attempt:
    """Needs the container's exclusive lock, and a record that has the operation."""

    def __init__(self, record: Record, request: Request, deadline: Deadline, settings: Settings) -> None:
        self.record, self.request, self.deadline, self.settings = record, request, deadline, settings
        self.state = State(settings.state_dir)
        self.frozen_at: float | None = None
        self.frozen = 0.0
        self._began_on_store = False

    def run(self) -> Manifest:
        try:
            return self._run()
        except TardisError as error:
            self._began_on_store &= error.reason != "storage_stalled"
            raise
        finally:
            self.record = repair.after_checkpoint(
                self.record, self.settings, touch_store=self._began_on_store, leaving=self.request.is_last
            )
            if self.record.skip_resume:
                storage.let_go(retire.release_locked(self.record, self.settings), self.settings)

    def _run(self) -> Manifest:
        self.running = checkpointable(self.record)
        self.bundle = config.read(self.record.bundle)
        _mind_exec(self.running, engine.is_guardian(self.bundle))
        self.record = _claimed(self.record, self.settings)
        self.work = edits.added_workdir(self.bundle.spec)
        scratch = places.scratch(self.record, self.settings)
        with (
            places.ImageDigest(self.bundle, self.settings) as digest,
            contextlib.closing(Generation(self.record, scratch, self.settings)) as generation,
            dump.prepared(
                self.record, self.running, generation.images, scratch, self.deadline, self.settings
            ) as criu,
        ):
            self._began_on_store = True
            # A last checkpoint does not wait for the digest: it takes it at the end, if it is there.
            draft = self._draft(
                None if self.request.is_last else digest.result(min(self.deadline.left / 4, _DIGEST_WAIT))
            )
            try:
                self._freeze(criu)
                taken = self._store(criu, generation, draft)
                if self.request.is_last:
                    image = digest.result(min(self.deadline.left / 4, _LAST_DIGEST_WAIT))
                    taken = replace(taken, ran_on=replace(taken.ran_on, image=image))
                return generation.seal(self._commit(criu, generation, taken))
            finally:
                criu.copy_logs(self._call().value("work-path"))

    def _freeze(self, criu: Dump) -> None:
        self._step(step=DUMPING, was_paused=self._is_paused_by_engine(), images=criu.images)
        self._step(runc=criu.start(self.bundle, self._call(), self.request.leave_running))
        criu.await_start()
        # A pause or resume that did not see the step above has landed by now.
        self._step(was_paused=self._is_paused_by_engine())
        criu.freeze()
        criu.await_freeze()
        self.frozen_at = time.monotonic()

    def _is_paused_by_engine(self) -> bool:
        paused = self.running.paused()
        checkpointable(self.state.refresh(self.record) or self.record)
        return paused

    def _store(self, criu: Dump, generation: Generation, draft: Manifest) -> Manifest:
        # A job that is to run on gets the cores back first. One that is to end is in a hurry.
        if not self.request.leave_running:
            generation.start_storing()
        draft = self._while_frozen(criu, draft)
        if self.request.leave_running:
            self._let_go(criu)
            repair.thaw_after_dump(self.state.refresh(self.record) or self.record)
            self._step(step=STORING)
        work = Path(self.work["source"]) if self.work else None
        return replace(draft, files=generation.finish_storing(work, self.deadline, criu.too_slow()))

    def _commit(self, criu: Dump, generation: Generation, taken: Manifest) -> Manifest:
        runs_on = self.request.leave_running
        with log.tolerated("layer.mark_failed", "the layer was not marked"):
            marks.write(self.bundle, Mark(marks.RAN if runs_on else marks.SAVED, taken.id))
        generation.commit(taken)
        criu.images = generation.images
        self._note(checkpoint=taken.id, checkpoint_time=taken.created, skip_resume=not runs_on)
        if not runs_on:
            self._let_go(criu)
        return taken

    def _let_go(self, criu: Dump) -> None:
        criu.let_go()
        self.frozen = time.monotonic() - (self.frozen_at or 0)

    def _step(self, **changes: Any) -> None:
        assert self.record.operation
        if (changed := replace(self.record.operation, **changes)) != self.record.operation:
            self._note(operation=changed)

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
            progress=self.record.progress,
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


def _claimed(record: Record, settings: Settings) -> Record:
    """A create that fell back has no claim, and an operator may have emptied a local store since."""
    if record.epoch and (
        record.shared or storage.on_store(record, settings, storage.claim_of(record).fence.exists)
    ):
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
