"""Clearing up after a checkpoint or a restore: one that ended, failed, or whose owner was killed."""

from __future__ import annotations

import contextlib
import os
from dataclasses import replace
from pathlib import Path

from tardis import files, log, process, worker
from tardis.bundle import config, edits
from tardis.checkpoint import claim as claims
from tardis.errors import ConfigError, RefusedError, TardisError
from tardis.lifecycle import marks, rootfs, storage
from tardis.lifecycle.marks import Mark
from tardis.runc import call, criu, status
from tardis.settings import Settings
from tardis.state import DUMPING, Operation, Record, State

# A CRIU that finds its gate closed fails by itself and lets go cleanly, which beats killing it.
_PATIENCE = 8


def if_abandoned(record: Record, settings: Settings) -> Record:
    """Call with the container's exclusive lock."""
    operation = record.operation
    if not operation or operation.owner.alive():
        return record
    log.warning("operation.interrupted", f"a {operation.kind} was cut off", operation=operation.kind)
    scratch = State(settings.state_dir).scratch(record.container)
    criu.end_leftovers(scratch, _PATIENCE if operation.kind == "checkpoint" else 2)
    return (after_checkpoint if operation.kind == "checkpoint" else after_restore)(record, settings)


def when_idle(record: Record, settings: Settings) -> Record:
    """The record, once no checkpoint is under way and none has left anything behind."""
    state = State(settings.state_dir)
    with state.exclusive(record.container, settings.checkpoint_timeout):
        return if_abandoned(state.refresh(record) or record, settings)


def await_dump(record: Record, settings: Settings) -> Record:
    """The record, once no CRIU is at work on the container. A checkpoint may still be uploading."""
    state = State(settings.state_dir)

    def operation() -> Operation | None:
        return (state.refresh(record) or replace(record, operation=None)).operation

    def is_dumping() -> bool:
        return bool((now := operation()) and now.step == DUMPING and now.owner.alive())

    process.wait_until(lambda: not is_dumping(), settings.checkpoint_timeout)
    if (left := operation()) and not left.owner.alive():
        return when_idle(record, settings)
    return state.refresh(record) or record


def thaw_after_dump(record: Record) -> None:
    """CRIU leaves the cgroup as it found it, which is frozen. At any other step a pause is the user's."""
    operation, running = record.operation, record.status()
    is_ours = operation and operation.step == DUMPING and not operation.was_paused
    if running and is_ours and not record.fenced and running.paused():
        running.thaw()


def after_checkpoint(
    record: Record, settings: Settings, *, touch_store: bool = True, leaving: bool = False
) -> Record:
    state = State(settings.state_dir)
    record = state.refresh(record) or record
    operation = record.operation
    if operation and operation.runc:
        call.end(operation.runc, _PATIENCE)
    if record.skip_resume:
        process.wait_until(lambda: not record.alive(), 1)
    running = (record := state.refresh(record) or record).status()
    thaw_after_dump(record)
    if running or not record.skip_resume:
        with contextlib.suppress(ConfigError), log.tolerated("layer.mark_failed", "the layer was not marked"):
            marks.write(config.read(record.bundle), Mark(marks.RAN, record.checkpoint or ""))

    def tidy_store() -> None:
        claim = storage.claim_of(record)
        if not claim.taken_over():
            claim.store.abandon(claim.fence)
            claim.announce(
                claims.LEAVING if leaving or record.stop_requested or not running else claims.RUNNING
            )

    # A checkpoint that ended the container has tidied up, and its claim is released next.
    if touch_store and (running or not record.skip_resume):
        with log.tolerated("storage.cleanup_failed", "an unfinished checkpoint was left on the store"):
            storage.on_store(record, settings, tidy_store)
    clear_scratch(record, settings)
    if running and touch_store:
        storage.purge_later(record)
    return state.update(record, operation=None, skip_resume=record.skip_resume and not running)


def after_restore(record: Record, settings: Settings) -> Record:
    """Unless the process came back, leave no container and no trace in its files."""
    state, container = State(settings.state_dir), record.container
    record = state.refresh(record) or record
    link = rootfs.plan_link(state, container)
    if record.operation and record.operation.runc:
        call.end(record.operation.runc)
    undo_dir = link.resolve()
    if rootfs.read_plan(undo_dir) or not record.status():
        if record.init:
            record.init.kill()
        status.unmount_restore_root(container.root, container.id)
        if (container.root / container.id).exists():
            record.runc.run("delete", "--force", container.id)
        try:
            rootfs.roll_back(undo_dir)
        except (TardisError, OSError) as error:
            if not isinstance(error, ConfigError) and getattr(error, "reason", "") != "layer_gone":
                raise not_rolled_back(error) from error
            # The engine has unmounted the layer. Its mark leads the next create on it to the undo directory.
            link.unlink()
        never_ran = dict.fromkeys(
            ["init", "restored_at", "checkpoint", "checkpoint_time", "exit_code", "exited_at"]
        )
        record = state.update(record, skip_start=False, progress_before=0, **never_ran)
    if link.is_symlink():
        link.unlink()
        files.remove_tree(undo_dir)
    clear_scratch(record, settings)
    return state.update(record, operation=None)


def not_rolled_back(error: Exception) -> RefusedError:
    return RefusedError(
        f"a failed restore could not be rolled back: {getattr(error, 'message', error)}",
        hint="Put that right and create the container again, which finishes the rollback",
        reason="rollback_failed",
    )


def reset_criu_config(record: Record, settings: Settings) -> None:
    """An engine's own checkpoint must find CRIU as it would without us."""
    path = State(settings.state_dir).criu_config(record.container)
    try:
        criu.configure(path, edits.inherited_criu_config(config.read(record.bundle).spec))
    except (ConfigError, OSError):
        path.unlink(missing_ok=True)


def clear_scratch(record: Record, settings: Settings, *also: Path) -> None:
    """Freeing a large file takes a while, so that is done in the background."""
    trash = settings.state_dir / "trash" / os.urandom(8).hex()
    paths = [State(settings.state_dir).scratch(record.container), *also]
    try:
        if paths := [path for path in paths if not files.remove_small_tree(path)]:
            trash.mkdir(0o700, parents=True)
            for path in paths:
                path.rename(trash / path.name)
            worker.in_background(lambda: files.remove_tree(trash), 3600)
    except OSError:
        for path in paths:
            files.remove_tree(path)
    reset_criu_config(record, settings)
