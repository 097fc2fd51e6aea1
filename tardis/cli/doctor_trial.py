"""The trial of `tardis doctor`: the node's own shell, checkpointed and restored through tardis-runc.

It has settings, a store, a log and an agent of its own, all on a tmpfs in a private mount namespace.
"""

from __future__ import annotations

import contextlib
import functools
import json
import os
import select
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import tomlkit

from tardis import files
from tardis.bundle.config import Spec
from tardis.errors import TardisError
from tardis.install import host
from tardis.lifecycle import agent_link
from tardis.linux import libc, process
from tardis.node.context import Node
from tardis.runc import binary
from tardis.runc.call import Runc

_TIMEOUT = 60
# Where /bin/sh and its libraries may be.
_SYSTEM = "bin", "lib", "lib64", "nix", "usr"
# It ends when its standard input does, so it cannot outlive a doctor that is killed.
_SHELL = 'while read -r line; do eval "$line"; done'
_REINSTALL = "Install the tardis-runc package again"


def run(node: Node) -> None:
    """Raises TardisError, whose hint is empty if CRIU is the likely cause."""
    with begun(node) as trial:
        token = os.urandom(8).hex()
        trial.write_bundle(["/bin/sh", "-c", _SHELL])
        trial.mount_new_layer("first")
        first = trial.start()
        if trial.ask(first, f"token={token}; echo {token[::-1]} >/file; echo set") != "set":
            hint = "Check that plain runc can run a container on this node"
            raise trial.failure("a container could not be started", hint)
        trial.checkpoint(first)
        trial.mount_new_layer("second")
        answer = trial.ask(trial.start(), 'read -r file </file; echo "$token $file"')
        if answer != f"{token} {token[::-1]}":
            raise trial.failure("a process was checkpointed, but did not come back")


@contextlib.contextmanager
def begun(node: Node) -> Iterator[Trial]:
    with _private_directory() as directory, contextlib.ExitStack() as stack:
        yield Trial(directory, node, stack)


class Trial:
    def __init__(self, directory: Path, node: Node, stack: contextlib.ExitStack) -> None:
        self.directory, self.stack = directory, stack
        self.id = f"tardis-doctor-{os.urandom(4).hex()}"
        self.runc = Runc(binary.find(node.runc), ("--root", str(directory / "runc")))
        self.wrapper = [str(host.scripts_directory() / "tardis-runc"), *self.runc.options]
        self.errors = stack.enter_context((directory / "errors").open("ab"))
        own = {key: directory / key for key in ("checkpoint_dir", "work_dir", "state_dir", "log_file")}
        values = {**own, "runc": self.runc.path, "oci_schema": node.oci_schema, "metrics_address": "off"}
        values |= {"criu": node.criu}
        values |= {"compression": node.compression, "checkpoint_timeout": f"{_TIMEOUT // 2}s"}
        (directory / "config.toml").write_text(tomlkit.dumps({k: str(v) for k, v in values.items() if v}))
        self.environment = {"PATH": binary.search_path(), "TARDIS_CONFIG": str(directory / "config.toml")}
        self.state_dir = own["state_dir"]
        self._start_agent(replace(node, state_dir=own["state_dir"]))

    def mount_new_layer(self, name: str) -> None:
        rootfs, layer = self.directory / "rootfs", self.directory / name
        if rootfs.is_mount():
            libc.detach_mount(rootfs)
        for part in rootfs, layer / "upper", layer / "work":
            part.mkdir(parents=True, exist_ok=True)
        options = f"lowerdir={self.directory}/image,upperdir={layer}/upper,workdir={layer}/work"
        _mount("overlay", rootfs, options, hint="Load the kernel's overlay module: `modprobe overlay`")

    def start(self) -> subprocess.Popen[bytes]:
        """`run` in the foreground. The second one restores, or fails."""
        runc = self._spawn(*self.wrapper, "run", "--bundle", str(self.directory), self.id)
        self.stack.callback(self._end, runc)
        return runc

    def ask(self, runc: subprocess.Popen[bytes], command: str) -> str:
        """The line that the shell answers with, or nothing if it is gone or takes too long."""
        assert runc.stdin and runc.stdout
        with contextlib.suppress(BrokenPipeError):
            runc.stdin.write(command.encode() + b"\n")
        if not select.select([runc.stdout], [], [], _TIMEOUT)[0]:
            return ""
        return runc.stdout.read(4096).decode(errors="replace").strip()

    def checkpoint(self, runc: subprocess.Popen[bytes]) -> None:
        call = self._spawn(*self.wrapper, "checkpoint", self.id)
        self.stack.callback(_reap, call)
        if not _ends(call) or call.returncode or not _ends(runc):
            raise self.failure("a process could not be checkpointed")

    def failure(self, what: str, hint: str = "") -> TardisError:
        """With the first cause that Tardis logged, else with runc's last words."""
        lines = _lines(self.directory / "log_file")
        logged = [line["message"] for line in map(json.loads, lines) if line["level"] == "ERROR"]
        causes = [message.partition(": ")[2] or message for message in logged]
        causes += _lines(self.directory / "errors")[-1:]
        return TardisError(f"{what}: {causes[0] if causes else 'it gave no answer'}", hint=hint)

    def write_bundle(
        self, command: list[str], more: Mapping[str, Path] | None = None, devices: Iterable[Path] = ()
    ) -> None:
        """The container has the node's programs, `more` directories by where it sees them, and devices."""
        (image := self.directory / "image").mkdir(exist_ok=True)
        system = [Path("/", name) for name in _SYSTEM]
        for link in filter(Path.is_symlink, system):
            (image / link.name).unlink(missing_ok=True)
            (image / link.name).symlink_to(link.readlink())
        directories = {str(each): each for each in system if each.is_dir() and not each.is_symlink()}
        spec = _spec(command, directories | dict(more or {}), devices)
        files.write_json(self.directory / "config.json", spec, durable=False)

    def _start_agent(self, node: Node) -> None:
        """The wrapper would start one that stays."""
        agent = self._spawn(sys.executable, "-P", "-m", "tardis.agent", dies_with_us=True)
        self.stack.callback(_reap, agent)
        process.wait_until(lambda: agent_link.ask(node, "ping") or agent.poll() is not None, _TIMEOUT)
        if not agent_link.ask(node, "ping"):
            raise self.failure("an agent could not be started", _REINSTALL)

    def _spawn(self, *argv: str, dies_with_us: bool = False) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            argv,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.errors,
            cwd="/",
            env=self.environment,
            start_new_session=True,
            preexec_fn=functools.partial(libc.die_with, os.getpid()) if dies_with_us else None,
        )

    def _end(self, runc: subprocess.Popen[bytes]) -> None:
        assert runc.stdin
        runc.stdin.close()
        _ends(runc, 5)
        _reap(runc)
        with contextlib.suppress(TardisError):
            self.runc.run("delete", "--force", self.id)


def _spec(command: list[str], directories: dict[str, Path], devices: Iterable[Path]) -> Spec:
    binds = (
        {"destination": at, "source": str(it), "options": ["bind", "ro"]} for at, it in directories.items()
    )
    numbers = {
        str(path): {"type": "c", "major": os.major(number), "minor": os.minor(number)}
        for path in devices
        for number in [path.stat().st_rdev]
    }
    return {
        "ociVersion": "1.0.2",
        "root": {"path": "rootfs"},
        "process": {
            "user": {"uid": 0, "gid": 0},
            "args": command,
            "env": ["TARDIS_ENABLE=1", "TARDIS_RESTORE=required"],
            "cwd": "/",
            "noNewPrivileges": True,
        },
        "mounts": [
            {"destination": "/proc", "type": "proc", "source": "proc"},
            {"destination": "/dev", "type": "tmpfs", "source": "tmpfs"},
            *binds,
        ],
        "linux": {
            "namespaces": [{"type": kind} for kind in ("pid", "network", "ipc", "uts", "mount")],
            "devices": [{"path": path, **number} for path, number in numbers.items()],
            "resources": {"devices": [{"allow": True, "access": "rw", **each} for each in numbers.values()]},
        },
    }


@contextlib.contextmanager
def _private_directory() -> Iterator[Path]:
    """This process stays in the new mount namespace, which has all the mounts of the old one."""
    hint = "Run it on the node itself, as a root that has CAP_SYS_ADMIN"
    try:
        libc.unshare_mounts()
    except OSError as error:
        raise TardisError(f"no mount namespace can be made: {error.strerror}", hint=hint) from None
    with contextlib.ExitStack() as stack:
        directory = Path(tempfile.mkdtemp(prefix="tardis-doctor-", dir="/run"))
        stack.callback(directory.rmdir)
        _mount("tmpfs", directory, "mode=700", hint)
        stack.callback(libc.detach_mount, directory)
        yield directory


def _mount(kind: str, point: Path, options: str, hint: str) -> None:
    try:
        libc.mount(kind, point, options=options)
    except OSError as error:
        raise TardisError(f"no {kind} can be mounted: {error.strerror}", hint=hint) from None


def _ends(child: subprocess.Popen[bytes], timeout: float = _TIMEOUT) -> bool:
    return process.wait_until(lambda: child.poll() is not None, timeout)


def _reap(child: subprocess.Popen[bytes]) -> None:
    if child.poll() is None:
        for pid in [*process.descendants(child.pid), child.pid]:
            process.Process.of(pid).kill()
        _ends(child, 5)


def _lines(path: Path) -> list[str]:
    return path.read_text(errors="replace").split("\n")[:-1] if path.exists() else []
