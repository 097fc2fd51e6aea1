"""A throwaway node: the testbed's Debian in namespaces and cgroups of its own, driven from the host."""

import contextlib
import json
import os
import select
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Self

from integration.testbed import cache, debian, install
from integration.testbed.cache import CHECKOUT, TestbedError
from integration.testbed.host import ENVIRONMENT, LOG, CommandError, Host, checked, nodes
from integration.testbed.waiting import wait_for

__all__ = ["CommandError", "Node", "Process", "wait_for"]

HERE = Path(__file__).parent
CACHE = "/testbed"
HOST_NETWORK = "/proc/self/ns/net"
HOST_NETWORK_FILES = ["/etc/resolv.conf", "/etc/hosts", "/etc/ssl/certs/ca-certificates.crt", "/etc/pip.conf"]
JOIN_CGROUPS = 'while [ "$1" != -- ]; do echo 0 >"$1" || exit; shift; done; shift; exec "$@"'
DEVICES = {
    "null": (1, 3),
    "zero": (1, 5),
    "full": (1, 7),
    "random": (1, 8),
    "urandom": (1, 9),
    "kmsg": (1, 11),
    "tty": (5, 0),
    "fuse": (10, 229),
    "loop-control": (10, 237),
}


class Process:
    """A command that runs in the background on a node."""

    def __init__(self, nsenter: subprocess.Popen, output: IO[bytes]) -> None:
        self._nsenter = nsenter
        self._output = output

    def poll(self) -> int | None:
        return self._nsenter.poll()

    def wait(self, timeout: float = 120) -> int:
        """Return the exit code, or minus the signal that ended it."""
        return self._nsenter.wait(timeout)

    def kill(self, number: int = signal.SIGKILL) -> None:
        """Signal the command itself, not its children."""
        wait_for(lambda: self.poll() is not None or self._children(), "the command to start")
        for pid in self._children():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, number)

    def stop(self, timeout: float = 30) -> int:
        self.kill(signal.SIGTERM)
        return self.wait(timeout)

    def output(self) -> str:
        """What it has printed so far, on stdout and stderr."""
        return _read(self._output)

    def _children(self) -> list[int]:
        pid = self._nsenter.pid
        with contextlib.suppress(OSError):
            if self.poll() is None:
                return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
        return []


class Node(Host):
    """A machine for one test or module, used as a context manager. Closing it leaves nothing behind.

    `binds` maps host paths to where the node sees them. `netns` is a network namespace to join: another
    node's `netns`, or any such path. Without it the node has only loopback. `layers` are directories laid
    over the Debian root, topmost first. All that runs on it shares `memory_gib`, and a limit on processes.
    """

    def __init__(
        self,
        name: str = "a",
        binds: Mapping[str | Path, str | Path] | None = None,
        netns: str | Path | None = None,
        layers: Sequence[Path] = (),
        tardis: bool = True,
        memory_gib: int = 6,
        root: Path | None = None,
    ) -> None:
        self._root = root
        self.name = name
        self.alive = False
        self._binds = {Path(host).resolve(): PurePosixPath(node) for host, node in (binds or {}).items()}
        self._netns = netns
        self._layers = list(layers)
        self._tardis = tardis
        self._memory = memory_gib << 30
        self._keeper: subprocess.Popen | None = None
        self._outputs = contextlib.ExitStack()
        self._background: list[subprocess.Popen] = []
        self._last_log = ""

    def __enter__(self) -> Self:
        layers = [*self._layers, *([venv_layer()] if self._tardis else []), self._root or debian.root()]
        self._scratch = Path(tempfile.mkdtemp(prefix=f"{self.name}-", dir=cache.directory("nodes")))
        try:
            self._prepare_files()
            self._boot(layers)
        except BaseException:
            self.close()
            cache.remove(self._scratch)
            raise
        nodes.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def netns(self) -> str:
        """The node's network namespace, as a path on the host."""
        return f"/proc/{self.pid}/ns/net"

    def run(
        self,
        *argv: object,
        check: bool = True,
        timeout: float = 120,
        input: str | bytes | None = None,
        env: Mapping[str, str] | None = None,
    ) -> subprocess.CompletedProcess[str]:
        """Run a command on the node and wait for it, but not for what it leaves running."""
        command = [str(word) for word in argv]
        with _stream() as stdin, _stream() as stdout, _stream() as stderr:
            stdin.write(os.fsencode(input or ""))
            stdin.seek(0)
            nsenter = self._start(
                command, env, subprocess.DEVNULL if input is None else stdin, stdout, stderr
            )
            try:
                code = _wait(nsenter, timeout)
            finally:
                if nsenter.poll() is None:
                    self._background.append(nsenter)
                    Process(nsenter, stdout).kill()
            result = subprocess.CompletedProcess(command, code, _read(stdout), _read(stderr))
        return checked(result, check, timeout)

    def spawn(self, *argv: object, log: str | None = None, env: Mapping[str, str] | None = None) -> Process:
        """Start a command in the background. Its output is appended to `log`, a path on the node."""
        if log:
            self.path(log).parent.mkdir(parents=True, exist_ok=True)
        output = self._outputs.enter_context(self.path(log).open("a+b") if log else _stream())
        nsenter = self._start([str(word) for word in argv], env, subprocess.DEVNULL, output, output)
        self._background.append(nsenter)
        return Process(nsenter, output)

    def path(self, path: str | PurePosixPath) -> Path:
        """Where the host finds a path of the node. After `kill`, that is what was on its disk.

        Do not `resolve()` it, or open it if it is itself an absolute link: both lead to the host's files.
        """
        path = PurePosixPath("/", path)
        if self.alive:
            root = Path(f"/proc/{self.pid}/root")
            return root / _follow_links(root, path.parent).relative_to("/") / path.name
        for host, node in self._binds.items():
            if path.is_relative_to(node):
                return host / path.relative_to(node)
        on_disk = any(path.is_relative_to(top) for top in ("/var/lib", "/var/log", "/var/tmp", "/tmp"))
        return self._scratch / ("disk" if on_disk else "upper") / path.relative_to("/")

    @contextlib.contextmanager
    def lend(self, file: Path) -> Iterator[str]:
        """Yield the path at which the node can read a file of the testbed's cache."""
        yield f"{CACHE}/{file.relative_to(cache.DIRECTORY)}"

    def log_text(self) -> str:
        if self._keeper is None:
            return self._last_log
        log = self.path(LOG)
        return log.read_text(errors="replace") if log.is_file() else ""

    def kill(self) -> None:
        """End every process at once, as a crash would. The node's files stay readable until `close`."""
        if self.alive:
            self.alive = False
            self._keeper.stdin.write(b"kill\n")
            self._answer()

    def close(self) -> None:
        if self._keeper is None:
            return
        with contextlib.suppress(OSError):
            self._last_log = self.log_text()
        self.alive = False
        keeper, self._keeper = self._keeper, None
        self._outputs.close()
        keeper.stdin.close()
        keeper.wait(300)
        keeper.stdout.close()
        for nsenter in self._background:
            nsenter.poll()

    def _prepare_files(self) -> None:
        upper, dev = self._scratch / "upper", self._scratch / "dev"
        (upper / "etc").mkdir(parents=True)
        (upper / "etc/hosts").write_text(f"127.0.0.1 localhost {self.name}\n::1 localhost\n")
        (upper / "etc/resolv.conf").touch()
        if self._tardis:
            install.add_tardis(venv_layer(), upper)
        dev.mkdir()
        for name, number in DEVICES.items():
            os.mknod(dev / name, stat.S_IFCHR, os.makedev(*number))
            (dev / name).chmod(0o666)
        for minor in range(64):
            os.mknod(dev / f"loop{minor}", stat.S_IFBLK | 0o600, os.makedev(7, minor))
        (dev / "ptmx").symlink_to("pts/ptmx")
        (dev / "fd").symlink_to("/proc/self/fd")
        for number, name in enumerate(["stdin", "stdout", "stderr"]):
            (dev / name).symlink_to(f"/proc/self/fd/{number}")

    def _boot(self, layers: list[Path]) -> None:
        command = ["nsenter", f"--net={self._netns}", "unshare"] if self._netns else ["unshare", "--net"]
        command += ["--mount", "--pid", "--ipc", "--uts", "--cgroup", "--fork", "--kill-child"]
        command += ["bash", HERE / "boot.sh", self._scratch, ":".join(map(str, layers)), self.name]
        command += ["ro", CHECKOUT, "/src"]
        for kind in ("image", "layer"):
            command += ["ro", cache.directory(kind), f"{CACHE}/{kind}"]
        for host, node in self._binds.items():
            command += ["rw", host, node]
        errors = self._outputs.enter_context(_stream())
        self._keeper = subprocess.Popen(
            [sys.executable, "-IS", HERE / "keeper.py", self._scratch, str(self._memory), *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=errors,
            bufsize=0,
            env=ENVIRONMENT,
            pass_fds=cache.locks(),
            start_new_session=True,
            umask=0o022,
        )
        if not (answer := self._answer()):
            raise TestbedError(f"node {self.name} did not start:\n{_read(errors)}")
        started = json.loads(answer)
        self.pid, self.cgroups, self.alive = started["pid"], started["cgroups"], True

    def _answer(self) -> bytes:
        ready, _, _ = select.select([self._keeper.stdout], [], [], 120)
        return self._keeper.stdout.readline() if ready else b""

    def _start(
        self, argv: list[str], env: Mapping[str, str] | None, stdin, stdout, stderr
    ) -> subprocess.Popen:
        if not self.alive:
            raise TestbedError(f"node {self.name} is not running")
        enter = ["nsenter", f"--target={self.pid}", "--mount", "--pid", "--net", "--ipc", "--uts", "--cgroup"]
        variables = [f"{name}={value}" for name, value in {**ENVIRONMENT, **(env or {})}.items()]
        # A test run that was started with `&` or nohup ignores signals, and would hand that down.
        join = ["env", "--default-signal", "sh", "-c", JOIN_CGROUPS, "sh", *self.cgroups, "--"]
        return subprocess.Popen(
            [*join, *enter, "env", "-i", *variables, *argv],
            stdin=stdin,
            stdout=stdout,
            stderr=stderr,
            env=ENVIRONMENT,
            start_new_session=True,
            umask=0o022,
        )


def venv_layer() -> Path:
    """The layer that holds /opt/tardis, without Tardis itself."""

    def build(layer: Path) -> None:
        venv = layer / install.VENV.relative_to("/")
        venv.mkdir(parents=True)
        with builder({venv: install.VENV}) as node:
            install.build_venv(node.run)

    return cache.cached("venv", (debian.root(), install.runtime_requirements(), install.TEST_TOOLS), build)


@contextlib.contextmanager
def builder(binds: Mapping[str | Path, str | Path]):
    """A node on the host's network, for downloading packages. No engine or test ever runs on one."""
    with Node("builder", binds, netns=HOST_NETWORK, tardis=False) as node:
        for file in filter(os.path.exists, HOST_NETWORK_FILES):
            shutil.copyfile(file, node.path(file))
        yield node


def _follow_links(root: Path, path: PurePosixPath, depth: int = 0) -> PurePosixPath:
    """Resolve `path` as if `root` were /. The kernel would take a link such as /var/run to the host."""
    resolved = PurePosixPath("/")
    for part in path.parts[1:]:
        link = root / resolved.relative_to("/") / part
        if part == "..":
            resolved = resolved.parent
        elif depth < 40 and link.is_symlink():
            resolved = _follow_links(root, resolved / link.readlink(), depth + 1)
        else:
            resolved /= part
    return resolved


def _wait(process: subprocess.Popen, timeout: float) -> int | None:
    """Like `Popen.wait`, whose polling would add up to 50 ms to every timing."""
    pidfd = os.pidfd_open(process.pid)
    try:
        poller = select.poll()
        poller.register(pidfd, select.POLLIN)
        return process.wait() if poller.poll(timeout * 1000) else None
    finally:
        os.close(pidfd)


def _stream() -> IO[bytes]:
    """A file, where a pipe would stay open for as long as any daemon that inherited it."""
    return tempfile.TemporaryFile("a+b", buffering=0)


def _read(file: IO[bytes]) -> str:
    return os.pread(file.fileno(), os.fstat(file.fileno()).st_size, 0).decode(errors="surrogateescape")
