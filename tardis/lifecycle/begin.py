"""Around a container's start: clearing its id, restoring or starting afresh, and staying with `runc run`."""

from __future__ import annotations

import contextlib
import functools
import subprocess
import time
from collections.abc import Iterator

from tardis import log, process
from tardis.bundle import config
from tardis.bundle.config import Bundle
from tardis.errors import ClaimError, RefusedError, TardisError
from tardis.lifecycle import agent_link, bind_links, marks, repair, retire, rootfs, stop, storage
from tardis.lifecycle.admit import Applicant
from tardis.lifecycle.marks import Mark
from tardis.runc import call, status, stdin
from tardis.runc.argv import Invocation
from tardis.settings import Settings
from tardis.state import Container, Record, State


def make_room(container: Container, settings: Settings) -> bool:
    """Forget the last container of this id. False if runc still has it, and so will refuse the new one."""
    state = State(settings.state_dir)
    if (record := state.load(container)) and record.operation and not record.operation.owner.alive():
        retire.release(record, settings, wait=settings.claim_wait)
    if status.read(container.root, container.id):
        return False
    if record := state.load(container):
        if not record.init and record.creator.alive():
            raise ClaimError(f"the container {container} is already being created")
        with log.about(**record.log_fields()):
            try:
                retire.retire(record, settings, wait=settings.claim_wait)
            except TardisError as error:
                if error.reason == "busy":
                    raise ClaimError(error.message, hint="Try again") from None
                raise
    elif container.marker.exists() or state.directory(container).exists():
        state.remove(container)
    return True


def restored(record: Record, original: Invocation, settings: Settings) -> subprocess.Popen[bytes] | None:
    """The runc that restored the job, or None if the job has to start afresh."""
    from tardis.lifecycle import restore

    state = State(settings.state_dir)
    # Until the job is back, a signal ends us. That fails the restore, and the checkpoint stays current.
    call.hold_signals(when=lambda: (state.refresh(record) or record).init)
    with bind_links.followed(record.bundle, settings):
        if original.detached or config.read(record.bundle).process.get("terminal"):
            return restore.attempt(record, original, settings)
        with stdin.withheld() as pass_on:
            if runc := restore.attempt(record, original, settings):
                with _never_fatal():
                    pass_on()
            return runc


def afresh(record: Record, bundle: Bundle, *, restores: bool) -> None:
    try:
        rootfs.recover(bundle, storage.claim_of(record))
    except (TardisError, OSError) as error:
        raise repair.not_rolled_back(error) from error
    with log.tolerated("layer.mark_failed", "the layer was not marked"):
        marks.write(bundle, Mark(marks.RAN))
    if not restores:
        log.info("job.fresh_start", "the job starts from the beginning", path=record.volume.store)


@contextlib.contextmanager
def falling_back(new: Applicant, settings: Settings) -> Iterator[None]:
    """If Tardis itself fails in here, refuse the container, or leave things fit for plain runc."""
    try:
        yield
    except RefusedError:
        raise
    except Exception as error:
        from tardis.bundle import fallback

        record = None
        with contextlib.suppress(TardisError, OSError):
            record = State(settings.state_dir).load(new.container)
        if record and record.operation:
            record = repair.after_restore(record, settings)
        if refusal := fallback.refusal(new.bundle, error, settings):
            if new.options.restore == "required":
                log.failure("restore.failed", "Tardis failed", error)
            if record and record.creator == process.Process.current():
                with log.tolerated("container.untracked", "the container's record is left to the agent"):
                    retire.retire(record, settings)
            raise refusal from error
        with contextlib.suppress(TardisError, OSError):
            rootfs.recover(bundle := config.read(new.bundle.path))
            marks.write(bundle, Mark(marks.RAN))
        raise


def started(record: Record, settings: Settings) -> Record:
    """Note the container's init, and have the agent watch it."""
    if found := status.read(record.container.root, record.container.id):
        record = State(settings.state_dir).update(record, init=found.init)
        agent_link.watch(settings)
    return record


def run_unchanged(record: Record, original: Invocation, words: list[str], settings: Settings) -> int:
    """`run`, or an engine's own `restore`. No `start` follows them, so we stay to see the container begin."""
    log.info("call.passed", f"runc {original.subcommand} runs as it was called", argv=words)
    call.hold_signals()
    runc = call.spawn(record.runc.path, words)
    with _never_fatal():
        process.wait_until(lambda: runc.poll() is not None or record.status(), settings.checkpoint_timeout)
        record = started(record, settings)
    return attend(record, original, runc, settings)


def attend(record: Record, original: Invocation, runc: subprocess.Popen[bytes], settings: Settings) -> int:
    """Wait for runc. If it does not detach, its exit code is the container's, and no `delete` follows."""
    code = call.wait(runc, None if original.detached else functools.partial(_heard, record, settings))
    with _never_fatal():
        if not original.detached:
            record = State(settings.state_dir).update(record, exit_code=code, exited_at=time.time())
        if (code or not original.detached) and not original.flag("keep"):
            retire.retire(record, settings, wait=settings.store_timeout)
    return code


def _heard(record: Record, settings: Settings, number: int, delivered: bool) -> bool:
    """Do what `kill` does, since runc passes its own signals on. Returns whether this one is still due."""
    if number not in record.stop_signals:
        return True
    with _never_fatal():
        if not delivered:
            return not stop.ended_by_checkpoint(record, number, settings)
        State(settings.state_dir).update(record, stop_requested=True, signalled_at=time.time())
    return True


@contextlib.contextmanager
def _never_fatal() -> Iterator[None]:
    """runc has started: falling back now would run the container twice."""
    try:
        yield
    except Exception as error:
        log.failure("container.untracked", "the container's record may be out of date", error)
