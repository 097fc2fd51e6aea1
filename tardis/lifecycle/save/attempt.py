"""One try at a checkpoint: freeze, dump, store and commit."""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import replace
from functools import partial
from typing import Any

import tardis
from tardis import log
from tardis.bundle import config
from tardis.carry import processes
from tardis.carry.files import marks, trees
from tardis.carry.files.marks import Mark, MarkState
from tardis.checkpoint import facts
from tardis.checkpoint.manifest import Manifest
from tardis.errors import (
    Reason,
    StorageError,
    TardisError,
)
from tardis.lifecycle import attachment, claims
from tardis.lifecycle.image_digest import ImageDigest
from tardis.lifecycle.save import dump
from tardis.lifecycle.save.commit import Generation
from tardis.lifecycle.save.dump import Dump
from tardis.lifecycle.save.request import Request, checkpointable
from tardis.lifecycle.teardown import repair, retire
from tardis.linux.process import Deadline, name
from tardis.linux.worker import Worker
from tardis.node import scratch, transitions
from tardis.node.context import Node
from tardis.node.record import Operation, Record, Step, Trigger
from tardis.runc import argv
from tardis.runc.argv import Invocation
from tardis.store.interface import Lease

# How long the image's digest may take. It is known by then, unless the image is large and new on this node.
_DIGEST_WAIT, _LAST_DIGEST_WAIT = 60, 3


class Attempt:
    """Needs the container's exclusive lock, and a record that has the operation."""

    def __init__(self, record: Record, request: Request, deadline: Deadline, node: Node) -> None:
        self.record, self.request, self.deadline, self.node = record, request, deadline, node
        self.state = node.state
        self.frozen_at: float | None = None
        self.frozen = 0.0
        self._began_on_store = False

    def run(self) -> Manifest:
        try:
            return self._run()
        except TardisError as error:
            self._began_on_store &= error.reason != Reason.STORAGE_STALLED
            raise
        finally:
            self.record = repair.after_checkpoint(
                self.record, self.node, touch_store=self._began_on_store, leaving=self.request.is_last
            )
            if self.record.ended_by_checkpoint:
                attachment.detach_later(retire.release_locked(self.record, self.node), self.node)

    def _run(self) -> Manifest:
        self.running = checkpointable(self.record)
        self.bundle = config.read(self.record.bundle)
        if self.request.trigger == Trigger.CHECK:
            return self._rehearse()
        self.record = _claimed(self.record, self.node)
        directory = scratch.make(self.record, self.node)
        with (
            ImageDigest(self.bundle, self.node) as digest,
            contextlib.closing(Generation(self.record, self.request, directory, self.node)) as generation,
            dump.prepared(
                self.record, self.running, generation.saver.images, directory, self.deadline, self.node
            ) as criu,
        ):
            self._began_on_store, criu.saver = True, generation.saver
            found = {name: tree for each in criu.resources for name, tree in each.trees(self.bundle).items()}
            generation.saver.prepare(found, self.deadline, criu.too_slow())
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
                return generation.add_log(self._commit(criu, generation, taken))
            finally:
                criu.copy_logs(self._call().value("work-path"))

    def _rehearse(self) -> Manifest:
        """A dump to this node's disk, which is thrown away."""
        directory = scratch.make(self.record, self.node)
        (images := directory / "images").mkdir(0o700)
        with dump.prepared(self.record, self.running, images, directory, self.deadline, self.node) as criu:
            draft = self._draft(None)
            self._freeze(criu)
            draft = self._while_frozen(criu, draft)
            self._end_freeze(criu)
            criu.refuse_obstacles()
        return draft

    def _freeze(self, criu: Dump) -> None:
        criu.prepare(self.bundle, self._call(), self.request.leave_running, self.request.trigger)
        assert self.record.operation
        now = replace(self.record.operation, step=Step.DUMPING, images=criu.images)
        now = self._advance(replace(now, was_paused=self._is_paused_by_engine()))
        now = self._advance(
            replace(now, runc=criu.start(self.bundle, self._call(), self.request.leave_running))
        )
        # While CRIU starts, so that the job is not kept frozen for it.
        from tardis.layer import archive  # noqa: F401

        criu.await_start()
        # A pause or resume that did not see the step above has landed by now.
        self._operation = self._advance(replace(now, was_paused=self._is_paused_by_engine()))
        criu.freeze()
        self.frozen_at = time.monotonic()

    def _is_paused_by_engine(self) -> bool:
        paused = self.running.paused()
        checkpointable(self.state.latest(self.record))
        return paused

    def _store(self, criu: Dump, generation: Generation, draft: Manifest) -> Manifest:
        # A job that is to run on gets the cores back first. One that is to end is in a hurry.
        if not self.request.leave_running:
            generation.saver.start_storing()
        draft = self._while_frozen(criu, draft)
        if self.request.leave_running:
            self._end_freeze(criu)
            repair.thaw_after_dump(self.state.latest(self.record), self.node)
            self._advance(replace(self._operation, step=Step.STORING))
        with Worker(lambda: _make_durable(criu)) as syncing:
            taken = generation.saver.finish(draft, self.deadline, criu.too_slow())
            syncing.result(self.deadline.left, criu.too_slow())
        return taken

    def _commit(self, criu: Dump, generation: Generation, taken: Manifest) -> Manifest:
        runs_on = self.request.leave_running
        with log.tolerated("layer.mark_failed", "the layer was not marked"):
            marks.write(self.bundle, Mark(MarkState.RAN if runs_on else MarkState.SAVED, taken.id))
        generation.commit(taken)
        criu.images = generation.saver.images
        self.record = self.state.apply(
            self.record, transitions.committed, taken.id, taken.created, ends=not runs_on
        )
        for resource in criu.resources:
            with log.tolerated("storage.cleanup_failed", "what earlier checkpoints needed was left"):
                resource.committed(criu.saving, (self.node.keep_checkpoints or 2) - 1)
        if not runs_on:
            self._end_freeze(criu)
        return taken

    def _end_freeze(self, criu: Dump) -> None:
        criu.open_gate()
        self.frozen = time.monotonic() - (self.frozen_at or 0)

    def _advance(self, operation: Operation) -> Operation:
        if operation != self.record.operation:
            self.record = self.state.apply(self.record, transitions.operating, operation)
        return operation

    def _call(self) -> Invocation:
        return self.request.call or argv.parse(
            [*self.record.runc.options, "checkpoint", "--", self.record.container.id]
        )

    def _draft(self, image: str | None) -> Manifest:
        if trees.LAYER not in trees.trees(self.bundle):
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
            ran_on=facts.gather(self.bundle, image, self.record.cpu_baseline),
            processes=(),
            open_files={},
            files={},
            progress=self.record.progress,
        )

    def _while_frozen(self, criu: Dump, draft: Manifest) -> Manifest:
        """Everything that has to be from the same instant as the memory."""
        names = tuple(map(name, processes.tree(self.running)))

        def save() -> dict[str, Any]:
            return {key: value for each in criu.resources for key, value in each.save(criu.saving).items()}

        with Worker(save) as saving:
            criu.await_images()
            fields = saving.result(self.deadline.left, criu.too_slow())
        for resource in (each for each in criu.resources if each.must_save_again(criu.saving)):
            Worker(partial(resource.save_again, criu.saving)).result(self.deadline.left, criu.too_slow())
        ran_on = replace(draft.ran_on, criu=criu.criu_version())
        fields |= {"options": tuple(criu.options), "findings": criu.findings}
        return replace(draft, ran_on=ran_on, processes=names, **fields)


def _make_durable(criu: Dump) -> None:
    for resource in criu.resources:
        resource.make_durable(criu.saving)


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
