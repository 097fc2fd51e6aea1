"""Starting a command under a keeper. runc starts the keeper, so both are confined as the exec asked."""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import socket
import struct
import subprocess
import tempfile
import termios
from collections.abc import Iterator
from pathlib import Path

from tardis.errors import Reason, TardisError
from tardis.execs import locks, program
from tardis.execs.command import Command
from tardis.execs.keeper import Keeper
from tardis.linux import libc, process
from tardis.runc import argv, call, console
from tardis.runc.argv import Invocation
from tardis.runc.call import Runc

_CREDENTIALS = struct.Struct("iII")


class NotStartedError(TardisError):
    """The command has certainly not run, so plain runc may try, and say what is wrong with it."""

    reason = Reason.RUNC_FAILED


def start(command: Command, asked: Invocation, runc: Runc, directory: Path, timeout: float) -> Keeper:
    """`directory` is the container's in the state directory. The keeper is attended by this process."""
    with contextlib.ExitStack() as held:
        try:
            ours, theirs = map(held.enter_context, socket.socketpair())
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
            ours.settimeout(timeout)
            with theirs:
                ends = _run_runc(command, asked, runc, theirs, directory, timeout, held)
            said, extra, _, _ = ours.recvmsg(1, socket.CMSG_SPACE(_CREDENTIALS.size))
            if not said:
                raise NotStartedError("its keeper ended at once")
            keeper = process.Process.of(_CREDENTIALS.unpack(extra[0][2])[0])
            locks.attend(directory, keeper)
            # The keeper starts the command when this arrives, and exits if it never does.
            socket.send_fds(ours, [b"."], [*_pipe(command, held), *ends])
        except (OSError, subprocess.TimeoutExpired) as error:
            raise NotStartedError(f"its keeper did not start: {error}") from error
        if ours.recv(1):
            keeper.kill()
            locks.forget(directory, keeper)
            raise NotStartedError("its program cannot be run")
    return Keeper(keeper.pid)


def _run_runc(
    command: Command,
    asked: Invocation,
    runc: Runc,
    gate: socket.socket,
    directory: Path,
    timeout: float,
    held: contextlib.ExitStack,
) -> list[int]:
    """Returns the far ends of the keeper's standard streams."""
    scratch = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="exec-", dir=directory)))
    code = program.build(
        command.places(), command.words, command.label.encode(), has_terminal=command.has_terminal
    )
    file = _owned(libc.memory_file(program.NAME, code), command, held)
    own = [f"/proc/self/fd/{program.FILE}"]
    options = [
        argv.option("detach"),
        argv.option("pid-file", scratch / "pid"),
        argv.option("preserve-fds", 2),
    ]
    if asked.value("process"):
        (scratch / "process").write_text(json.dumps(command.bundle.process | {"args": own}))
        options.append(argv.option("process", scratch / "process"))
    streams, ends = ([subprocess.DEVNULL] * 3, []) if command.has_terminal else _pipes(command, held)
    if terminal := command.has_terminal and held.enter_context(console.relay(scratch)):
        options.append(argv.option("console-socket", terminal.path))
    changed = asked._replace(global_options=(), operands=tuple(own)).leading(*options)

    def number_descriptors() -> None:
        high = [fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, 10) for fd in (gate.fileno(), file)]
        for fd, number in zip(high, (program.GATE, program.FILE), strict=True):
            os.dup2(fd, number)

    with _adopting():
        words = [str(runc.path), *runc.options, "--log", os.devnull, *changed.argv]
        stdin, stdout, stderr = streams
        if subprocess.call(
            words,
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            env=call.environment(),
            close_fds=False,
            preexec_fn=number_descriptors,
            timeout=timeout,
        ):
            raise NotStartedError("runc did not start its keeper")
        first = int((scratch / "pid").read_text())
        if not process.wait_until(lambda: os.waitpid(first, os.WNOHANG)[0], timeout):
            raise NotStartedError("its keeper stood still")
    if terminal:
        held.callback(os.close, master := terminal.receive()[1])
        if not asked.detached:
            termios.tcsetwinsize(master, termios.tcgetwinsize(0))
        return [master, *_pipe(command, held)]
    return ends


@contextlib.contextmanager
def _adopting() -> Iterator[None]:
    """The engine must not be left a process that it does not know."""
    libc.adopt_orphans(True)
    try:
        yield
    finally:
        libc.adopt_orphans(False)


def _pipes(command: Command, held: contextlib.ExitStack) -> tuple[list[int], list[int]]:
    """The command's ends, and the others. Where the caller has one file for two streams, so do we."""
    (stdin, to_stdin), (from_stdout, stdout) = _pipe(command, held), _pipe(command, held)
    if os.path.sameopenfile(1, 2) and not os.path.samestat(os.fstat(1), os.stat(os.devnull)):
        return [stdin, stdout, stdout], [to_stdin, from_stdout]
    from_stderr, stderr = _pipe(command, held)
    return [stdin, stdout, stderr], [to_stdin, from_stdout, from_stderr]


def _pipe(command: Command, held: contextlib.ExitStack) -> tuple[int, int]:
    reader, writer = (_owned(fd, command, held) for fd in os.pipe())
    return reader, writer


def _owned(fd: int, command: Command, held: contextlib.ExitStack) -> int:
    """CRIU cannot save what belongs to a user that the container's namespace lacks."""
    held.callback(os.close, fd)
    os.fchown(fd, *command.bundle.host_user())
    return fd
