"""What a node and a whole machine have in common: commands, files, settings and the Tardis log."""

import abc
import json
import os
import shlex
import subprocess
from pathlib import PurePosixPath

import tomlkit

LOG = "/var/log/tardis/tardis.log"
ENVIRONMENT = {
    "PATH": "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": "/root",
    "LANG": "C.UTF-8",
}

nodes: list["Host"] = []
"""Every node and machine of this process that a failing test may have used."""


class CommandError(subprocess.CalledProcessError):
    def __str__(self) -> str:
        return f"`{shlex.join(self.cmd)}` exited {self.returncode}{_transcript(self.stdout, self.stderr)}"


class Host(abc.ABC):
    name: str
    alive: bool

    @abc.abstractmethod
    def run(self, *argv: object, **options) -> subprocess.CompletedProcess[str]: ...

    @abc.abstractmethod
    def path(self, path: str | PurePosixPath): ...

    @abc.abstractmethod
    def log_text(self) -> str: ...

    def sh(self, script: str, **options) -> subprocess.CompletedProcess[str]:
        """Run a bash script that stops at the first failure. Takes the options of `run`."""
        return self.run("bash", "-ec", script, **options)

    def write(self, path: str | PurePosixPath, content: str | bytes, mode: int = 0o644) -> None:
        """Put a file in place in one step, making its directories."""
        target = self.path(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{target.name}.partial")
        partial.write_bytes(os.fsencode(content))
        partial.chmod(mode)
        partial.replace(target)

    def configure(self, **settings: object) -> None:
        """Replace the Tardis settings. A dictionary becomes a table."""
        self.write("/etc/tardis/config.toml", tomlkit.dumps(json.loads(json.dumps(settings, default=str))))

    def log(self, container: str | None = None, event: str | None = None) -> list[dict]:
        """The records of the Tardis log, oldest first."""
        whole_lines = self.log_text().split("\n")[:-1]
        return [
            record
            for record in map(json.loads, whole_lines)
            if container in (None, record.get("container")) and event in (None, record.get("event"))
        ]


def checked(result: subprocess.CompletedProcess[str], check: bool, timeout: float):
    """Return the result, unless the command failed under `check` or has no exit code yet."""
    if result.returncode is None:
        said = _transcript(result.stdout, result.stderr)
        raise TimeoutError(f"`{shlex.join(result.args)}` still ran after {timeout:g} s{said}")
    if check and result.returncode:
        raise CommandError(result.returncode, result.args, result.stdout, result.stderr)
    return result


def _transcript(stdout: str, stderr: str) -> str:
    streams = {"stdout": stdout, "stderr": stderr}
    text = "".join(f"\n--- {name}\n{said[-8000:].rstrip()}" for name, said in streams.items() if said)
    return text.encode(errors="backslashreplace").decode()
