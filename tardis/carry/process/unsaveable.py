"""What a job can hold that CRIU cannot bring back, in words that name its holder and a remedy."""

from __future__ import annotations

import contextlib
import os
import re
import stat
from collections.abc import Iterator

from tardis.carry import blame
from tardis.carry.base import Check
from tardis.carry.blame import shorten
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import explain
from tardis.linux.descriptors import Descriptor

_REFUSED = Verdict.REFUSED
_CLOSE = "Have the job do without it, or close it in TARDIS_BEFORE_CHECKPOINT"
_BLOCK = "Set TARDIS_BLOCK_UNSAVEABLE=1, and the program will do without it"
_OF_A_THREAD = re.compile(r"/(\d+)/task/(?!\1(/|$))\d+")
_KNOWN_INODES = re.compile(
    r"anon_inode:\[?(eventfd|eventpoll|signalfd|timerfd|inotify|fanotify|pidfd|bpf-map)"
)
# Memory devices such as /dev/null, and terminals. Then /dev/net/tun and /dev/autofs.
_KNOWN_MAJORS, _KNOWN_DEVICES = {1, 3, 4, 5, *range(136, 144)}, {(10, 200), (10, 235)}
_MAX_PIPES = 1024


class Unsaveable(Check):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        # CRIU saves these, and then cannot restore them: it opens files before it makes threads.
        for held in saving.survey.descriptors:
            mount = saving.survey.mounts.get(held.mount)
            if mount and mount.type == "proc" and _OF_A_THREAD.search(held.target):
                message = "the job has {} open, a file of one thread, which CRIU cannot open again"
                yield blame.on_holder(held, "thread_file", _REFUSED, message, _CLOSE, may_pass=True)
            elif held.target == "anon_inode:bpf-map" and int(held.facts().get("map_extra", "0"), 16):
                message = "the job has a BPF map with `map_extra`, which CRIU would drop"
                yield blame.on_holder(held, "bpf_map", _REFUSED, message, _CLOSE)

    def explain(self, saving: Saving) -> Iterator[Finding]:
        unread = {row[-1] for row in saving.survey.net_table("netlink") if row[4] != "0"}
        unix = saving.survey.unix_sockets
        for held in saving.survey.descriptors:
            with contextlib.suppress(OSError):
                yield from _socket(held, unread, unix) if held.socket else _file(held, saving)
        yield from _queues(saving)
        ends = (each for each in saving.survey.descriptors if each.target.startswith("pipe:"))
        pipes = {each.target: each for each in ends if _reads(each)}
        if len(pipes) > _MAX_PIPES:
            message = f"the job reads from {{}}, and CRIU can save {_MAX_PIPES}"
            holder = pipes.popitem()[1]
            remedy = "Have the job use fewer"
            yield blame.on_holder(holder, "pipes", _REFUSED, message, remedy, f"{len(pipes) + 1} pipes")


def _file(held: Descriptor, saving: Saving) -> Iterator[Finding]:
    if held.target == "anon_inode:[io_uring]":
        yield blame.on_holder(held, "io_uring", _REFUSED, explain.IO_URING, _BLOCK)
    elif held.target.startswith("anon_inode:") and not _KNOWN_INODES.match(held.target):
        message = "the container holds a descriptor of the kind {}, which CRIU cannot save"
        yield blame.on_holder(held, "descriptor", _REFUSED, message, _CLOSE, held.target[11:].strip("[]"))
    elif held.target.startswith("/dev/") and held.mount in saving.survey.mounts:
        found = os.stat(held.link)
        number = os.major(found.st_rdev), os.minor(found.st_rdev)
        is_known = number[0] in _KNOWN_MAJORS or number in _KNOWN_DEVICES
        if stat.S_ISBLK(found.st_mode) or (stat.S_ISCHR(found.st_mode) and not is_known):
            message = explain.device_in_use(shorten(held.target))
            yield blame.on_holder(held, "device", _REFUSED, message, _CLOSE)


def _socket(held: Descriptor, unread: set[str], unix: set[int]) -> Iterator[Finding]:
    protocol = os.getxattr(held.link, "system.sockprotoname")
    if protocol.startswith(b"MPTCP"):
        message = "the job uses multipath TCP, which CRIU cannot save"
        yield blame.on_holder(held, "mptcp", _REFUSED, message, _BLOCK)
    elif str(held.socket) in unread:
        message = "the job has not read what the kernel sent to its netlink {}, and CRIU cannot save that"
        remedy = "Have the job read or close that socket"
        yield blame.on_holder(held, "netlink", _REFUSED, message, remedy, may_pass=True)
    elif protocol.startswith(b"UNIX") and held.socket not in unix:
        message = "the job's Unix {} is of another network namespace, as when a client outside has connected"
        yield blame.on_holder(held, "unix_socket", _REFUSED, message, _CLOSE, may_pass=True)


def _queues(saving: Saving) -> Iterator[Finding]:
    message = "the container has the POSIX message queue {}, which CRIU cannot save"
    remedy = "Have the job use a pipe or a System V queue, or remove the queue in TARDIS_BEFORE_CHECKPOINT"
    holders = {
        each.target: each for each in saving.survey.descriptors if each.mount not in saving.survey.mounts
    }
    for mount in (each for each in saving.survey.mounts.values() if each.type == "mqueue"):
        for name in (f"/{each}" for each in os.listdir(f"/proc/{saving.pid}/root{mount.point}")):
            if name in holders:
                yield blame.on_holder(holders[name], "message_queue", _REFUSED, message, remedy)
            else:
                yield Finding("message_queue", _REFUSED, message.format(shorten(name)), remedy, shorten(name))


def _reads(held: Descriptor) -> bool:
    """The mode of a link in /proc is the mode that the file was opened with."""
    return bool(os.lstat(held.link).st_mode & stat.S_IRUSR)
