"""The two processes on the node that an engine takes for its exec'd command.

The stand-in has the pid that the engine knows: it passes signals on, and exits as the command does.
The relay copies the streams, and kills the command if the stand-in is killed.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import select
import signal
import termios
import threading
import tty
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from tardis import files, log
from tardis.errors import Reason
from tardis.execs import locks, program
from tardis.execs.command import Command
from tardis.execs.keeper import Keeper
from tardis.execs.relay import Copier
from tardis.linux.process import Process
from tardis.runc import console
from tardis.runc.argv import Invocation

# What runc exits with if an exec fails.
FAILED = 255
_KILLED, _LAST_OUTPUT = 128 + signal.SIGKILL, 1
_PASSED_ON = signal.valid_signals() - {signal.SIGCHLD, signal.SIGKILL, signal.SIGSTOP}


@dataclass(frozen=True)
class Attendance:
    keeper: Keeper
    command: Command
    call: Invocation
    # The container's, in the state directory.
    directory: Path
    # Whether a checkpoint has ended the container.
    is_saved: Callable[[], bool]
    # Is told the command's exit code, before the engine is.
    note_end: Callable[[int], None]

    def serve(self) -> int:
        """Returns what runc would exit with. If this raises, the command has not been touched."""
        signal.pthread_sigmask(signal.SIG_BLOCK, _PASSED_ON)
        for fd in map(int, os.listdir("/proc/self/fd")):
            # An engine may wait for the end of a pipe that it has left to runc.
            with contextlib.suppress(OSError):
                if fd > 2 and os.get_inheritable(fd):
                    os.close(fd)
        return self._detached() if self.call.detached else self._in_foreground()

    def _detached(self) -> int:
        # The relay reports down one pipe. If the other ends in silence, the stand-in was killed.
        (reports, report), (lifeline, held) = os.pipe(), os.pipe()

        def stand_in() -> int:
            _leave_the_caller()
            os.close(report)
            os.setsid()
            return self._stand_in(reports, held)

        def relay() -> int:
            os.close(held)
            os.setsid()
            return self._relay(terminal, report, lifeline)

        pid = _fork(stand_in)
        try:
            self._write_pid(pid)
            terminal = self._new_terminal() if self.command.has_terminal else None
            _fork(relay)
        except BaseException:
            Process.of(pid).kill()
            raise
        return 0

    def _in_foreground(self) -> int:
        (reports, report), (lifeline, held) = os.pipe(), os.pipe()

        def relay() -> int:
            os.close(held)
            return self._relay(os.dup(0) if self.command.has_terminal else None, report, lifeline)

        self._write_pid(self.keeper.command.pid)
        with contextlib.ExitStack() as stack:
            if self.command.has_terminal:
                stack.callback(_set_mode, terminal := os.dup(0), termios.tcgetattr(terminal))
                tty.setraw(terminal, termios.TCSANOW)
            _fork(relay)
            os.close(report)
            _leave_the_caller()
            return self._stand_in(reports, held)

    def _write_pid(self, pid: int) -> None:
        if path := self.call.value("pid-file"):
            files.write_atomic(Path(path), b"%d" % pid, mode=0o666, durable=False)

    def _new_terminal(self) -> int:
        """The engine gets a raw terminal of its own, since the command's has to outlive the engine."""
        master, slave = os.openpty()
        with open(master, "rb", buffering=0):
            tty.setraw(slave)
            size = self.command.bundle.process.get("consoleSize") or {}
            termios.tcsetwinsize(slave, (size.get("height", 0), size.get("width", 0)))
            console.send(Path(self.call.value("console-socket")), b"/dev/ptmx", master)
        return slave

    def _stand_in(self, reports: int, lifeline: int) -> int:
        """The relay reports twice: that it is at work, and that the caller has the command's output."""
        keeper, turn, code = self.keeper, locks.Turn(self.directory), _KILLED
        if not os.read(reports, 1):
            return FAILED
        threading.Thread(target=self._pass_signals_on, daemon=True).start()
        has_report = reports in select.select([reports, keeper.gone], [], [])[0]
        if has_report and not os.read(reports, 1):
            log.error("exec.failed", "the relay of the command's streams has died", reason=Reason.KILLED)
            keeper.close(program.INPUT, program.OUTPUT, program.ERRORS)
        keeper.await_command()
        if not has_report:
            # An engine holds the container's exit back until its execs have ended.
            select.select([reports], [], [], _LAST_OUTPUT)
        with turn:
            if not self.is_saved():
                self._end(code := keeper.exit_code())
        _tell(lifeline)
        return code

    def _pass_signals_on(self) -> None:
        # In the foreground the terminal tells the relay of a new size.
        signals = _PASSED_ON - ({signal.SIGWINCH} if not self.call.detached else set())
        while True:
            self.keeper.signal(signal.sigwait(signals))

    def _end(self, code: int) -> None:
        with log.tolerated("state.failed", "the end of an exec'd command was not stored"):
            self.note_end(code)
            locks.forget(self.directory, self.keeper.process)
        if not self.command.has_terminal:
            self.keeper.close(program.INPUT)
        self.keeper.dismiss()

    def _relay(self, terminal: int | None, report: int, lifeline: int) -> int:
        copier = Copier(self.keeper, self.directory, self.is_saved)

        def follow_size(terminal: int) -> None:
            while signal.sigwait({signal.SIGWINCH}):
                copier.copy_size(terminal)

        def outlive_stand_in() -> None:
            if os.read(lifeline, 1):
                return
            if not self.call.detached:
                # As under runc, the command runs on. The same exec can join it.
                os._exit(0)
            self.keeper.signal(signal.SIGKILL)
            self._end(_KILLED)

        if terminal is None:
            copier.add_pipes()
        else:
            if self.call.detached:
                fcntl.ioctl(terminal, termios.TIOCSCTTY, 0)
            copier.copy_size(terminal)
            copier.add_terminal(terminal, terminal if self.call.detached else 1)
            threading.Thread(target=follow_size, args=[terminal], daemon=True).start()
        _leave_the_caller()
        _tell(report)
        copier.start()
        (guard := threading.Thread(target=outlive_stand_in)).start()
        self.keeper.await_command()
        copier.await_commands_output()
        _tell(report)
        guard.join()
        copier.await_end()
        return 0


def _tell(report: int) -> None:
    with contextlib.suppress(BrokenPipeError):
        os.write(report, b".")


def _set_mode(terminal: int, mode: list[int | list[bytes | int]]) -> None:
    with contextlib.suppress(termios.error):
        termios.tcsetattr(terminal, termios.TCSADRAIN, mode)


def _leave_the_caller() -> None:
    """Hold neither its streams nor its directory."""
    with open(os.devnull, "r+b", buffering=0) as nothing:
        for fd in 0, 1, 2:
            os.dup2(nothing.fileno(), fd)
    os.chdir("/")


def _fork(work: Callable[[], int]) -> int:
    return os.fork() or _run(work)


def _run(work: Callable[[], int]) -> NoReturn:
    code = FAILED
    try:
        code = work()
    except Exception as error:
        log.failure("exec.failed", "an exec'd command is no longer attended", error)
    finally:
        os._exit(code)
