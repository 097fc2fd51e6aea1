"""The end of a container: its claim is given up, and a job that finished loses its checkpoint."""

from __future__ import annotations

import contextlib
import math
import time
from dataclasses import replace

from tardis import log, process
from tardis.bundle import config, edits
from tardis.checkpoint import claim as claims
from tardis.checkpoint import history, left_behind, manifest
from tardis.checkpoint.claim import Claim
from tardis.checkpoint.manifest import Manifest
from tardis.errors import ConfigError, TardisError
from tardis.lifecycle import agent_link, repair, storage
from tardis.settings import Settings
from tardis.state import Record, State
from tardis.volumes import directories

# The exit event races `delete`, which an engine gives five seconds in all.
_EXIT_WAIT, _DELETE_WAIT = 1.5, 2


def is_ours(found: Manifest | None, record: Record) -> bool:
    """Whether a checkpoint is an earlier state of this container. No other may be removed on its account."""
    return found is not None and (found.run == record.run or found.id == record.checkpoint)


def release(record: Record, settings: Settings, wait: float) -> None:
    """For a container that has ended and is not deleted yet: let another one have the job."""
    state = State(settings.state_dir)
    with state.exclusive(record.container, wait):
        if current := state.refresh(record):
            current = repair.if_abandoned(current, settings)
            if not current.alive():
                release_locked(_with_exit_code(current, settings), settings)
        else:
            # Locking has made the container's directory again.
            state.remove(record.container, record.run)


def release_locked(record: Record, settings: Settings) -> Record:
    def work() -> None:
        claim = storage.claim_of(record)
        if not claim.taken_over():
            _count_crash(record, claim)
            if record.finished:
                left_behind.catch_up(claim, math.inf)
            finished = record.finished and has_our_checkpoint(record)
            claim.announce(claims.FINISHED if finished else claims.RELEASED)

    if record.released or not record.epoch:
        return record
    with log.tolerated("claim.release_failed", "the claim is left to expire"):
        storage.on_store(record, settings, work)
    return State(settings.state_dir).update(record, released=True)


def retire(record: Record, settings: Settings, wait: float | None = None) -> None:
    """Forget a container that no longer runs. Without `wait`, be as quick as a `delete` has to be."""
    try:
        _retire(record, settings, wait or _DELETE_WAIT)
    except TardisError as error:
        # The checkpoint that ended the container is still tidying up. The agent retires it afterwards.
        if wait or error.reason != "busy":
            raise


def _retire(record: Record, settings: Settings, wait: float) -> None:
    state = State(settings.state_dir)
    # A local disk that is this slow is only busy.
    if record.shared:
        settings = replace(settings, store_timeout=min(settings.store_timeout, wait))
    operation = record.operation
    if operation and not record.skip_resume and operation.owner != process.Process.current():
        # It would go on to publish the state of a job that may have finished since.
        operation.owner.kill()
    with state.exclusive(record.container, wait):
        if not (current := state.refresh(record)):
            return
        record = _with_exit_code(repair.if_abandoned(current, settings), settings)
        if not record.detached:
            with log.tolerated("storage.cleanup_failed", "the job's files are left as they are"):
                if record.epoch:
                    storage.on_store(record, settings, lambda: _settle(record))
            storage.let_go(record, settings)
        if record.finished and record.options.workdir_container_path:
            with (
                contextlib.suppress(ConfigError),
                log.tolerated("workdir.failed", "config.json was not edited"),
            ):
                config.edit(record.bundle, edits.remove_workdir, settings.oci_schema)
        state.remove(record.container, record.run)
    log.info("container.retired", _epitaph(record), exit_code=record.exit_code)


def _settle(record: Record) -> None:
    claim = storage.claim_of(record)
    if claim.taken_over():
        return
    claim.store.abandon(claim.fence)
    if not record.released:
        _count_crash(record, claim)
    if record.finished:
        if has_our_checkpoint(record):
            storage.remove_checkpoint(claim)
        history.write(claim, history.History())
        left_behind.catch_up(claim, math.inf)
        if record.options.workdir_container_path:
            # The claim may have been released, and so be anybody's for the taking.
            claim.announce(claims.LEAVING)
            claim.confirm()
            directories.retire_work(record.volume, delete=record.options.workdir_cleanup == "delete")
    claim.announce(claims.RELEASED)
    claim.drop()


def has_our_checkpoint(record: Record) -> bool:
    current = storage.store_of(record).current()
    found = manifest.peek(current)
    # A checkpoint without a manifest has no id to know it by.
    return is_ours(found, record) or (current is not None and not found and record.checkpoint == "")


def _count_crash(record: Record, claim: Claim) -> None:
    if record.restored_at is None:
        return
    lasted = (record.exited_at or time.time()) - record.restored_at
    asked = record.stop_requested or record.skip_resume
    before = history.read(claim.store)
    if record.exit_code and not asked and lasted < history.CRASH_WINDOW:
        history.write(claim, replace(before, crashes=before.crashes + 1))
    elif before.crashes and (record.exit_code is not None or asked):
        history.write(claim, replace(before, crashes=0))


def _with_exit_code(record: Record, settings: Settings) -> Record:
    state = State(settings.state_dir)
    matters = record.init and not (record.released or record.stop_requested or record.skip_resume)
    if matters and not record.exited_at and agent_link.ask(settings, "ping", timeout=0.5):
        process.wait_until(lambda: (state.refresh(record) or record).exited_at, _EXIT_WAIT)
    return state.refresh(record) or record


def _epitaph(record: Record) -> str:
    if record.finished:
        return "the job finished"
    if record.skip_resume:
        how = "a checkpoint ended the container"
    elif record.stop_requested:
        how = "the container was told to stop"
    elif not record.init:
        how = "the container never started"
    else:
        how = "its exit code is not known" if record.exit_code is None else f"it exited {record.exit_code}"
    return f"the job has not finished, so any checkpoint stays: {how}"
