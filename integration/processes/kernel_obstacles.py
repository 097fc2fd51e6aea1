"""What cannot be saved. The job runs this after kernel_holdings.py, and uses its helpers."""

import os
import pty
import select
import signal
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from integration.processes.kernel_holdings import (
        _MONOTONIC_TIMER,
        _answering,
        _c,
        _child,
        _daemon,
        _says_yes,
        _soon,
        _state,
        _timer_for,
    )


def daemon_under_subreaper():
    with _child(lambda: (_c.prctl(36, 1, 0, 0, 0), _daemon())) as pid:
        daemon = int(Path(f"/proc/{pid}/task/{pid}/children").read_text())
        try:
            yield lambda: os.getsid(daemon)
        finally:
            os.kill(daemon, signal.SIGKILL)
    os.waitpid(daemon, 0)


def traced_child():
    with _child() as pid:
        assert _c.ptrace(0x4206, pid, None, None) == 0
        yield lambda: f"TracerPid:\t{os.getpid()}\n" in Path(f"/proc/{pid}/status").read_text()


def _in_namespaces(kinds):
    with _child(lambda: os.unshare(kinds)) as pid:
        yield lambda: _state(pid) == "S"


def sandboxed_child():
    yield from _in_namespaces(os.CLONE_NEWUSER | os.CLONE_NEWPID | os.CLONE_NEWNET)


def offline_child():
    yield from _in_namespaces(os.CLONE_NEWNET)


def thread_with_its_own_descriptors():
    def work():
        done = threading.Event()
        threading.Thread(target=lambda: (os.unshare(os.CLONE_FILES), done.set(), time.sleep(1000))).start()
        done.wait()

    with _child(work) as pid:
        yield lambda: _state(pid) == "S"


def ended_thread_timer():
    def work():
        thread = threading.Thread(target=lambda: _timer_for(threading.get_native_id(), _MONOTONIC_TIMER))
        thread.start(), thread.join()

    with _child(work) as pid:
        yield lambda: _state(pid) == "S"


def main_thread_ended():
    ours, theirs = socket.socketpair()
    if not (pid := os.fork()):
        _answering(theirs, lambda: True), _c.syscall(60, 0)
    assert _soon(lambda: _state(pid) == "Z")
    try:
        yield lambda: _says_yes(ours)
    finally:
        os.kill(pid, signal.SIGKILL), os.waitpid(pid, 0)


def epoll_on_a_closed_descriptor():
    ours, theirs = socket.socketpair()

    def work():
        (poller := select.epoll()).register(theirs)
        theirs.close()
        return poller

    with ours, theirs, _child(work) as pid:
        yield lambda: _state(pid) == "S"


def shell_on_a_terminal():
    """As under tmux, with a command in the background."""
    pid, master = pty.fork()
    if not pid:
        os.execvp("sh", ["sh", "-i"])

    def answers(line=b"echo $((6 * 7))\n"):
        seen = bytearray()
        os.write(master, line)
        return _soon(lambda: seen.extend(os.read(master, 999)) or b"42" in seen)

    assert answers(b"python3 -c 'print(6 * 7); import signal; signal.pause()' &\n")
    command = int(Path(f"/proc/{pid}/task/{pid}/children").read_text())
    try:
        yield answers
    finally:
        for each in pid, command:
            os.kill(each, signal.SIGKILL), os.waitpid(each, 0)
        os.close(master)


def _full_terminal(end):
    ends = os.openpty()
    os.set_blocking(ends[end], False)
    os.write(ends[end], b"line\n" * 1500)
    try:
        yield lambda: select.select([ends[1 - end]], [], [], 1)[0]
    finally:
        os.close(ends[0]), os.close(ends[1])


def terminal_full_of_input():
    yield from _full_terminal(0)


def terminal_full_of_output():
    yield from _full_terminal(1)


def program_in_memory():
    os.write(fd := os.memfd_create("tool"), Path("/bin/sleep").read_bytes())
    child = subprocess.Popen(["sleep", "1000"], executable=f"/proc/self/fd/{fd}", pass_fds=[fd])
    os.close(fd)
    try:
        yield lambda: child.poll() is None
    finally:
        child.kill(), child.wait()


def fuse_mount():
    """The job serves an empty directory to itself, and has it open."""
    device = os.open("/dev/fuse", os.O_RDWR)
    os.mkdir("/served")
    assert (
        _c.mount(b"own", b"/served", b"fuse", 0, b"fd=%d,rootmode=40000,user_id=0,group_id=0" % device) == 0
    )
    # The answers to INIT and GETATTR. Anything else is not implemented.
    directory = struct.pack("16x6Q10I", 1, *[0] * 8, 0o40755, 1, 0, 0, 0, 4096, 0)
    answers = {26: struct.pack("4I2HI", 7, 22, 0, 0, 0, 0, 4096), 3: directory}

    def serve():
        while request := os.read(device, 1 << 20):
            operation, unique = struct.unpack_from("=4xIQ", request)
            body = answers.get(operation, b"")
            os.write(device, struct.pack("IiQ", 16 + len(body), 0 if body else -38, unique) + body)

    with _child(threading.Thread(target=serve).start):
        os.close(device)
        fd = os.open("/served", os.O_PATH)
        try:
            yield lambda: os.fstat(fd).st_mode == 0o40755
        finally:
            os.close(fd), _c.umount2(b"/served", 2)
