"""What the rest of Tardis does about a job whose memory is not all in."""

from __future__ import annotations

import contextlib

from tardis import log
from tardis.errors import CheckpointError, Reason, RestoreError, TardisError
from tardis.linux import process
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.node.record import Record


def await_memory(record: Record, deadline: Deadline, node: Node) -> None:
    """Call before any dump, which would leave the missing pages out and say nothing."""

    def is_in() -> bool:
        end_if_unserved(now := node.state.latest(record), node)
        return not (now.fetcher and now.alive())

    if record.fetcher and not is_in():
        log.info("checkpoint.waiting", "the checkpoint waits until all of the job's memory is in")
        if not process.wait_until(is_in, deadline.left):
            message = f"the job's memory was still being fetched after {deadline.seconds:.0f}s"
            raise CheckpointError(
                message, hint="It still has the checkpoint that it came from", reason="timeout"
            )


def end_if_unserved(record: Record, node: Node) -> None:
    """For when the server and both its guards have been killed."""
    if not record.fetcher or record.fetcher.alive():
        return
    if (now := node.state.latest(record)).fetcher and now.init and now.alive() and not now.init.is_exiting():
        kill_all(now)
        with log.about(**record.log_fields()):
            report_end(killed())


def kill_all(record: Record) -> None:
    if record.init:
        record.init.kill()
    with contextlib.suppress(TardisError, OSError):
        if running := record.status():
            running.kill()


def killed() -> RestoreError:
    return RestoreError("the process that fetched it was killed", reason=Reason.KILLED)


def report_end(cause: Exception) -> None:
    log.failure("restore.fetch_failed", "the job is ended, since its memory cannot be put in", cause)
