"""A restore from top to bottom: select, fetch, put in, restore, hand over."""

from __future__ import annotations

import subprocess
import time
from dataclasses import replace

from tardis import log
from tardis.bundle import config, edits
from tardis.carry.files import container_files
from tardis.carry.situation import Restoring
from tardis.checkpoint import keys
from tardis.checkpoint.manifest import Manifest
from tardis.errors import Reason, RefusedError, RestoreError, TardisError, reason_of
from tardis.lifecycle import agent_link, repair
from tardis.lifecycle.image_digest import ImageDigest
from tardis.lifecycle.restore import fetch, hand_over, launch, matching, put_in, run, selection, verdicts
from tardis.lifecycle.restore.verdicts import Failures
from tardis.linux.process import Process
from tardis.node import scratch, transitions
from tardis.node.context import Node
from tardis.node.record import Operation, OperationKind, Record
from tardis.runc.argv import Invocation

_MAY_BE_LAZINESS = Reason.CRIU_FAILED, Reason.RUNC_FAILED, Reason.UNSUPPORTED, "fetch_failed", "timeout"


class _LazyError(RestoreError):
    """A restore with lazy pages has failed, which says nothing of one without."""


def restore(record: Record, original: Invocation, node: Node) -> subprocess.Popen[bytes] | None:
    """The runc that restored the job. None if it has to start afresh: the bundle is then ready for that."""
    policy = "required" if original.subcommand == "restore" else record.options.restore
    started, failures = time.monotonic(), Failures()
    while True:
        operation = Operation(OperationKind.RESTORE, Process.current())
        operating = node.state.apply(record, transitions.operating, operation)
        try:
            runc, failure = _try_next(operating, original, failures, started, node)
        except RefusedError:
            # What has been fetched stays, for a create that finds the store answering again.
            repair.after_restore(operating, node)
            raise
        if runc:
            return runc
        repair.after_restore(operating, node)
        scratch.drop_fetched(record.job, record.storage.store, node)
        from tardis.carry.process import cpuid

        cpuid.forget(record, node)
        if any(isinstance(each, _LazyError) for each in failure.values()):
            node = replace(node, lazy_restore=False)
            continue
        failures |= failure
        if not (failure and verdicts.try_earlier(record, failures, policy, node)):
            break
    config.edit(record.bundle, lambda spec: edits.remove_hook(spec, edits.ROOTFS_HOOK), node.oci_schema)
    return None


def _try_next(
    record: Record, original: Invocation, failures: Failures, started: float, node: Node
) -> tuple[subprocess.Popen[bytes] | None, Failures]:
    """Take a checkpoint through the stages. Returns its runc, its failure, or neither if there is none."""
    name, fetched = "", None
    try:
        bundle = config.read(record.bundle)
        mark = container_files.recover(bundle, record.lease_id)
        directory, node_keys = scratch.make(record, node), keys.load(node)
        with ImageDigest(bundle, node) as digest:
            # Select. Only the job's head and the manifest are read.
            if not (candidate := selection.find(record, failures, node_keys, node)):
                return None, {}
            if not failures:
                record, candidate = selection.with_group(candidate, record, bundle, node_keys, node)
            name = candidate.entry.name
            selected = selection.accept(candidate, record, mark, failures, node)
            found = selected.manifest
            matching.before_fetch(found, record, bundle, digest)

            # Fetch and check all but the lazy pages. The image's digest is worked out meanwhile.
            fetched = fetch.files_of(selected, record, bundle, directory / "images", node_keys, node)
            matching.after_fetch(found, record, bundle, digest, node)

        # Put in. The rootfs hook carries the plan out, once runc calls it.
        armed = put_in.arm(selected, fetched.images, record, bundle, mark, node)

        # Restore. CRIU then waits, with processes that are whole and have yet to run.
        restoring = Restoring(record, bundle, node, fetched.images, directory, list(fetched.options))
        start = launch.needs(record, bundle, original)
        with run.restored(restoring, found, armed.undo_dir, original, fetched) as waiting:
            # Hand over: to the store and the agent, and then to the engine.
            record = hand_over.commit(waiting.pid, restoring, selected, armed, start, failures)
            run.resume(waiting, record, stay_frozen=start.is_held)
        hand_over.clear_up(record, original, armed.undo_dir, node)
        if start.is_due and not start.follows:
            launch.run(record, node)
        if found and found.id != (before := candidate.head.history).restored:
            # What an earlier restore has kept is not counted again.
            kept = (found.progress or 0) - (before.progress or 0)
            agent_link.tally(node, record, kept=kept, cpu_kept=found.cpu_seconds)
        _report(record, found, time.monotonic() - started, node)
        return waiting.call.runc, {}
    except RefusedError:
        raise
    except (TardisError, OSError) as error:
        if fetched and fetched.order and reason_of(error) in _MAY_BE_LAZINESS:
            message = f"the restore is tried again with all memory in place: {error}"
            log.warning("restore.not_lazy", message, reason=reason_of(error))
            return None, {name: _LazyError(str(error))}
        if isinstance(error, RestoreError):
            return None, {name: error}
        return None, {name: RestoreError(str(error), reason=reason_of(error))}


def _report(record: Record, found: Manifest | None, seconds: float, node: Node) -> None:
    size = found.size if found else None
    log.info(
        "restore.succeeded",
        f"the job carries on from its checkpoint{', once all of its group are there' * bool(record.group)}",
        checkpoint=found and found.id,
        duration=seconds,
        bytes=size,
    )
    agent_link.count(node, "restore", "succeeded", seconds=seconds, bytes=size)
