"""Kinds of state that a job can hold. The standard job runs this file, and then `hold(...)` and `broken()`.

Each function takes its state, and yields a function that says whether that still works.
"""

import contextlib
import ctypes
import fcntl
import functools
import os
import resource
import socket
import sqlite3
import struct
import subprocess
import threading
from pathlib import Path

_libc, _checks = ctypes.CDLL(None, use_errno=True), {}
SECRET = os.urandom(8).hex()


def hold(*names):
    for name in names:
        _checks[name] = (steps := globals()[name]()), next(steps)


def release(name):
    _checks.pop(name)[0].close()


def broken():
    found = {}
    for name, (_, works) in _checks.items():
        try:
            found |= {} if works() else {name: "wrong"}
        except Exception as error:
            found[name] = repr(error)
    return found


def address():
    with socket.socket() as any_socket:
        return socket.inet_ntoa(fcntl.ioctl(any_socket, 0x8915, b"eth0".ljust(40, b"\0"))[20:24])


def _answers(server, where):
    server.settimeout(10)
    with socket.create_connection(where, 10) as client, server.accept()[0] as served:
        return client.send(b"?") and served.recv(1) == b"?"


def bound_listener():
    global bound
    bound = socket.create_server(where := (address(), 7100))
    yield lambda: bound.getsockname() == where and _answers(bound, where)


def workers_connection():
    with socket.create_server(("", 7101)) as server:
        one, other = socket.create_connection((address(), 7101), 10), server.accept()[0]
    other.settimeout(10)
    one.send(b"a")
    yield lambda: one.send(b"a") and other.recv(1) == b"a"


def connected_datagrams():
    global to_gateway
    to_gateway = socket.socket(type=socket.SOCK_DGRAM)
    to_gateway.connect(peer := (f"{address().rpartition('.')[0]}.1", 7102))
    yield lambda: to_gateway.getpeername() == peer


def remembered_name():
    server, name = socket.create_server(("", 7103)), socket.gethostname()
    yield lambda: _answers(server, (name, 7103)) and _answers(server, (socket.gethostname(), 7103))


def ping():
    echo = socket.socket(type=socket.SOCK_DGRAM, proto=socket.IPPROTO_ICMP)
    echo.settimeout(10)
    yield lambda: echo.sendto(b"\x08" + bytes(7), ("127.0.0.1", 0)) and echo.recv(8)[0] == 0


def multipath_or_plain():
    server = socket.socket()
    with contextlib.suppress(OSError):
        server = socket.socket(proto=262)
    with server:
        server.bind(("", 7104))
        server.listen()
        yield lambda: _answers(server, ("127.0.0.1", 7104))


def ring_or_none():
    ring = _libc.syscall(425, 8, ctypes.create_string_buffer(120))
    try:
        yield lambda: ring < 0
    finally:
        _libc.close(ring)


def scratch_files():
    Path("/scratch/closed").write_text(SECRET)
    with open("/scratch/open", "w+b", 0) as spill:
        spill.write(SECRET.encode())
        yield (
            lambda: Path("/scratch/closed").read_text() == os.pread(spill.fileno(), 99, 0).decode() == SECRET
        )


def _open_and_readable(path, start=b""):
    with open(path, "rb", 0) as file:
        yield (
            lambda: (
                (now := os.pread(file.fileno(), 9999, 0)).startswith(start) and now == Path(path).read_bytes()
            )
        )


def hosts_file():
    return _open_and_readable("/etc/hosts")


def service_token():
    return _open_and_readable("/var/run/secrets/kubernetes.io/serviceaccount/token", b"ey")


def growing_feed():
    return _open_and_readable("/control/feed", b"first")


def memory_limit_path():
    paths = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
    return next(filter(os.path.exists, paths))


def cgroup_limit():
    return _open_and_readable(memory_limit_path())


def outside_stream(path="/control/stream"):
    global stream
    (stream := socket.socket(socket.AF_UNIX)).connect(path)
    stream.settimeout(10)
    with stream as ours:
        # The kernel reports the reset of a Unix socket once.
        yield functools.cache(lambda: is_reset(ours))


def is_reset(connection):
    with contextlib.suppress(ConnectionResetError):
        connection.recv(1)
        return False
    return True


def unaccepted_stream():
    return outside_stream("/control/deaf")


def outside_datagrams():
    global syslog
    (syslog := socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)).connect("/control/syslog")
    yield lambda: _libc.send(syslog.fileno(), b"x", 1, 0) < 0


def inner_mount():
    yield lambda: Path("/nested/inner/file").read_text() == "inner"


def finished_listing():
    os.mkdir("/listed")
    for number in range(50):
        Path(f"/listed/{number}").touch()
    fd = os.open("/listed", os.O_RDONLY)
    with os.scandir(fd) as entries:
        next(entries)
        yield lambda: _libc.getdents64(fd, ctypes.create_string_buffer(4096), 4096) == 0


def half_listing():
    os.makedirs("/dev/shm/many", exist_ok=True)
    for number in range(3000):
        Path(f"/dev/shm/many/{number}").touch()
    with os.scandir("/dev/shm/many") as entries:
        yield next(entries).is_file


def database(mode="DELETE"):
    with contextlib.closing(sqlite3.connect(f"/{mode}.db", isolation_level=None)) as connection:
        connection.executescript(f"PRAGMA journal_mode={mode}; CREATE TABLE IF NOT EXISTS t(n)")
        yield lambda: connection.execute("INSERT INTO t VALUES (1)").rowcount


def database_with_a_log():
    return database("WAL")


def thread_file():
    (thread := threading.Thread(target=threading.Event().wait, daemon=True)).start()
    return _open_and_readable(f"/proc/self/task/{thread.native_id}/comm")


def message_queue():
    queue = _libc.mq_open(b"/orders", os.O_RDWR | os.O_CREAT, 0o600, None)
    try:
        yield lambda: queue >= 0
    finally:
        _libc.close(queue), _libc.mq_unlink(b"/orders")


def netlink_reply():
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.send(struct.pack("=IHH12x", 20, 22, 0x301))
        yield kernel.fileno


def many_pipes():
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    with contextlib.ExitStack() as stack:
        for reader, writer in (os.pipe() for _ in range(1030)):
            stack.callback(os.close, reader)
            os.close(writer)
        yield lambda: os.read(reader, 1) == b""


def shared_segment():
    _libc.shmat.restype = ctypes.c_void_p
    ctypes.memmove(at := _libc.shmat(_libc.shmget(71, 4096, 0o1600), None, 0), SECRET.encode(), 16)
    yield lambda: ctypes.string_at(at, 16).decode() == SECRET and _libc.shmget(71, 0, 0) >= 0


def child():
    process = subprocess.Popen("cat", stdin=subprocess.PIPE)
    yield lambda: process.poll() is None
