"""Whole machines under QEMU, for what a node cannot have: a kernel, cgroup v2, NFS and a power cut.

The CPU is emulated, so they work anywhere and are some ten times slower than a node.
"""

import ast
import contextlib
import os
import platform
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Self

from integration.testbed import cache, machine_image
from integration.testbed.cache import TestbedError
from integration.testbed.host import ENVIRONMENT, LOG, Host, checked, nodes
from integration.testbed.node import CACHE, Node
from integration.testbed.waiting import wait_for

SUBNET = "192.0.2"  # set aside for documentation, so no real host has it
ANSWER_TIMEOUT = 300

SET_UP_RACK = f"""
mknod /dev/net/tun c 10 200
ip link add switch type bridge
ip address add {SUBNET}.254/24 dev switch
ip link set switch up
busybox httpd -p {SUBNET}.254:80 -h {CACHE}
python3 -m compileall -q /opt/tardis/lib/python3*/site-packages/tardis || true
cp /src/integration/testbed/guest.py /
"""

START = """
export PATH={path}
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs -o mode=755,size=50% run /run
mkdir /dev/pts /dev/shm
mount -t devpts devpts /dev/pts
mount -t tmpfs -o size=25% shm /dev/shm
ln -s /proc/self/fd /dev/fd
mount --make-rshared /
modprobe --all virtio_console virtio_net overlay
hostname {name}
echo "127.0.0.1 localhost {name}" >/etc/hosts
ip link set lo up
ip address add {address}/24 dev eth0
ip link set eth0 up
exec python3 /guest.py
"""

# Short leases: the server holds a dead client's opens and locks for that long.
SERVE_NFS = """
mkdir -p "$DIRECTORY" /var/lib/nfs/v4recovery
touch /etc/exports /var/lib/nfs/etab
modprobe nfsd
mount -t nfsd nfsd /proc/fs/nfsd
exportfs -o rw,sync,no_root_squash,no_subtree_check,fsid=0 "$CLIENTS:$DIRECTORY"
rpc.mountd --no-nfs-version 3
rpc.nfsd --no-nfs-version 3 --lease-time 10 --grace-time 10 4
"""


class Rack:
    """A node that runs machines, and the private network between them. They end when it closes."""

    address = f"{SUBNET}.254"

    def __init__(self, layers: Sequence[Path] = ()) -> None:
        """`layers` are for the rack's own node."""
        self._layers = layers

    def __enter__(self) -> Self:
        if platform.machine() != "x86_64":
            raise TestbedError("whole machines are built for x86-64 only")
        self._machines: list[Machine] = []
        binds = {machine_image.boot_files(): "/boot"}
        with contextlib.ExitStack() as stack:
            layers = [*self._layers, machine_image.packages_layer()]
            self.node = stack.enter_context(Node("rack", binds, layers=layers, memory_gib=12))
            self.node.sh(SET_UP_RACK)
            stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        for machine in self._machines:
            with contextlib.suppress(OSError, TestbedError):
                machine.log_text()
            machine.power_cut()
        self.node.close()

    def boot(self, name: str, cpu: str = "Nehalem", memory_mib: int = 2048) -> "Machine":
        """Switch a machine on. Its first command waits for it, so several can boot at once."""
        self._machines.append(Machine(self.node, name, len(self._machines) + 1, cpu, memory_mib))
        return self._machines[-1]


class Machine(Host):
    """Has the methods of a `Node`, so `Containerd` and `Job` work on it. Get one from `Rack.boot`."""

    def __init__(self, rack: Node, name: str, number: int, cpu: str, memory_mib: int) -> None:
        self.name, self.address = name, f"{SUBNET}.{number}"
        self._lock = threading.Lock()
        self._booted = False
        self._last_log = ""
        files, port = f"/var/tmp/{number}.tar", f"/run/{number}.sock"
        rack.write("/start.sh", START.format(path=ENVIRONMENT["PATH"], name=name, address=self.address))
        rack.sh(f"""
            tar -cf {files} start.sh guest.py usr/local/bin opt/tardis/bin opt/tardis/lib/*/*/tardis
            ip tuntap add tap{number} mode tap
            ip link set tap{number} master switch up
        """)
        self._qemu = rack.spawn(
            *("nice", "qemu-system-x86_64", "-nodefaults", "-display", "none"),
            *("-accel", "tcg,thread=multi", "-cpu", cpu, "-smp", 2, "-m", memory_mib, "-serial", "stdio"),
            *("-kernel", "/boot/kernel", "-initrd", "/boot/initrd"),
            # QEMU's threads may run stale code while the kernel patches itself at boot. The panic reboots it.
            *("-append", "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check"),
            *("-drive", "file=/boot/disk,format=raw,if=virtio,snapshot=on"),
            *("-drive", f"file={files},format=raw,if=virtio,readonly=on"),
            *("-netdev", f"tap,id=net,ifname=tap{number},script=no,downscript=no"),
            *("-device", f"virtio-net-pci,netdev=net,romfile=,mac=52:54:00:00:00:{number:02x}"),
            *("-chardev", f"socket,id=port,path={port},server=on"),
            *("-device", "virtio-serial-pci", "-device", "virtserialport,chardev=port,nr=1"),
        )
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.settimeout(ANSWER_TIMEOUT)
        wait_for(lambda: self._connect(rack.path(port)), "QEMU to start")
        self._answers = self._socket.makefile()
        self.alive = True
        nodes.append(self)

    def run(
        self,
        *argv: object,
        check: bool = True,
        timeout: float = 300,
        input: str | bytes | None = None,
        env: Mapping[str, str] | None = None,
    ) -> subprocess.CompletedProcess[str]:
        process = self._start(argv, env, input, None)
        try:
            code = process.wait(timeout)
        except TimeoutError:
            code = None
            process.kill()
        streams = self.call("output", process.pid)
        self.call("forget", process.pid)
        return checked(subprocess.CompletedProcess(list(map(str, argv)), code, *streams), check, timeout)

    def spawn(self, *argv: object, log: str | None = None, env: Mapping[str, str] | None = None) -> "Process":
        return self._start(argv, env, None, log)

    def path(self, path: str | PurePosixPath) -> "GuestPath":
        return GuestPath(self, PurePosixPath("/", path))

    @contextlib.contextmanager
    def lend(self, file: Path) -> Iterator[str]:
        """Yield the path of a copy, on the machine, of a file of the testbed's cache."""
        copy, url = f"/run/{file.name}", f"http://{SUBNET}.254/{file.relative_to(cache.DIRECTORY)}"
        self.run("busybox", "wget", "-q", "-O", copy, url)
        yield copy
        self.path(copy).unlink()

    def log_text(self) -> str:
        """After a power cut, the log as it was last read."""
        if self.alive and self._booted and self.path(LOG).is_file():
            self._last_log = self.path(LOG).read_text(errors="replace")
        return self._last_log

    def serve_nfs(self, directory: str) -> None:
        self.sh(SERVE_NFS, env={"DIRECTORY": directory, "CLIENTS": f"{SUBNET}.0/24"})

    def mount_nfs(self, server: "Machine", directory: str) -> None:
        """Mount what `server` serves, with the default options and so with the default caching."""
        self.run("mount", "--mkdir", "-t", "nfs4", f"{server.address}:/", directory)

    def power_cut(self) -> None:
        """Stop between two instructions. What the kernel has not yet written or sent is lost."""
        self._qemu.kill()
        self.alive = False
        self._qemu.wait()
        self._answers.close()
        self._socket.close()

    def call(self, function: str, *args: object):
        """Call a function of guest.py."""
        with self._lock:
            if not self.alive:
                raise TestbedError(f"machine {self.name} is not running")
            if not self._booted:
                self._answer()
                self._booted = True
            self._socket.sendall(f"{(function, args)!a}\n".encode())
            kind, value = self._answer()
        if kind == "ready":
            raise TestbedError(
                f"machine {self.name} has rebooted. Its console:\n{self._qemu.output()[-4000:]}"
            )
        if kind == "error":
            raise OSError(*value)
        return value

    def _answer(self) -> tuple:
        with contextlib.suppress(OSError):
            if line := self._answers.readline():
                return ast.literal_eval(line)
        self.alive = False
        raise TestbedError(
            f"machine {self.name} does not answer. Its console:\n{self._qemu.output()[-4000:]}"
        )

    def _connect(self, port: Path) -> bool:
        if self._qemu.poll() is not None:
            raise TestbedError(f"QEMU exited:\n{self._qemu.output()}")
        return self._socket.connect_ex(str(port)) == 0

    def _start(self, argv, env, input, log) -> "Process":
        variables = {**ENVIRONMENT, **(env or {})}
        return Process(
            self, self.call("start", list(map(str, argv)), variables, os.fsencode(input or ""), log)
        )


class Process:
    """A command that runs in the background on a machine."""

    def __init__(self, machine: Machine, pid: int) -> None:
        self._machine, self.pid = machine, pid

    def poll(self) -> int | None:
        return self._machine.call("wait", self.pid, 0)

    def wait(self, timeout: float = 300) -> int:
        deadline = time.monotonic() + timeout
        while (code := self._machine.call("wait", self.pid, 1)) is None:
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {timeout:g} s for process {self.pid} to end")
        return code

    def kill(self, number: int = signal.SIGKILL) -> None:
        self._machine.call("kill", self.pid, int(number))

    def stop(self, timeout: float = 120) -> int:
        self.kill(signal.SIGTERM)
        return self.wait(timeout)

    def output(self) -> str:
        return "".join(self._machine.call("output", self.pid))


class GuestPath:
    """Stands in for `Path`: a method that touches the disk runs on the machine, and gives paths as text."""

    def __init__(self, machine: Machine, path: PurePosixPath) -> None:
        self._machine, self._path = machine, path

    def __str__(self) -> str:
        return str(self._path)

    def __truediv__(self, name: str) -> "GuestPath":
        return self._wrap(self._path / name)

    def __getattr__(self, name: str):
        if not hasattr(self._path, name):
            return lambda *args, **options: self._on_machine(name, args, options)
        found = getattr(self._path, name)
        return (lambda *args: self._wrap(found(*args))) if callable(found) else self._wrap(found)

    def _on_machine(self, method: str, args: tuple, options: dict):
        plain = [str(arg) if isinstance(arg, GuestPath) else arg for arg in args]
        return self._machine.call("path", str(self), method, plain, options)

    def _wrap(self, value: object):
        return GuestPath(self._machine, value) if isinstance(value, PurePosixPath) else value
