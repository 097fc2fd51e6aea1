"""One look at a tree of processes in /proc."""

from __future__ import annotations

import contextlib
import os
from functools import cached_property
from pathlib import Path

from tardis.linux import descriptors, mounts, process
from tardis.linux.descriptors import Descriptor


class Survey:
    """Each list is read when it is first asked for, and kept. Make a new one once the processes have run."""

    def __init__(self, init: int) -> None:
        self.init = init
        self._tables: dict[str, list[list[str]]] = {}

    def forget_processes(self) -> None:
        """Have the processes and threads listed again, and keep what was read of their descriptors."""
        for name in "pids", "threads", "by_inner_pid":
            vars(self).pop(name, None)

    @cached_property
    def pids(self) -> list[int]:
        return process.tree(self.init)

    @cached_property
    def threads(self) -> dict[int, list[int]]:
        return {pid: process.threads(pid) for pid in self.pids}

    @cached_property
    def by_inner_pid(self) -> dict[int, int]:
        """Our id for each process and thread, by the id that it has in its own namespace."""
        return {process.inner_pid(each): each for threads in self.threads.values() for each in threads}

    @cached_property
    def mounts(self) -> dict[int, mounts.Mount]:
        """Those that the first process sees, by id."""
        return {each.id: each for each in mounts.table(self.init)}

    @cached_property
    def descriptors(self) -> list[Descriptor]:
        found = []
        for each in self._links:
            with contextlib.suppress(OSError):
                found.append(each.with_state() if each.target.startswith("/") else each)
        return found

    @cached_property
    def sockets(self) -> dict[int, Descriptor]:
        """One descriptor of each socket, by its inode."""
        return {inode: each for each in self._links if (inode := each.socket)}

    @cached_property
    def unix_sockets(self) -> set[int]:
        """The inodes of those that are Unix sockets of the first process's network namespace."""
        listed = {row[6] for row in self.net_table("unix") if row[6:]} if self.sockets else set()
        return {inode for inode in self.sockets if str(inode) in listed}

    def ip_table(self, protocol: str) -> list[list[str]]:
        """The rows of the tables for IPv4 and IPv6."""
        return [*self.net_table(protocol), *self.net_table(f"{protocol}6")]

    def net_table(self, name: str) -> list[list[str]]:
        """The words of each row of a table in /proc/PID/net. Empty if the kernel has no such table."""
        if name not in self._tables:
            try:
                text = Path(f"/proc/{self.init}/net/{name}").read_text(errors="replace")
            except (FileNotFoundError, ProcessLookupError):
                text = ""
            self._tables[name] = [line.split() for line in text.split("\n")[1:-1]]
        return self._tables[name]

    def descriptor_names(self) -> dict[str, int]:
        """What the descriptors are called, each with its device number if it is a device, and else 0."""
        found = {}
        for each in self._links:
            found[each.target] = 0
            if each.target.startswith("/dev/"):  # Anything else may be on a network that does not answer.
                with contextlib.suppress(OSError):
                    found[each.target] = os.stat(each.link).st_rdev
        return found

    @cached_property
    def _links(self) -> list[Descriptor]:
        return [each for pid in self.pids for each in descriptors.of(pid)]
