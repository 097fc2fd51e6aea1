"""Work done in a forked child process, so that it can be abandoned.

A read or write on a stalled mount cannot be interrupted, and a process with such a thread cannot even
exit. A worker shows that it is getting on by calling `pulse`. Use from one thread only.
"""

from __future__ import annotations

import contextlib
import gc
import math
import os
import pickle
import select
import signal
import time
from collections.abc import Callable
from typing import Generic, NoReturn, TypeVar

from tardis.errors import Reason, TardisError
from tardis.linux import libc

T = TypeVar("T")
_PULSE, _RESULT = b".", b"="
_PATIENCE = 0.2
_pipe_to_parent: int | None = None
_is_worker = False
_listener: Callable[[], None] | None = None
# Workers that have been ended, and have yet to be reaped.
_exiting: list[int] = []
os.register_at_fork(after_in_child=_exiting.clear)


class KilledError(TardisError):
    reason = Reason.KILLED


def has_deadline() -> bool:
    """Whether this process is a worker, which is ended if it takes too long."""
    return _is_worker


def bound_each_call() -> None:
    """For a worker whose parent does not watch its pulse: calls that may stall get workers of their own."""
    global _is_worker
    _is_worker = False


def on_pulse(listener: Callable[[], None] | None) -> None:
    """Any thread may call `listener`, in this process and in the workers that it starts."""
    global _listener
    _listener = listener


def pulse() -> None:
    """Tell the waiting parent that the work is getting on."""
    if _listener:
        _listener()
    if _pipe_to_parent is not None:
        # A parent that is busy elsewhere lets the pipe fill up. One pulse in it says as much as many.
        with contextlib.suppress(BlockingIOError, BrokenPipeError):
            os.write(_pipe_to_parent, _PULSE)


class Worker(Generic[T]):
    """Runs `work` in a child that has no descriptor of ours but `keep`. It dies with us unless `detached`."""

    _patience = _PATIENCE

    def __init__(self, work: Callable[[], T], *, detached: bool = False, keep: int | None = None) -> None:
        reap(0)
        self._pipe, pipe_to_parent = os.pipe()
        parent = os.getpid()
        self._pid = os.fork()
        if self._pid == 0:
            _serve(work, pipe_to_parent, None if detached else parent, keep)
        os.close(pipe_to_parent)
        self._received, self._heard_at = bytearray(), time.monotonic()

    def has_ended(self, stall: tuple[float, TardisError] | None = None) -> bool:
        """Without waiting. `stall` is as for `result`."""
        while self._pid and not self._received and select.select([self._pipe], [], [], 0)[0]:
            if not self._receive():
                return True
        if stall and not self._received and time.monotonic() - self._heard_at > stall[0]:
            self.abandon()
            raise stall[1]
        return bool(self._received)

    def result(self, timeout: float, late: TardisError, stall: tuple[float, TardisError] | None = None) -> T:
        """What the work returned or raised. Raises `late` after `timeout`.

        `stall` is how long it may go without a pulse, and what is raised then.
        """
        deadline = time.monotonic() + timeout
        while self._pid:
            left, too_long = max(deadline - time.monotonic(), 0), late
            if stall and stall[0] < left:
                left, too_long = stall
            ready = select.select([self._pipe], [], [], left)[0]
            if ready and not self._receive():
                break
            if not ready or not (self._received or left):
                self.abandon()
                raise too_long
        self.abandon()
        value: T
        try:
            value, error = pickle.loads(self._received.removeprefix(_RESULT))
        except (EOFError, pickle.UnpicklingError):
            raise KilledError("a helper process of Tardis was killed") from None
        if error:
            raise error
        return value

    def _receive(self) -> bool:
        chunk, self._heard_at = os.read(self._pipe, 1 << 16), time.monotonic()
        self._received += chunk if self._received else chunk.lstrip(_PULSE)
        return bool(chunk)

    def __enter__(self) -> Worker[T]:
        return self

    def __exit__(self, *_: object) -> None:
        self.abandon()

    def abandon(self) -> None:
        """Wait for its end too: only then are the threads that it has traced free."""
        if self._pid:
            os.kill(self._pid, signal.SIGKILL)
            os.close(self._pipe)
            if not _has_exited(self._pid, self._patience):
                _exiting.append(self._pid)
            self._pid = 0


class _Call(Worker[T]):
    """Its exit undoes nothing, so nobody waits the milliseconds that the kernel takes to free its memory."""

    _patience = 0.0


def reap(patience: float = _PATIENCE) -> None:
    """Call this before `exec`, or the next program inherits zombies. One that is stuck has to be left."""
    deadline = time.monotonic() + patience
    _exiting[:] = [pid for pid in _exiting if not _has_exited(pid, deadline - time.monotonic())]


def _has_exited(pid: int, patience: float) -> bool:
    deadline = time.monotonic() + patience
    while not os.waitpid(pid, os.WNOHANG)[0]:
        if time.monotonic() >= deadline:
            return False
        time.sleep(0.001)
    return True


def bounded(work: Callable[[], T], stall: float, late: TardisError, keep: int | None = None) -> T:
    """Run `work`, or raise `late` once it has gone `stall` seconds without a pulse."""
    return _Call(work, keep=keep).result(math.inf, late, (stall, late))


def in_background(work: Callable[[], object], limit: float, keep: int | None = None) -> None:
    """Start `work`, which may outlive us by `limit` seconds, or for good with 0. It logs its own failures."""

    def run() -> None:
        global _pipe_to_parent
        if os.fork() == 0:
            os.close(_pipe_to_parent or 0)
            _pipe_to_parent = None
            os.setsid()
            os.chdir("/")
            signal.alarm(int(limit))
            with contextlib.suppress(BaseException):
                work()
            os._exit(0)

    _Call(run, detached=True, keep=keep).result(10, TardisError("a background process did not start"))


def _serve(work: Callable[[], object], pipe: int, parent: int | None, keep: int | None) -> NoReturn:
    global _pipe_to_parent, _is_worker
    _is_worker = True
    try:
        # Objects of the parent's must not be collected here: they would close descriptors that we reuse.
        gc.freeze()
        if parent is not None:
            libc.die_with(parent)
        null = os.open(os.devnull, os.O_RDWR)
        for fd in (0, 1, 2):
            os.dup2(null, fd)
        # Not os.closerange: without close_range(2), in Python's build or the kernel, it tries every number.
        for fd in {*map(int, os.listdir("/proc/self/fd"))} - {0, 1, 2, pipe, keep or pipe}:
            with contextlib.suppress(OSError):
                os.close(fd)
        _pipe_to_parent = pipe
        os.set_blocking(pipe, False)
        try:
            outcome = pickle.dumps((work(), None))
        except (TardisError, OSError) as error:
            outcome = pickle.dumps((None, error))
        except Exception:
            import traceback

            outcome = pickle.dumps((None, RuntimeError(traceback.format_exc())))
        _pipe_to_parent = None
        os.set_blocking(pipe, True)
        with open(pipe, "wb") as stream:
            stream.write(_RESULT + outcome)
    finally:
        os._exit(0)
