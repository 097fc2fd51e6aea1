"""What is unread in a terminal whose master the job has. CRIU reads that out, and writes it back as if new.

So each newline gains a carriage return, all past 16 KiB is lost, and a restore hangs on what does not fit.
Tardis takes the output away before CRIU looks, and puts it back unchanged.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import select
import termios
from collections.abc import Iterator
from typing import NamedTuple

from tardis.carry import blame, details
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.execs import keeper, locks, program
from tardis.linux import descriptors, process
from tardis.linux.descriptors import Descriptor, borrowed, shows, slave_of
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "terminals"
_MASTER, _TIOCGPKT = os.makedev(5, 2), 0x80045438
# The kernel counts only the first 4 KiB of a queue, and only so much is sure to fit again.
_NEARLY_FULL = 3072
# A keeper has a pipe for its terminal's output, which each checkpoint adds to while no exec reads it.
_PIPE_SIZE = 1 << 20


@stored("pid descriptor output")
class UnreadOutput(NamedTuple):
    pid: int
    descriptor: int
    # In hexadecimal.
    output: str


@stored("terminals")
class UnreadOutputs(NamedTuple):
    terminals: tuple[UnreadOutput, ...]


class Terminals(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        for held, is_keepers in _masters(saving):
            # To open a slave and close it would end a master that has had none yet.
            name = f"/dev/pts/{held.facts().get('tty-index')}"
            slaves = [each for each in saving.survey.descriptors if each.target == name][:1]
            output = (
                (held._replace(number=program.OUTPUT), _PIPE_SIZE // 2)
                if is_keepers
                else (held, _NEARLY_FULL)
            )
            if _has_more(*output) or any(_has_more(each, _NEARLY_FULL) for each in slaves):
                message = "a terminal of the job's is full of unread data, which CRIU cannot save"
                remedy = "Have that read, or give the program pipes"
                yield blame.on_holder(held, "full_terminal", Verdict.REFUSED, message, remedy, may_pass=True)

    @contextlib.contextmanager
    def during_dump(self, saving: Saving) -> Iterator[None]:
        taken = []
        with contextlib.ExitStack() as stack:
            for held, is_keepers in _masters(saving):
                with borrowed(held.pid, held.number) as master:
                    if is_keepers:
                        _move_to_pipe(master, held.pid, saving)
                    elif _can_put_back(master) and (output := _take(master)):
                        stack.callback(_put_back, held.pid, held.number, output)
                        taken.append(UnreadOutput(process.inner_pid(held.pid), held.number, output.hex()))
            if taken:
                details.write(saving.images, _DETAILS, UnreadOutputs(tuple(taken)))
            yield

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        for each in (details.read(restoring.images, _DETAILS, UnreadOutputs) or UnreadOutputs(())).terminals:
            _put_back(survey.by_inner_pid[each.pid], each.descriptor, bytes.fromhex(each.output))


def _masters(saving: Saving) -> list[tuple[Descriptor, bool]]:
    """Each with whether it is a keeper's."""
    named = (each for each in saving.survey.descriptors if each.target in ("/dev/ptmx", "/dev/pts/ptmx"))
    found = [each for each in named if os.stat(each.link).st_rdev == _MASTER]
    keepers = {*keeper.among(each.pid for each in found)}
    return [(each, each.pid in keepers) for each in found]


def _has_more(held: Descriptor, most: int) -> bool:
    with contextlib.suppress(OSError), borrowed(held.pid, held.number) as fd:
        return descriptors.unread(fd) > most
    return False


def _can_put_back(master: int) -> bool:
    """Not in packet mode, where a read has more than output, nor while the output is stopped."""
    with contextlib.suppress(OSError):
        if shows(master, select.POLLIN) and not any(fcntl.ioctl(master, _TIOCGPKT, bytes(4))):
            with slave_of(master) as slave:
                return shows(slave, select.POLLOUT)
    return False


def _take(master: int) -> bytes:
    output = b""
    with contextlib.suppress(OSError):
        while shows(master, select.POLLIN) and (more := os.read(master, 1 << 16)):
            output += more
    return output


def _put_back(pid: int, number: int, output: bytes) -> None:
    with contextlib.suppress(ProcessLookupError), borrowed(pid, number) as master, slave_of(master) as slave:
        before = termios.tcgetattr(slave)
        termios.tcsetattr(slave, termios.TCSANOW, [before[0], before[1] & ~termios.OPOST, *before[2:]])
        try:
            os.write(slave, output)
        finally:
            termios.tcsetattr(slave, termios.TCSANOW, before)


def _move_to_pipe(master: int, pid: int, saving: Saving) -> None:
    with contextlib.ExitStack() as stack:
        # A checkpoint that ends the container has the lock already.
        if saving.leaves_running:
            stack.enter_context(locks.holding_still(saving.node.state.directory(saving.record.container)))
        if shows(master, select.POLLIN):
            pipe = stack.enter_context(borrowed(pid, program.TO_OUTPUT))
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
            os.set_blocking(pipe, False)
            os.write(pipe, _take(master))
