"""One sentence from CRIU's log of thousands of lines."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path

from tardis import files, units
from tardis.criu import program
from tardis.errors import Reason
from tardis.settings import Settings

# The reasons of a failure that neither CRIU's log nor this node explains.
UNEXPLAINED = Reason.CRIU_FAILED, Reason.RUNC_FAILED
_WINDOW = 4 << 20
# CRIU begins by probing the kernel, and logs each feature that is missing as an error.
_AFTER_PROBES = re.compile(r"Dumping processes \(pid|Reading image tree")
IO_URING = "the container uses io_uring, which CRIU cannot save"
_GPU = re.compile(r"/dev/(nvidia|kfd|dri/|dxg)")
_DEVICE = re.compile(r"Can't dump file \d+ of that type \[\d+\] \((?:chr|blk) (\d+)[:/](\d+)")
_MAPPED_DEVICE = re.compile(r"Can't handle non-regular mapping")
# The first pattern that any error line matches wins.
_CAUSES = [
    (r"No space left on device|Disk quota exceeded", "the disk is full", Reason.DISK_FULL),
    (
        r"Timeout reached|Unable to freeze cgroup",
        "a process could not be stopped in time, as when it waits for a disk or a child",
        Reason.FREEZE_TIMEOUT,
    ),
    (
        r"Can't get rlimit \d+: Operation not permitted",
        "this node lacks CAP_SYS_RESOURCE, which CRIU needs for a process that is not root's",
        Reason.UNSUPPORTED,
    ),
    (r"anon_inode:\[io_uring", IO_URING, Reason.UNSUPPORTED),
    (
        r"Can't dump that handle",
        "the container has an inotify or fanotify watch on a file that CRIU cannot find again",
        Reason.UNSUPPORTED,
    ),
    (
        r"anon_inode:\[?([\w-]+)",
        "the container holds a descriptor of the kind {0}, which CRIU cannot save",
        Reason.UNSUPPORTED,
    ),
    (
        r"Can't lookup mount=\d+ for fd=(-?\d+) path=(.*)",
        "descriptor {0} is {1}, a file from outside the container, which CRIU cannot save",
        Reason.UNSUPPORTED,
    ),
    (
        r"External socket is used|half of stream unix connection|Dangling connection|without peer",
        "the container connected to a Unix socket outside it just before the freeze",
        Reason.CONNECTION_BUSY,
    ),
    (
        r"recv failed \(\d+, want \d+\)",
        "data moved on a TCP connection while CRIU read it; another try may well succeed",
        Reason.CONNECTION_BUSY,
    ),
    (
        r"Can't dump nested (\w+) namespace",
        "the container has a nested {0} namespace, which CRIU cannot save",
        Reason.UNSUPPORTED,
    ),
    (
        r"File (.*) has bad size (\d+) \(expect (\d+)\)",
        "the open file /{0} changed after the checkpoint: it has {1} bytes and had {2}",
        "file_changed",
    ),
    (
        r"File (.*) has bad (mode|build-ID)",
        "the {1} of the open file /{0} changed after the checkpoint",
        "file_changed",
    ),
    (r"Can't open file (.*?)(?: on restore)?: No such file", "the open file /{0} is gone", "file_changed"),
    (
        r"Can't bind inet socket.*Cannot assign requested address",
        "a socket was bound to an address that this container does not have; bind to 0.0.0.0 instead",
        "address_changed",
    ),
]


def has_said(log_file: Path, words: str) -> bool:
    """Whether those words are near the end of CRIU's log."""
    return words in _tail(log_file)


def _tail(log_file: Path) -> str:
    try:
        with files.open_regular(log_file) as file:
            file.seek(max(0, file.seek(0, 2) - _WINDOW))
            return file.read(_WINDOW).decode(errors="surrogateescape")
    except OSError:
        return ""


def failure(log_file: Path, held: Mapping[str, int] | None = None) -> tuple[str, str] | None:
    """What was in CRIU's way, and a reason code. None if its log names no error.

    `held` has what the container's descriptors are called, with their device numbers. The log lacks those.
    """
    errors = re.findall(r"Error \([^)\n]*\): (.{1,1000})", _AFTER_PROBES.split(_tail(log_file), 1)[-1])
    errors = [line for line in errors if "RLIMIT_NOFILE for self" not in line]
    for pattern, sentence, reason in _CAUSES:
        for line in errors:
            if match := re.search(pattern, line):
                return sentence.format(*match.groups()), reason
    if not errors:
        return None
    if obstacle := _held_in_the_way(errors, held or {}):
        return obstacle, Reason.UNSUPPORTED
    return f"CRIU said: {errors[0].strip()}", Reason.CRIU_FAILED


def node_fault(
    said: str,
    directory: Path,
    settings: Settings,
    memory: int = 0,
    memory_limit: int | None = None,
) -> tuple[str, str] | None:
    """What this node lacks, for a failure that CRIU's log does not explain. runc has `said` its part.

    CRIU was writing to `directory`. A restore has `memory` bytes to bring back.
    """
    import shutil

    if fault := program.fault(settings):
        return fault.message, fault.reason
    if re.search("CRIU version", said):
        return f"this node's CRIU cannot be used: {said}", "criu_missing"
    if not shutil.disk_usage(directory).free >> 20:
        return f"the disk of {directory} is full", Reason.DISK_FULL
    # Page tables and CRIU's own processes count against the limit too.
    if memory_limit and memory * 1.02 + (4 << 20) > memory_limit:
        sizes = units.show_size(memory), units.show_size(memory_limit)
        return "the job has {} of memory, and this container's limit is {}".format(*sizes), "memory_limit"
    return None


def device_in_use(name: str) -> str:
    what = f"uses a GPU ({name})" if _GPU.match(name) else f"has the device {name} open"
    return f"the container {what}, which CRIU cannot save"


def _held_in_the_way(errors: list[str], held: Mapping[str, int]) -> str | None:
    # Current kernels refuse to pass a ring over a socket, so CRIU fails before it has looked at it.
    if "anon_inode:[io_uring]" in held:
        return IO_URING
    gpus = sorted(name for name, device in held.items() if device and _GPU.match(name))
    for line in errors:
        refused = _DEVICE.search(line)
        if gpus and (refused or _MAPPED_DEVICE.search(line)):
            return device_in_use(gpus[0])
        if refused:
            number = tuple(map(int, refused.groups()))
            names = (name for name, each in held.items() if (os.major(each), os.minor(each)) == number)
            return device_in_use(next(names, f"{number[0]}:{number[1]}"))
    if any(map(_MAPPED_DEVICE.search, errors)):
        return "the container has mapped the memory of a device, which CRIU cannot save"
    return None


def last_error(runc_log: Path) -> str:
    """The last error in a log or the standard error of runc, in either of its formats."""
    try:
        with files.open_regular(runc_log, follow=True) as file:
            file.seek(max(0, file.seek(0, 2) - 65536))
            text = file.read().decode(errors="replace")
    except OSError:
        return ""
    found = re.findall(r'(?:level=error msg=|"level":\s*"error",\s*"msg":\s*)"((?:[^"\\]|\\.)*)"', text)
    return str(found[-1]).replace('\\"', '"') if found else ""
