"""Each way to wait for a span of time. The standard job runs this file, then `begin(...)` and `outcomes()`.

The calls are made directly, so that no library repeats one that was interrupted.
"""

import ctypes
import errno
import os
import select
import signal
import socket
import struct
import subprocess
import threading
import time

_libc, _ended, _threads = ctypes.CDLL(None, use_errno=True), {}, {}
_libc.syscall.restype = ctypes.c_long


def _call(number, *arguments):
    result = _libc.syscall(number, *(ctypes.c_long(it) if isinstance(it, int) else it for it in arguments))
    return errno.errorcode[ctypes.get_errno()] if result < 0 else result


def _timespec(seconds):
    return ctypes.create_string_buffer(struct.pack("qq", int(seconds), int(seconds % 1 * 1e9)))


def _with_timespec(span, call):
    """The caller's own timespec must come out as it went in."""
    result = call(given := _timespec(span))
    return result if given.raw == _timespec(span).raw else "changed"


def _socket(span, option, kind=socket.SOCK_STREAM):
    ours, theirs = socket.socketpair(type=kind)
    ours.setsockopt(socket.SOL_SOCKET, option, struct.pack("qq", int(span), int(span % 1 * 1e6)))
    return ours, theirs


def _receive(span):
    ours, _theirs = _socket(span, socket.SO_RCVTIMEO)
    return _call(0, ours.fileno(), ctypes.create_string_buffer(1), 1)


def _accept(span):
    server = socket.create_server(("127.0.0.1", 0))
    server.setsockopt(
        socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("qq", int(span), int(span % 1 * 1e6))
    )
    return _call(43, server.fileno(), 0, 0)


def _epoll(number, timeout):
    with select.epoll() as poller:
        return _call(number, poller.fileno(), ctypes.create_string_buffer(12), 1, timeout, 0, 8)


def _futex(operation, timeout):
    return _call(202, ctypes.create_string_buffer(4), operation, 0, timeout, 0, -1)


def _semaphore(timeout):
    return _call(220, _libc.semget(0, 1, 0o600), struct.pack("Hhh", 0, -1, 0), 1, timeout)


def _signal(timeout):
    return _call(128, struct.pack("Q", 1 << signal.SIGUSR2 - 1), 0, timeout, 8)


# What each returns when its time is up, and how to call it.
WAYS = {
    "nanosleep": (0, lambda span: _with_timespec(span, lambda it: _call(35, it, 0))),
    "nanosleep with a remainder": (0, lambda span: _call(35, it := _timespec(span), it)),
    "clock_nanosleep": (0, lambda span: _with_timespec(span, lambda it: _call(230, 0, 0, it, 0))),
    "clock_nanosleep on the boot clock": (0, lambda span: _call(230, 7, 0, _timespec(span), 0)),
    "clock_nanosleep with a remainder": (0, lambda span: _call(230, 1, 0, _timespec(span), _timespec(0))),
    "clock_nanosleep until": (0, lambda span: _call(230, 1, 1, _timespec(time.monotonic() + span), 0)),
    "poll": (0, lambda span: _call(7, struct.pack("ihh", -1, 0, 0), 1, round(span * 1000))),
    "futex": ("ETIMEDOUT", lambda span: _with_timespec(span, lambda it: _futex(128, it))),
    "futex until": ("ETIMEDOUT", lambda span: _futex(137, _timespec(time.monotonic() + span))),
    "ppoll": (0, lambda span: _call(271, 0, 0, _timespec(span), 0, 8)),
    "select": (
        0,
        lambda span: _call(23, 0, 0, 0, 0, _timespec(int(span) + 0.000_001 * round(span % 1 * 1000))),
    ),
    "epoll_wait": (0, lambda span: _epoll(232, round(span * 1000))),
    "epoll_pwait2": (0, lambda span: _with_timespec(span, lambda it: _epoll(441, it))),
    "sigtimedwait": ("EAGAIN", lambda span: _with_timespec(span, _signal)),
    "semtimedop": ("EAGAIN", lambda span: _with_timespec(span, _semaphore)),
    "read with SO_RCVTIMEO": ("EAGAIN", _receive),
    "accept with SO_RCVTIMEO": ("EAGAIN", _accept),
    "the sleep command": (0, lambda span: subprocess.call(["sleep", str(span)])),
}


def begin(span):
    """Each waits a little longer than the last, so that one cannot pass with another's deadline."""

    def wait(name, span):
        began, (expected, call) = time.monotonic(), WAYS[name]
        result = call(span)
        _ended[name] = time.monotonic() - began - span if result == expected else f"returned {result}"

    for index, name in enumerate(WAYS):
        _threads[name] = threading.Thread(target=wait, args=[name, span + index / 8], daemon=True)
        _threads[name].start()


def ended():
    return dict(_ended)


def outcomes(patience):
    """By how many seconds each was late, or what went wrong."""
    deadline = time.monotonic() + patience
    for thread in _threads.values():
        thread.join(max(deadline - time.monotonic(), 0))
    return {name: _ended.get(name, "never ended") for name in WAYS}


def interrupted_by_a_signal():
    """A child for each of some calls, which exits 0 once SIGUSR1 has made its call fail with EINTR."""
    calls = (34,), (35, _timespec(600), 0), (0, os.pipe()[0], ctypes.create_string_buffer(1), 1)
    signal.signal(signal.SIGUSR1, lambda *_: None)
    return [os.fork() or os._exit(_call(*call) != "EINTR") for call in calls]
