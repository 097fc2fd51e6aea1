"""The job's own commands: TARDIS_BEFORE_CHECKPOINT and TARDIS_AFTER_RESTORE. A failure is only logged."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from tardis import log
from tardis.bundle.config import Bundle
from tardis.carry.situation import Saving
from tardis.errors import TardisError, reason_of
from tardis.node.context import Node
from tardis.node.record import Record, Trigger


def before_checkpoint(saving: Saving) -> None:
    if command := saving.record.options.before_checkpoint:
        # Most of a notice's time is the checkpoint's.
        timeout = min(saving.record.options.hook_timeout, saving.deadline.left / 4)
        told = f"TARDIS_TRIGGER={saving.trigger}", f"TARDIS_LEAVE_RUNNING={saving.leaves_running:d}"
        with _running(saving):
            where = saving.record, saving.bundle, timeout, saving.scratch
            _run("TARDIS_BEFORE_CHECKPOINT", command, *where, *told)


def after_restore(record: Record, bundle: Bundle, node: Node) -> None:
    if command := record.options.after_restore:
        scratch = node.state.directory(record.container)
        _run("TARDIS_AFTER_RESTORE", command, record, bundle, record.options.hook_timeout, scratch)


@contextlib.contextmanager
def _running(saving: Saving) -> Iterator[None]:
    """containerd pauses a container for its checkpoint. Any other pause is the user's, and is left on."""
    if is_paused := saving.trigger == Trigger.ENGINE and saving.running.paused():
        saving.running.thaw()
    try:
        yield
    finally:
        if is_paused:
            saving.running.freeze()


def _run(
    name: str, command: str, record: Record, bundle: Bundle, timeout: float, scratch: Path, *told: str
) -> None:
    import shlex

    from tardis.runc import exec

    try:
        has_shell = record.init and os.path.lexists(f"/proc/{record.init.pid}/root/bin/sh")
        words = ["/bin/sh", "-c", command] if has_shell else shlex.split(command)
        spec = bundle.process | {"args": words, "env": [*(bundle.process.get("env") or ()), *told]}
        exec.inside(record.runc, record.container.id, spec, timeout, scratch)
    except (TardisError, OSError, ValueError) as error:
        reason = reason_of(error) if isinstance(error, TardisError) else "hook_failed"
        log.warning("job_hook.failed", f"{name} failed: {error}", variable=name, reason=reason)
    else:
        log.info("job_hook.ran", f"{name} ran", variable=name)
