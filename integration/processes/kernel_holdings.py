"""State of the kernel's that CRIU alone drops, changes or hangs on. The job runs this after holdings.py.

Each function takes its state and yields a check of it, which is made only after a restore.
"""

import contextlib
import ctypes
import os
import pty
import select
import signal
import socket
import struct
import threading
import time
from pathlib import Path

_c = ctypes.CDLL(None, use_errno=True)
_MONOTONIC_TIMER, _THREAD_CLOCK, _IN_CREATE, _IN_Q_OVERFLOW = 1, 3, 0x100, 0x4000


@contextlib.contextmanager
def _child(work=lambda: None):
    """Yields its pid once it has done `work`. It then waits, and keeps what that returned."""
    done, say = os.pipe()
    if not (pid := os.fork()):
        try:
            _kept = work()
            os.write(say, b".")
            threading.Event().wait()
        finally:
            os._exit(1)
    os.close(say)
    assert os.read(done, 1), "the child failed"
    os.close(done)
    try:
        yield pid
    finally:
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)


def _grandchild(work=lambda: None):
    manager = _child(work)
    return manager, manager.__enter__()


def _state(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]


def _soon(condition):
    return any(condition() or time.sleep(0.02) for _ in range(250))


def _answering(channel, answer):
    """Start a thread that replies to each byte with whether `answer()` is true."""

    def serve():
        while channel.recv(1):
            channel.send(b"y" if answer() else b"n")

    threading.Thread(target=serve, daemon=True).start()


def _says_yes(channel):
    channel.settimeout(10)
    return channel.send(b"?") and channel.recv(1) == b"y"


def _timer_for(thread, clock):
    timer, event = ctypes.c_int(), struct.pack("Qiii44x", 0, signal.SIGURG, 4, thread)
    assert _c.syscall(222, clock, event, ctypes.byref(timer)) == 0
    assert _c.syscall(223, timer, 0, struct.pack("4q", 0, 10**7, 0, 10**7), None) == 0
    return timer


def paused_worker(stop=signal.SIGSTOP):
    """It has a thread, and is still paused afterwards. It works again when told to."""
    ours, theirs = socket.socketpair()

    def check():
        if not _soon(lambda: _state(pid) == "T") or os.waitpid(pid, os.WNOHANG | os.WCONTINUED)[0]:
            return False
        os.kill(pid, signal.SIGCONT)
        works = _says_yes(ours)
        os.kill(pid, stop), os.waitpid(pid, os.WUNTRACED)
        return works

    with _child(lambda: (os.setpgrp(), _answering(theirs, lambda: True))) as pid:
        os.kill(pid, stop), os.waitpid(pid, os.WUNTRACED)
        yield check


def suspended_worker():
    yield from paused_worker(signal.SIGTSTP)


def overdue_timerfd():
    fd = os.timerfd_create(time.CLOCK_MONOTONIC)
    os.timerfd_settime(fd, initial=0.001, interval=0.1)
    select.select([fd], [], [])
    yield lambda: all(select.select([fd], [], [], 3)[0] and os.read(fd, 8) for _ in range(3))


def spent_timerfd():
    """It was set for a time on the clock, has fired and was read. It must not fire again."""
    fd = os.timerfd_create(time.CLOCK_MONOTONIC)
    os.timerfd_settime(fd, flags=os.TFD_TIMER_ABSTIME, initial=time.monotonic())
    os.read(fd, 8)
    yield lambda: not select.select([fd], [], [], 0)[0]


def timerfds_for_a_time():
    """Each is still set for the same time on its clock."""
    set_for = {}
    for clock in time.CLOCK_REALTIME, time.CLOCK_MONOTONIC:
        fd, at = os.timerfd_create(clock), time.clock_gettime(clock) + 1000
        os.timerfd_settime(fd, flags=os.TFD_TIMER_ABSTIME, initial=at)
        set_for[clock] = fd, at

    def late(clock):
        return os.timerfd_gettime(set_for[clock][0])[0] + time.clock_gettime(clock) - set_for[clock][1]

    yield lambda: -0.1 < late(time.CLOCK_REALTIME) < 0.5 and late(time.CLOCK_MONOTONIC) > -0.1


def main_thread_timer():
    threading.Thread(target=threading.Event().wait, daemon=True).start()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGURG])
    _timer_for(os.getpid(), _MONOTONIC_TIMER)
    yield lambda: all(signal.sigtimedwait([signal.SIGURG], 3) for _ in range(3))


def workers_with_timers():
    """Each signals its only thread. Whether CRIU copes with one is a matter of chance."""

    def is_its_own(pid):
        return f"signal/tid.{pid}\n" in Path(f"/proc/{pid}/timers").read_text()

    with contextlib.ExitStack() as stack:
        pids = [
            stack.enter_context(_child(lambda: _timer_for(os.getpid(), _MONOTONIC_TIMER))) for _ in range(12)
        ]
        yield lambda: all(map(is_its_own, pids))


def profiling_timer():
    """It counts the CPU time of a thread that is not the main one, which uses none."""
    ours, theirs = socket.socketpair()

    def profiled():
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGURG])
        _timer_for(threading.get_native_id(), _THREAD_CLOCK)
        while theirs.recv(1):
            ticks, until = 0, time.thread_time() + 0.2
            while time.thread_time() < until:
                ticks += bool(signal.sigtimedwait([signal.SIGURG], 0))
            theirs.send(b"y" if ticks > 3 else b"n")

    with _child(threading.Thread(target=profiled).start):
        yield lambda: _says_yes(ours)


def pinned_workers():
    def pin(cpu):
        os.sched_setaffinity(0, {cpu})
        assert _c.syscall(251, 1, 0, 3 << 13) == 0

    def is_pinned(pid, cpu):
        return (os.sched_getaffinity(pid), _c.syscall(252, 1, pid)) == ({cpu}, 3 << 13)

    cpus = os.sched_getaffinity(0)
    with _child(lambda: pin(min(cpus))) as first, _child(lambda: pin(max(cpus))) as last:
        yield (
            lambda: (
                is_pinned(first, min(cpus)) and is_pinned(last, max(cpus)) and os.sched_getaffinity(0) == cpus
            )
        )


def timer_slack():
    ours, theirs = socket.socketpair()
    with _child(lambda: (_c.prctl(29, 123456, 0, 0, 0), _answering(theirs, lambda: _c.prctl(30) == 123456))):
        yield lambda: _says_yes(ours)


def event_semaphore():
    """A child takes from it too, and epoll watches it."""
    fd, poller = os.eventfd(5, os.EFD_SEMAPHORE | os.EFD_NONBLOCK), select.epoll()
    plain, (ours, theirs) = os.eventfd(5), socket.socketpair()
    poller.register(fd, select.EPOLLIN)

    def check():
        taken = _says_yes(ours) and poller.poll(0) and [os.eventfd_read(fd) for _ in range(4)] == [1] * 4
        is_empty = not poller.poll(0) and not os.get_blocking(fd) and os.eventfd_read(plain) == 5
        os.eventfd_write(fd, 5), os.eventfd_write(plain, 5)
        return taken and is_empty

    with _child(lambda: _answering(theirs, lambda: os.eventfd_read(fd) == 1)):
        yield check


def unread_watch():
    """The job hears that it has missed something, and then hears of what is new."""
    fd = _c.inotify_init1(os.O_NONBLOCK)
    os.mkdir("/arrivals"), _c.inotify_add_watch(fd, b"/arrivals", _IN_CREATE), Path("/arrivals/first").touch()

    def check():
        missed = os.read(fd, 4096) == struct.pack("iIII", -1, _IN_Q_OVERFLOW, 0, 0)
        Path(f"/arrivals/{(name := os.urandom(4).hex())}").touch()
        heard = name.encode() in os.read(fd, 4096)
        Path(f"/arrivals/{name}-unread").touch()
        return missed and heard

    yield check


def _next_pid_after(pid):
    """The container's /proc/sys is read-only, and a new mount of proc is not."""
    os.makedirs("/own-proc", exist_ok=True)
    assert _c.mount(b"proc", b"/own-proc", b"proc", 0, None) == 0
    Path("/own-proc/sys/kernel/ns_last_pid").write_text(str(pid))
    assert _c.umount(b"/own-proc") == 0


def inherited_epoll():
    """A helper with a lower pid has the server's epoll descriptor, and has closed the socket."""
    ours, theirs = socket.socketpair()

    def serve():
        poller = select.epoll()
        poller.register(theirs, select.EPOLLIN)
        _next_pid_after(500)
        helper = _grandchild(theirs.close)

        def reply():
            while poller.poll() == [(theirs.fileno(), select.EPOLLIN)] and theirs.recv(1):
                theirs.send(b"y")

        threading.Thread(target=reply).start()
        return helper

    _next_pid_after(20000)
    with _child(serve):
        yield lambda: _says_yes(ours)


def _daemon():
    """Forks twice. Its session's leader ends, so the nearest subreaper adopts it."""
    reader, writer = os.pipe()
    with _child(lambda: (os.setsid(), kept := _grandchild(), os.write(writer, b"%d" % kept[1]))):
        return int(os.read(reader, 20))


def daemon_under_init():
    session = os.getsid(pid := _daemon())
    yield lambda: os.getsid(pid) == session != pid


def unread_terminal_output():
    master, slave = os.openpty()
    os.write(slave, b"one\ntwo\n")

    def check():
        unread = os.read(master, 100)
        os.write(slave, b"one\ntwo\n")
        return unread == b"one\r\ntwo\r\n"

    yield check


def terminal_without_a_slave_yet():
    master = os.open("/dev/ptmx", os.O_RDWR | os.O_NOCTTY)
    assert _c.unlockpt(master) == 0
    yield lambda: not select.select([master], [], [], 0)[0]


def pipe_of_another_user():
    reader, writer = os.pipe()
    os.fchown(writer, 1000, 100)
    yield lambda: (os.fstat(reader).st_uid, os.fstat(reader).st_gid) == (1000, 100)


def program_on_a_terminal():
    """As pexpect runs one."""
    pid, master = pty.fork()
    if not pid:
        os.execvp("cat", ["cat"])
    yield lambda: os.write(master, b"word\n") and _soon(lambda: b"word" in os.read(master, 99))


def child_with_its_own_mounts():
    (ours, theirs), secret = socket.socketpair(), Path("/private/secret")

    def work():
        os.unshare(os.CLONE_NEWNS)
        assert _c.mount(b"own", b"/private", b"tmpfs", 0, None) == 0
        secret.touch(), _answering(theirs, secret.exists)

    secret.parent.mkdir()
    with _child(work):
        yield lambda: _says_yes(ours) and not secret.exists()
