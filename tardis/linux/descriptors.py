"""The descriptors that processes hold, as /proc shows them."""

from __future__ import annotations

import contextlib
import fcntl
import os
import select
import sys
import termios
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tardis.linux import libc, process

_TIOCGPTPEER = 0x5441


class Descriptor(NamedTuple):
    pid: int
    number: int
    # A path in the container, or a word such as `socket:[1234]`.
    target: str
    # These are read only for a path.
    flags: int = 0
    position: int = 0
    mount: int = -1

    @property
    def link(self) -> str:
        return f"/proc/{self.pid}/fd/{self.number}"

    @property
    def writes(self) -> bool:
        return self.flags & os.O_ACCMODE != os.O_RDONLY

    @property
    def is_deleted(self) -> bool:
        return self.target.endswith(" (deleted)")

    @property
    def socket(self) -> int | None:
        """Its inode, if it is a socket."""
        return int(self.target[8:-1]) if self.target.startswith("socket:[") else None

    def with_state(self) -> Descriptor:
        """With its flags, position and mount. Raises OSError if it has been closed."""
        with open(f"/proc/{self.pid}/fdinfo/{self.number}", "rb", buffering=0) as file:
            _, position, _, flags, _, mount = file.read(200).split()[:6]
        return self._replace(flags=int(flags, 8), position=int(position), mount=int(mount))

    def facts(self) -> dict[str, str]:
        """What the kernel tells of the open file."""
        return {key: value.strip() for key, _, value in (line.partition(":") for line in self._described())}

    def watched(self) -> list[int]:
        """The numbers under which files were added to an epoll instance."""
        return [int(line.split()[1]) for line in self._described() if line.startswith("tfd:")]

    def _described(self) -> list[str]:
        with open(f"/proc/{self.pid}/fdinfo/{self.number}", errors="replace") as file:
            return file.readlines()


@contextlib.contextmanager
def owned(fd: int) -> Iterator[int]:
    """Closes `fd` when the block ends."""
    try:
        yield fd
    finally:
        os.close(fd)


def borrowed(pid: int, number: int) -> contextlib.AbstractContextManager[int]:
    """Our own copy of a process's descriptor."""
    return owned(libc.copy_descriptor(pid, number))


def slave_of(master: int) -> contextlib.AbstractContextManager[int]:
    """The other end of a terminal, in whichever namespace that is."""
    return owned(fcntl.ioctl(master, _TIOCGPTPEER, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK | os.O_CLOEXEC))


def shows(fd: int, event: int) -> bool:
    """Whether `poll` finds that just now. Unlike a read, this leaves an error for the job to find."""
    poll = select.poll()
    poll.register(fd, event)
    return any(found & event for _, found in poll.poll(0))


def unread(fd: int) -> int:
    """The bytes that wait in a pipe, a socket or a terminal."""
    return int.from_bytes(fcntl.ioctl(fd, termios.FIONREAD, bytes(4)), sys.byteorder)


def numbers_by_inner_pid(found: Iterable[Descriptor]) -> dict[str, tuple[int, ...]]:
    numbers: dict[str, tuple[int, ...]] = {}
    for each in found:
        pid = str(process.inner_pid(each.pid))
        numbers[pid] = *numbers.get(pid, ()), each.number
    return numbers


def of(pid: int) -> Iterator[Descriptor]:
    """With their targets alone. This touches no file, since one may be on a network that does not answer."""
    with contextlib.suppress(OSError):
        for entry in list(os.scandir(f"/proc/{pid}/fd")):
            with contextlib.suppress(OSError):
                yield Descriptor(pid, int(entry.name), os.readlink(entry.path))
