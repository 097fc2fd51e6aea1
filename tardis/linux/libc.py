"""The system calls that Python lacks. Each raises OSError."""

from __future__ import annotations

import ctypes
import errno
import os
import signal
import struct
from pathlib import Path

MS_RDONLY, MS_NODEV = 1, 4
SO_SNDBUFFORCE = 32
_MS_REC, _MS_PRIVATE, _MNT_DETACH, _UMOUNT_NOFOLLOW = 1 << 14, 1 << 18, 2, 8
_CLONE_NEWNS, _PR_SET_PDEATHSIG, _AT_FDCWD, _OPEN_TREE_CLONE = 0x20000, 1, -100, 1
_MS_SLAVE, _AT_RECURSIVE, _FROM_DESCRIPTOR = 1 << 19, 0x8000, 4
_START_WRITING, _WAIT_FOR_WRITING = 2, 7
_KEEP_SIZE, _PUNCH_HOLE = 1, 2
# The same on every architecture that CRIU supports but MIPS.
_SYS_OPEN_TREE, _SYS_MOVE_MOUNT, _SYS_PIDFD_OPEN, _SYS_PIDFD_GETFD = 428, 429, 434, 438
_SYS_KCMP, _KCMP_VM = {"x86_64": 312, "ppc64le": 354, "s390x": 343}.get(os.uname().machine, 272), 1
_KCMP_FILES = 2
_SYS_IOPRIO_SET = {"x86_64": 251, "ppc64le": 273, "s390x": 282}.get(os.uname().machine, 30)
_SYS_GETDENTS64 = {"x86_64": 217, "ppc64le": 202, "s390x": 220}.get(os.uname().machine, 61)
_SYS_CLONE, _CLONE_FILES = {"x86_64": 56}.get(os.uname().machine, 220), 0x400
_SYS_PROCESS_VM_READV = {"x86_64": 310, "ppc64le": 351, "s390x": 340}.get(os.uname().machine, 270)
_SYS_PIDFD_SEND_SIGNAL, _PR_SET_THP_DISABLE, _PR_SET_CHILD_SUBREAPER, _MFD_CLOEXEC = 424, 41, 36, 1

_library = ctypes.CDLL(None, use_errno=True)


def call(function: str, *arguments: object, about: str | Path | None = None) -> int:
    """A function of the C library. `about` is the file that its error names."""
    encoded = (os.fsencode(each) if isinstance(each, str | Path) else each for each in arguments)
    converted = (ctypes.c_long(each) if isinstance(each, int) else each for each in encoded)
    result: int = getattr(_library, function)(*converted)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), about and str(about))
    return result


def pidfd_open(pid: int) -> int:
    """Python lacks os.pidfd_open if it was built for old systems, as conda-forge's and uv's are."""
    return call("syscall", _SYS_PIDFD_OPEN, pid, 0)


def kill_by_pidfd(pidfd: int, number: int = signal.SIGKILL) -> None:
    call("syscall", _SYS_PIDFD_SEND_SIGNAL, pidfd, number, 0, 0)


def memory_file(name: str, data: bytes) -> int:
    """Python may lack os.memfd_create, for the same reason."""
    with open(fd := call("memfd_create", name, _MFD_CLOEXEC), "wb", closefd=False) as file:
        file.write(data)
    return fd


def copy_range(source: int, target: int, size: int, offset: int) -> int:
    """To the same offset. Python may lack this call too."""
    offsets = (ctypes.byref(ctypes.c_long(offset)) for _ in range(2))
    return call("copy_file_range", source, next(offsets), target, next(offsets), size, 0)


def adopt_orphans(adopts: bool) -> None:
    call("prctl", _PR_SET_CHILD_SUBREAPER, adopts, 0, 0, 0)


def fork_sharing_descriptors() -> int:
    """Python does not hear of this fork, so the process must have one thread."""
    return call("syscall", _SYS_CLONE, _CLONE_FILES | signal.SIGCHLD, 0, 0, 0, 0)


def touch_memory(pid: int, address: int, size: int) -> None:
    """Wait for pages of another process that are yet to be fetched. /proc/PID/mem fails on those."""
    buffer = ctypes.create_string_buffer(size)
    ours, theirs = ((ctypes.c_size_t * 2)(start, size) for start in (ctypes.addressof(buffer), address))
    call("syscall", _SYS_PROCESS_VM_READV, pid, ctypes.addressof(ours), 1, ctypes.addressof(theirs), 1, 0)


def refuse_huge_pages() -> None:
    """For this process and all that it starts."""
    call("prctl", _PR_SET_THP_DISABLE, 1, 0, 0, 0)


def copy_descriptor(pid: int, fd: int) -> int:
    """Our own copy of another process's descriptor."""
    with open(pidfd_open(pid), "rb", buffering=0) as pidfd:
        return copy_descriptor_by_pidfd(pidfd.fileno(), fd)


def copy_descriptor_by_pidfd(pidfd: int, fd: int) -> int:
    return call("syscall", _SYS_PIDFD_GETFD, pidfd, fd, 0)


def socket_option(pid: int, fd: int, option: int, size: int) -> bytes:
    """One of the level SOL_SOCKET, of another process's socket."""
    value, length = ctypes.create_string_buffer(size), ctypes.c_int(size)
    with open(copy_descriptor(pid, fd), "rb", buffering=0) as copy:
        call("getsockopt", copy.fileno(), 1, option, ctypes.addressof(value), ctypes.addressof(length))
    return value.raw


def share_memory(pid: int, other: int) -> bool:
    return call("syscall", _SYS_KCMP, pid, other, _KCMP_VM, 0, 0) == 0


def share_descriptors(pid: int, other: int) -> bool:
    return call("syscall", _SYS_KCMP, pid, other, _KCMP_FILES, 0, 0) == 0


def io_priority(thread: int) -> int:
    return call("syscall", _SYS_IOPRIO_SET + 1, 1, thread)


def set_io_priority(thread: int, priority: int) -> None:
    call("syscall", _SYS_IOPRIO_SET, 1, thread, priority)


def set_timerfd(fd: int, flags: int, first: int, period: int) -> None:
    """In nanoseconds. Python has this from 3.13 on."""
    times = (ctypes.c_long * 4)(*divmod(period, 10**9), *divmod(first, 10**9))
    call("timerfd_settime", fd, flags, ctypes.addressof(times), 0)


def watch_with_epoll(epoll: int, fd: int, events: int, data: int) -> None:
    """Python's own cannot be given the data."""
    layout = "=IQ" if os.uname().machine == "x86_64" else "IQ"
    event = ctypes.create_string_buffer(struct.pack(layout, events, data))
    call("epoll_ctl", epoll, 1, fd, ctypes.addressof(event))


def inotify() -> int:
    return call("inotify_init1", os.O_NONBLOCK | os.O_CLOEXEC)


def watch_with_inotify(inotify: int, path: str, events: int) -> int:
    return call("inotify_add_watch", inotify, path, events, about=path)


def unwatch_with_inotify(inotify: int, watch: int) -> None:
    call("inotify_rm_watch", inotify, watch)


def die_with(parent: int) -> None:
    """Call in a new child."""
    call("prctl", _PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)


def use_files_as(uid: int, gid: int) -> None:
    _library.setfsgid(gid)
    _library.setfsuid(uid)


def enter_namespace(path: str) -> None:
    with open(path, "rb", buffering=0) as namespace:
        call("setns", namespace.fileno(), 0, about=path)


def join_namespace(fd: int) -> None:
    call("setns", fd, 0)


def unshare_mounts() -> None:
    """Give the calling thread a mount namespace of its own, from which nothing propagates."""
    call("unshare", _CLONE_NEWNS)
    mount("none", "/", _MS_REC | _MS_PRIVATE)


def stop_propagation() -> None:
    """Move to a mount namespace that follows this one, and whose changes do not come back to it."""
    call("unshare", _CLONE_NEWNS)
    mount("none", "/", _MS_REC | _MS_SLAVE)


def mount(kind: str, point: str | Path, flags: int = 0, options: str = "") -> None:
    call("mount", "tardis", point, kind, flags, options, about=point)


def detach_mount(point: Path) -> None:
    """Unmount `point` and all below it, lazily. A link there is not followed."""
    call("umount2", point, _MNT_DETACH | _UMOUNT_NOFOLLOW, about=point)


def clone_mount(point: Path, *, recursive: bool = False) -> int:
    """A descriptor of a copy of one mount, which nobody else sees. Needs Linux 5.2."""
    flags = _OPEN_TREE_CLONE | os.O_CLOEXEC | _AT_RECURSIVE * recursive
    return call("syscall", _SYS_OPEN_TREE, _AT_FDCWD, point, flags, about=point)


def attach_mount(clone: int, point: Path) -> None:
    """Nothing that is mounted on it later shows on the mount that it was cloned from."""
    call("syscall", _SYS_MOVE_MOUNT, clone, "", _AT_FDCWD, point, _FROM_DESCRIPTOR, about=point)
    mount("none", point, _MS_REC | _MS_SLAVE)


def has_more_entries(directory: int) -> bool:
    """This leaves the directory's position as it is, because no entry fits into one byte."""
    try:
        return _read_entries(directory, 1)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return True


def skip_entries(directory: int) -> None:
    while _read_entries(directory, 1 << 18):
        pass


def _read_entries(directory: int, size: int) -> bool:
    buffer = ctypes.create_string_buffer(size)
    return call("syscall", _SYS_GETDENTS64, directory, ctypes.addressof(buffer), size) > 0


def sync_file_system(fd: int) -> None:
    call("syncfs", fd)


def punch_hole(fd: int, offset: int, size: int) -> None:
    call("fallocate", fd, _KEEP_SIZE | _PUNCH_HOLE, offset, size)


def write_back(fd: int, offset: int, size: int, *, wait: bool = False) -> None:
    """Start the disk on part of a file. This makes nothing durable, but leaves a sync less to do."""
    try:
        call("sync_file_range", fd, offset, size, _WAIT_FOR_WRITING if wait else _START_WRITING)
    except OSError as error:
        # The kernel reports a failed write once. After a wait has taken the report, fsync succeeds.
        if error.errno != errno.ENOSYS:
            raise
