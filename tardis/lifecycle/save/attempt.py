"""One try at a checkpoint, as a row of stages: inspect, freeze, dump, store, commit, release."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import TYPE_CHECKING

from tardis.carry import departure
from tardis.checkpoint.manifest import Manifest
from tardis.errors import Reason, TardisError
from tardis.lifecycle.image_digest import ImageDigest
from tardis.lifecycle.save import commit, dump, stages
from tardis.lifecycle.save.request import FreezeClock, Request
from tardis.lifecycle.save.savers import Sink
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.node.record import Record

if TYPE_CHECKING:
    from tardis.lifecycle.groups.rounds import Round

# How long the image's digest may take. It is known by then, unless the image is large and new on this node.
_DIGEST_WAIT, _LAST_DIGEST_WAIT = 60, 3


def checkpoint(
    record: Record, request: Request, deadline: Deadline, clock: FreezeClock, node: Node, round: Round | None
) -> Manifest:
    """Needs the container's exclusive lock, and a record that has the operation.

    CRIU waits at a gate between the stages. An exception before the commit fails it, and the job runs on.
    The members of a group meet there too, in their `round`.
    """
    touch_store = False
    try:
        with contextlib.ExitStack() as held:
            held.enter_context(round.telling() if round else contextlib.nullcontext())

            # Inspect, while the job runs.
            job = stages.inspect(record, request, deadline, node)._replace(round=round)
            record = job.record
            digest = held.enter_context(ImageDigest(job.bundle, node))
            destination = commit.begin(record, node)
            saver = commit.saver(destination, job)
            held.callback(saver.close)
            touch_store = True
            saver.prepare(departure.trees(job.bundle), deadline, job.late)
            # A last checkpoint does not wait for the digest: it takes it at the end, if it is there.
            image = None if job.is_hurried else digest.result(min(deadline.left / 4, _DIGEST_WAIT))
            job = stages.send_ahead(job, saver)
            draft, logs = stages.describe(job, image), saver.images
            try:
                # Freeze.
                record, criu, carried = stages.start_criu(job, saver, held)
                stages.freeze(job, carried, stages.lock_gpus(job, carried, clock))
                clock.start()
                stages.seize(job, criu, carried, held)

                # Dump. A job that is to end is in a hurry. One that is to run on gets the cores back first.
                if job.stays_frozen:
                    saver.start_storing()
                dumped = stages.dump(job, criu, carried, draft)
                if round:
                    round.saved(held)
                if request.leave_running:
                    criu.finish(carried, logs)
                    record = stages.thaw(record, node)
                    clock.stop()

                # Store.
                taken = stages.store(job, saver, carried, dumped)
                if job.is_hurried:
                    image = digest.result(min(deadline.left / 4, _LAST_DIGEST_WAIT))
                    taken = replace(taken, ran_on=replace(taken.ran_on, image=image))

                # Commit.
                stages.mark_layer(job, taken)
                entry, logs = commit.commit(destination, taken, saver.images, job.record, node)
                if round:
                    round.commit(destination.before[1].id if destination.before else None)
                record = stages.note_commit(record, carried, taken, node)

                # Release.
                if not request.leave_running:
                    criu.finish(carried, logs)
                    clock.stop()
                return saver.add_log(taken, entry, logs)
            finally:
                dump.copy_logs(logs, job.call.value("work-path"))
    except TardisError as error:
        touch_store &= error.reason != Reason.STORAGE_STALLED
        raise
    finally:
        stages.release(record, request, node, touch_store=touch_store)


def rehearse(
    record: Record, request: Request, deadline: Deadline, clock: FreezeClock, node: Node
) -> Manifest:
    """Like `checkpoint`, but the dump goes to this node's disk and is thrown away."""
    try:
        with contextlib.ExitStack() as held:
            job = stages.inspect(record, request, deadline, node)
            sink, draft = Sink(job.scratch / "images"), stages.describe(job, None)
            record, criu, carried = stages.start_criu(job, sink, held)
            stages.freeze(job, carried, stages.lock_gpus(job, carried, clock))
            clock.start()
            stages.seize(job, criu, carried, held)
            dumped = stages.dump(job, criu, carried, draft)
            criu.finish(carried, sink.images)
            clock.stop()
            carried.refuse_obstacles()
            return dumped
    finally:
        stages.release(record, request, node, touch_store=False)
