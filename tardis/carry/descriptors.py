"""The descriptors that a job's processes hold, as /proc shows them."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tardis import units
from tardis.carry import processes
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import libc, process

_MAX_SUBJECT = 200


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

    def finding(
        self,
        kind: str,
        verdict: Verdict,
        message: str,
        remedy: str,
        subject: str = "",
        may_pass: bool = False,
    ) -> Finding:
        """`{}` in the message stands for the subject, which by default is the descriptor's target."""
        subject = shorten(subject or self.target)
        return about(self.pid, kind, verdict, message.replace("{}", subject), remedy, subject, may_pass)

    def facts(self) -> dict[str, str]:
        """What the kernel tells of the open file."""
        return {key: value.strip() for key, _, value in (line.partition(":") for line in self._described())}

    def watched(self) -> list[int]:
        """The numbers under which files were added to an epoll instance."""
        return [int(line.split()[1]) for line in self._described() if line.startswith("tfd:")]

    def _described(self) -> list[str]:
        with open(f"/proc/{self.pid}/fdinfo/{self.number}", errors="replace") as file:
            return file.readlines()


def about(
    pid: int,
    kind: str,
    verdict: Verdict,
    message: str,
    remedy: str,
    subject: str = "",
    may_pass: bool = False,
) -> Finding:
    """A finding that names a process."""
    name, inner = units.show_text(process.name(pid)), process.inner_pid(pid)
    return Finding(kind, verdict, message, remedy, subject or f"process {inner}", name, inner, may_pass)


@contextlib.contextmanager
def borrowed(pid: int, number: int) -> Iterator[int]:
    """Our own copy of a process's descriptor."""
    fd = libc.copy_descriptor(pid, number)
    try:
        yield fd
    finally:
        os.close(fd)


def shorten(name: str) -> str:
    text = units.show_text(name)
    return text if len(text) <= _MAX_SUBJECT else f"...{text[3 - _MAX_SUBJECT :]}"


def of(pids: Sequence[int]) -> list[Descriptor]:
    """This touches none of the files, which may be on a network that does not answer."""
    found = []
    for pid in pids:
        for link, target in processes.descriptors([pid]):
            number = os.path.basename(link)
            with contextlib.suppress(OSError):
                more = _state(pid, number) if target.startswith("/") else ()
                found.append(Descriptor(pid, int(number), target, *more))
    return found


def _state(pid: int, number: str) -> tuple[int, int, int]:
    with open(f"/proc/{pid}/fdinfo/{number}", "rb", buffering=0) as file:
        _, position, _, flags, _, mount = file.read(200).split()[:6]
    return int(flags, 8), int(position), int(mount)
