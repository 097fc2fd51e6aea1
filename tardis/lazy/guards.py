"""Keeping a job from reading zeros, which its missing pages become once their userfaultfd is closed.

Two more processes hold those descriptors. If the server dies they end the job, and let go only after that.
"""

from __future__ import annotations

import contextlib
import os
import select
import signal
import socket
import subprocess
from collections.abc import Collection

from tardis.lazy import watch
from tardis.linux import libc
from tardis.node.record import Record

# Nothing in its command line is Tardis's or Python's, so whoever kills those by name leaves it.
_SCRIPT = """\
cd "/proc/$1" || exit
read -r _ && exit
while [ -e stat ]; do kill -9 "$1"; sleep 0.2; done
"""
_IN_A_MESSAGE = 250


class Guards:
    """Make this before any thread."""

    def __init__(self, init: int, record: Record) -> None:
        self._record = record
        self.init, self.job = init, libc.pidfd_open(init)
        # A descriptor is held by lying unread in this socket.
        self._sender, self._holder = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._sender.setsockopt(socket.SOL_SOCKET, libc.SO_SNDBUFFORCE, 4 << 20)
        self._messages = 0
        self._shell = subprocess.Popen(
            ["/bin/sh", "-c", _SCRIPT, "sh", str(init)],
            stdin=subprocess.PIPE,
            pass_fds=[self._holder.fileno()],
            env={"PATH": "/usr/bin:/bin"},
            start_new_session=True,
        )
        # A fork gives the server a new descriptor at any time. The twin has it from that same instant.
        server = libc.pidfd_open(os.getpid())
        if not (twin := libc.fork_sharing_descriptors()):
            try:
                select.select([server], [], [])
                self.end_job(watch.killed())
            finally:
                os._exit(0)
        self._twin = twin

    def hold(self, fds: Collection[int]) -> None:
        """These, and no others."""
        ordered, earlier = list(fds), self._messages
        starts = range(0, len(ordered), _IN_A_MESSAGE)
        for at in starts:
            socket.send_fds(self._sender, [b"."], ordered[at : at + _IN_A_MESSAGE])
        for _ in range(earlier):
            self._holder.recv(1)
        self._messages = len(starts)

    def end_job(self, cause: Exception) -> None:
        """Returns once its last process has gone, however long that takes."""
        if not select.select([self.job], [], [], 0)[0]:
            with contextlib.suppress(ProcessLookupError):
                libc.kill_by_pidfd(self.job)
            watch.report_end(cause)
        while not select.select([self.job], [], [], 0.1)[0]:
            watch.kill_all(self._record)

    def dismiss(self) -> None:
        os.kill(self._twin, signal.SIGKILL)
        os.waitpid(self._twin, 0)
        self._shell.communicate(b"done\n")
