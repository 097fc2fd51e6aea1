"""A keeper, as the node sees it: the parent of an exec'd command, which holds the far ends of its streams."""

from __future__ import annotations

import contextlib
import errno
import os
import select
import signal
from collections.abc import Iterable, Iterator

from tardis.errors import RefusedError
from tardis.execs import program
from tardis.linux import descriptors, libc, process

_STOP_SIGNALS = signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM
_MAX_LABEL, _PATIENCE = 16 << 20, 100


def among(pids: Iterable[int]) -> Iterator[int]:
    """The keepers. A command has the same program until it calls exec, but has no child until then."""
    for pid in pids:
        if process.name(pid) == program.NAME and _file_of(pid) and process.children(pid):
            yield pid


def label_of(pid: int) -> bytes:
    """The container can have put anything there."""
    with open(_file_of(pid), "rb") as file:
        file.seek(program.LABEL_AT)
        return file.readline(_MAX_LABEL)


def _file_of(pid: int) -> str:
    """Empty for any other process. After a restore, /proc/PID/exe is not the keeper's."""
    with contextlib.suppress(OSError), os.scandir(f"/proc/{pid}/map_files") as mapped:
        return next((each.path for each in mapped if os.readlink(each) == program.SHOWN_AS), "")
    return ""


def is_dismissed(pid: int) -> bool:
    """Its command's end has been reported. It stays while anything that the command left has the streams."""
    return not os.path.lexists(f"/proc/{pid}/fd/{program.ORDERS}")


class Keeper:
    def __init__(self, pid: int) -> None:
        """Raises ProcessLookupError if it has gone or been dismissed."""
        self.process, self.gone = process.Process.of(pid), libc.pidfd_open(pid)
        children, orders = process.children(pid), self.stream(program.ORDERS)
        if not children or orders is None:
            raise ProcessLookupError(errno.ESRCH, "the exec'd command has gone")
        self._orders, self.command = orders, process.Process.of(children[0])
        os.set_blocking(orders, False)
        # This can be read once the command has ended, and `gone` once the keeper has.
        self.ended = libc.pidfd_open(self.command.pid)

    def stream(self, number: int) -> int | None:
        """A copy of one of its descriptors. None if that is closed."""
        try:
            return libc.copy_descriptor_by_pidfd(self.gone, number)
        except OSError as error:
            if error.errno in (errno.EBADF, errno.ESRCH):
                return None
            raise

    def close(self, *numbers: int) -> None:
        with contextlib.suppress(OSError):
            os.write(self._orders, bytes(numbers))

    def dismiss(self) -> None:
        """It can no longer be joined, and it exits once we have."""
        self.close(program.ORDERS)

    def signal(self, number: int) -> None:
        """To the command. The keeper blocks all signals, so it remembers a request to stop."""
        for pidfd in [self.gone] * (number in _STOP_SIGNALS) + [self.ended]:
            with contextlib.suppress(ProcessLookupError):
                libc.kill_by_pidfd(pidfd, number)

    def was_told_to_stop(self) -> bool:
        """Also by one who signalled each process of the container, as Guardian's stop does."""
        pending = int(process.status(self.process.pid, "ShdPnd") or "0", 16)
        return any(pending >> number - 1 & 1 for number in _STOP_SIGNALS)

    def is_in_service(self) -> bool:
        """False if it has been dismissed. It has followed all earlier orders once it has read another."""
        self.close(program.GATE)
        if not process.wait_until(lambda: self.has_gone() or not descriptors.unread(self._orders), _PATIENCE):
            raise RefusedError("the command runs, but its keeper does not answer", reason="timeout")
        return not is_dismissed(self.process.pid)

    def has_gone(self) -> bool:
        return bool(select.select([self.gone], [], [], 0)[0])

    def await_command(self) -> None:
        select.select([self.ended], [], [])

    def exit_code(self) -> int:
        """Of a command that has ended. One that went with its container was killed."""
        code = self.command.zombie_code()
        return 128 + signal.SIGKILL if code is None else code
