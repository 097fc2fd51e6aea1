"""Bringing a job back: selecting its checkpoint, restoring it, and clearing up if that fails."""

from __future__ import annotations

import subprocess
import time

from tardis import log
from tardis.bundle import config, edits
from tardis.errors import RefusedError, RestoreError, TardisError, reason_of
from tardis.lifecycle import agent_link
from tardis.lifecycle.restore import selection, verdicts
from tardis.lifecycle.restore.run import Restore
from tardis.lifecycle.restore.selection import Failures, Selection
from tardis.lifecycle.teardown import repair
from tardis.linux.process import Process
from tardis.node import scratch, transitions
from tardis.node.context import Node
from tardis.node.record import Operation, OperationKind, Record
from tardis.runc.argv import Invocation


def attempt(record: Record, original: Invocation, node: Node) -> subprocess.Popen[bytes] | None:
    """The runc that restored the job. None if it has to start afresh: the bundle is then ready for that."""
    policy = "required" if original.subcommand == "restore" else record.options.restore
    started, failures = time.monotonic(), Failures()
    while True:
        try:
            if runc := _try(record, original, failures, started, node):
                return runc
            break
        except RestoreError as error:
            failures[failures.trying] = error
        if not verdicts.try_earlier(record, failures, policy, node):
            break
        failures.trying = ""
    config.edit(record.bundle, lambda spec: edits.remove_hook(spec, edits.ROOTFS_HOOK), node.oci_schema)
    return None


def _try(
    record: Record, original: Invocation, failures: Failures, started: float, node: Node
) -> subprocess.Popen[bytes] | None:
    """Raises RestoreError once what it did has been undone."""
    operation = Operation(OperationKind.RESTORE, Process.current())
    record, failure = node.state.apply(record, transitions.operating, operation), None
    try:
        bundle = config.read(record.bundle)
        if selected := selection.select(record, bundle, node, failures):
            runc = Restore(record, bundle, selected, node, failures).run(original)
            _report(selected, time.monotonic() - started, node)
            return runc
    except RefusedError:
        # What has been fetched stays, for a create that finds the store answering again.
        repair.after_restore(record, node)
        raise
    except RestoreError as error:
        failure = error
    except (TardisError, OSError) as error:
        failure = RestoreError(str(error), reason=reason_of(error))
    repair.after_restore(record, node)
    scratch.drop_fetched(record.job, record.volume.store, node)
    if failure:
        raise failure
    return None


def _report(selected: Selection, seconds: float, node: Node) -> None:
    found = selected.manifest
    size = found.size if found else None
    log.info(
        "restore.succeeded",
        "the job carries on from its checkpoint",
        checkpoint=found and found.id,
        duration=seconds,
        bytes=size,
    )
    agent_link.count(node, "restore", "succeeded", seconds=seconds, bytes=size)
