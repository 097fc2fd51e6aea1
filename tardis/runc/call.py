"""Running the real runc as a child."""

from __future__ import annotations

import functools
import os
import signal
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from tardis import log
from tardis.errors import Reason, TardisError
from tardis.linux import libc, process
from tardis.linux.process import Process
from tardis.records import stored
from tardis.runc import binary
from tardis.runc.argv import Invocation

_ENDING = signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2
_held: list[int] = []


@stored("path options")
class Runc(NamedTuple):
    """The real runc, with the options that make it see one container's state and cgroups."""

    path: Path
    options: tuple[str, ...]

    @classmethod
    def like(cls, path: Path, call: Invocation) -> Runc:
        kept = [each for each in call.global_options if each.name in ("systemd-cgroup", "rootless", "criu")]
        return cls(path, ("--root", str(call.root), *(word for each in kept for word in each.words)))

    def run(self, *argv: str, timeout: float = 20) -> None:
        command = [str(self.path), *self.options, *argv]
        try:
            done = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True, timeout=timeout, env=environment()
            )
        except subprocess.TimeoutExpired:
            raise TardisError(f"runc {argv[0]} did not end in {timeout:g}s", reason="timeout") from None
        if done.returncode:
            said = done.stderr.decode(errors="replace").strip()
            raise TardisError(f"runc {argv[0]} failed: {said}", reason=Reason.RUNC_FAILED)


def environment() -> dict[str, str]:
    return log.child_environment() | {"PATH": binary.search_path()}


def spawn(
    runc: Path,
    argv: Sequence[str],
    variables: dict[str, str] | None = None,
    *,
    dies_with_us: bool = False,
    before_exec: Sequence[Callable[[], None]] = (),
) -> subprocess.Popen[bytes]:
    """Start runc on the descriptors that we were given."""
    steps = list(before_exec)
    if dies_with_us:
        steps.append(functools.partial(libc.die_with, os.getpid()))
    prepare = (lambda: [step() for step in steps]) if steps else None
    return subprocess.Popen(
        [str(runc), *argv], close_fds=False, env=environment() | (variables or {}), preexec_fn=prepare
    )


def spawn_with(
    runc: Path, argv: Sequence[str], output: Path, variables: dict[str, str], descriptors: Sequence[int]
) -> subprocess.Popen[bytes]:
    """Start runc out of reach of the terminal's signals: a CRIU that is killed can take its process along."""
    with output.open("wb") as file:
        return subprocess.Popen(
            [str(runc), *argv],
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            env=environment() | variables,
            start_new_session=True,
            pass_fds=descriptors,
        )


def hold_signals(when: Callable[[], object] = lambda: True) -> None:
    """From now on, keep the signals that would end us for `wait` to pass on, whenever `when` is true."""
    owner = os.getpid()

    def hold(number: int, _frame: object) -> None:
        if os.getpid() == owner and when():
            _held.append(number)
        else:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    for number in _ENDING:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, hold)


def wait(child: subprocess.Popen[bytes], heard: Callable[[int, bool], bool] | None = None) -> int:
    """Stand in for `child` for as long as its caller would wait: pass signals on, and its exit code back.

    `heard` is told each signal and whether the child has had it already. It returns whether to pass it on.
    """
    hold_signals()
    while received := _next_signal(child):
        number, delivered = received
        if (not heard or heard(number, delivered)) and not delivered:
            child.send_signal(number)
    return child.returncode if child.returncode >= 0 else 128 - child.returncode


def _next_signal(child: subprocess.Popen[bytes]) -> tuple[int, bool] | None:
    """None once `child` has ended. Signals are blocked only in here: what we start would inherit that."""
    signals = signal.valid_signals() - {signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU}
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        while not _held:
            # What the terminal sends, with a positive code, goes to the child too.
            if received := signal.sigtimedwait(signals, 1 if child.poll() is None else 0):
                if received.si_signo != signal.SIGCHLD:
                    return received.si_signo, received.si_code > 0
            elif child.poll() is not None:
                return None
        return _held.pop(0), False
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def end(runc: Process, patience: float = 0) -> None:
    """End a runc that is running CRIU. Its children go first: runc then cleans up after them."""
    if process.wait_until(lambda: not runc.alive(), patience):
        return
    for pid in process.descendants(runc.pid):
        Process.of(pid).kill()
    if not process.wait_until(lambda: not runc.alive(), 3):
        for pid in [*process.descendants(runc.pid), runc.pid]:
            Process.of(pid).kill()
