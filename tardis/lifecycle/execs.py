"""An `exec` whose command is to be saved: it joins that command if it runs already, and starts it if not."""

from __future__ import annotations

import contextlib
import os
import signal
import time

from tardis import log
from tardis.bundle import engine
from tardis.errors import Reason, RefusedError, reason_of
from tardis.execs import keeper as keepers
from tardis.execs import launch, locks
from tardis.execs.command import Command, Label
from tardis.execs.keeper import Keeper
from tardis.execs.stand_in import Attendance
from tardis.linux import process
from tardis.linux.process import Process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc.argv import Invocation

_TRIES = 3


def run(record: Record, command: Command, call: Invocation, node: Node) -> int | None:
    """What runc would exit with, or None if plain runc is to get the call.

    After a RefusedError the command may be running.
    """
    wish = command.wish()
    if not (record.container.exec_stamp.exists() if wish is None else wish) or not command.words:
        return None
    for _ in range(_TRIES):
        record = _after_any_dump(record, node)
        if not (running := record.status()):
            return None
        if (is_paused := running.paused()) and node.state.latest(record) != record:
            continue
        obstacle = "its container is paused" if is_paused else _obstacle(command, call)
        try:
            if joined := _join(record, command, running.pids(), obstacle, node):
                return _serve(record, joined, command, call, None, node)
            if obstacle:
                raise launch.NotStartedError(obstacle, reason=Reason.UNSUPPORTED)
            began = time.time()
            return _serve(record, _start(record, command, call, node), command, call, began, node)
        except launch.NotStartedError as error:
            # A checkpoint may have frozen the container just then.
            if obstacle or not node.state.latest(record).operation:
                log.warning("exec.not_saved", f"plain runc gets this exec: {error}", reason=error.reason)
                return None
    log.warning("exec.not_saved", "plain runc gets this exec: its keeper did not start", reason=Reason.BUSY)
    return None


def _after_any_dump(record: Record, node: Node) -> Record:
    if not (record := node.state.latest(record)).operation:
        return record
    from tardis.lifecycle import repair

    return repair.await_dump(record, node)


def _obstacle(command: Command, call: Invocation) -> str | None:
    if os.uname().machine != "x86_64":
        return "keepers run only on x86-64"
    if command.bundle.namespaces.get("pid", "shared"):
        return "the container shares its pid namespace, so its first process cannot adopt a command"
    if call.value("preserve-fds") not in ("", "0") or call.value("pidfd-socket") or call.value("cgroup"):
        return "--preserve-fds, --pidfd-socket and --cgroup cannot be carried"
    if bool(call.value("console-socket")) != (command.has_terminal and call.detached):
        return "only a detached exec with a terminal has a console socket"
    if command.has_terminal and not call.detached and not os.isatty(0):
        return "its standard input is not a terminal"
    return "a word of it has a NUL" if any("\0" in word for word in command.words) else None


def _join(
    record: Record, command: Command, pids: list[int], obstacle: str | None, node: Node
) -> Keeper | None:
    """The oldest keeper of the same command that no other exec attends."""
    directory, unlike = node.state.directory(record.container), list[str]()
    for pid in sorted(keepers.among(pids), key=process.inner_pid):
        with contextlib.suppress(ValueError, ProcessLookupError, FileNotFoundError):
            then, keeper = Label.decode(keepers.label_of(pid)), Process.of(pid)
            if differences := command.differences(then, record.options.ignore_variables):
                unlike = unlike if locks.was_attended(directory, keeper) else differences
            elif (
                differences == [] and locks.attend(directory, keeper) and (it := Keeper(pid)).is_in_service()
            ):
                if obstacle:
                    message = f"the command is running already, and cannot be joined: {obstacle}"
                    raise RefusedError(message, reason=Reason.UNSUPPORTED)
                log.info("exec.joined", "the exec carries on with a command that was there already")
                return it
    if unlike:
        message = (
            f"a restored command of the same words is not joined. These differ: {', '.join(unlike[:20])}"
        )
        log.warning("exec.not_joined", message, reason=Reason.MISMATCH)
    return None


def _start(record: Record, command: Command, call: Invocation, node: Node) -> Keeper:
    node.state.apply(record, transitions.exec_started)
    try:
        started = launch.start(
            command, call, record.runc, node.state.directory(record.container), node.checkpoint_timeout
        )
    except launch.NotStartedError:
        raise
    except Exception as error:
        raise RefusedError(f"the command was lost as it started: {error}", reason=reason_of(error)) from error
    log.info("exec.started", "an exec'd command is started, and will be saved with the container")
    return started


def _serve(
    record: Record, keeper: Keeper, command: Command, call: Invocation, began: float | None, node: Node
) -> int:
    """`began` is None for a command that was joined."""
    state = node.state

    def note_end(code: int) -> None:
        log.info("exec.exited", f"an exec'd command exited {code}", exit_code=code)
        if engine.is_guardian(command.bundle):
            is_good = not code and not keeper.was_told_to_stop()
            state.apply(
                record, transitions.exec_ended, began, is_good=is_good, is_last=_is_idle(record, keeper)
            )

    def is_saved() -> bool:
        return keeper.has_gone() and state.latest(record).ended_by_checkpoint

    try:
        return Attendance(
            keeper, command, call, state.directory(record.container), is_saved, note_end
        ).serve()
    except Exception as error:
        if began:
            keeper.signal(signal.SIGKILL)
            keeper.dismiss()
        raise RefusedError(f"the command cannot be attended: {error}", reason=reason_of(error)) from error


def _is_idle(record: Record, ending: Keeper) -> bool:
    """Whether the container has no work left but that keeper's."""
    if not (running := record.status()):
        return False
    others = {*running.pids()} - {running.init.pid, ending.process.pid}
    others -= {*filter(keepers.is_dismissed, keepers.among(others))}
    return not any(Process.of(pid).alive() for pid in others)
