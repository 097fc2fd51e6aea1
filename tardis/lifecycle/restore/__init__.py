"""Bringing a job back: selecting its checkpoint, restoring it, and clearing up if that fails."""

from __future__ import annotations

import subprocess
import time

from tardis import log
from tardis.bundle import config, edits
from tardis.errors import RefusedError, RestoreError, TardisError, reason_of
from tardis.lifecycle import agent_link
from tardis.lifecycle.restore import selection
from tardis.lifecycle.restore.run import Restore
from tardis.lifecycle.restore.selection import Selection
from tardis.lifecycle.teardown import repair
from tardis.node import transitions
from tardis.node.record import Operation, OperationKind, Record
from tardis.node.state import State
from tardis.process import Process
from tardis.runc.argv import Invocation
from tardis.settings import Settings


def attempt(record: Record, original: Invocation, settings: Settings) -> subprocess.Popen[bytes] | None:
    """The runc that restored the job. None if it has to start afresh: the bundle is then ready for that."""
    state, started = State(settings.state_dir), time.monotonic()
    record = state.apply(record, transitions.operating, Operation(OperationKind.RESTORE, Process.current()))
    try:
        bundle = config.read(record.bundle)
        if selected := selection.select(record, bundle, settings):
            runc = Restore(record, bundle, selected, settings).run(original)
            _report(selected, time.monotonic() - started, settings)
            return runc
        failure = None
    except RefusedError:
        repair.after_restore(record, settings)
        raise
    except RestoreError as error:
        failure = error
    except (TardisError, OSError) as error:
        failure = RestoreError(str(error), reason=reason_of(error))
    repair.after_restore(record, settings)
    if failure:
        must_restore = record.options.restore == "required" or original.subcommand == "restore"
        selection.fall_back(record, failure, settings, must_restore=must_restore)
    config.edit(record.bundle, lambda spec: edits.remove_hook(spec, edits.ROOTFS_HOOK), settings.oci_schema)
    return None


def _report(selected: Selection, seconds: float, settings: Settings) -> None:
    found = selected.manifest
    size = found.size if found else None
    log.info(
        "restore.succeeded",
        "the job carries on from its checkpoint",
        checkpoint=found and found.id,
        duration=seconds,
        bytes=size,
    )
    agent_link.count(settings, "restore", "succeeded", seconds=seconds, bytes=size)
