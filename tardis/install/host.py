"""The node's files and programs. `root` is / everywhere but in tests."""

from __future__ import annotations

import itertools
import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from tardis import files
from tardis.errors import TardisError

ROOT = Path("/")
RUNTIME = "tardis"
WRAPPER = "/usr/local/bin/tardis-runc"
_PROGRAM_DIRECTORIES = ["usr/local/sbin", "usr/local/bin", "usr/sbin", "usr/bin", "sbin", "bin"]


class InstallError(TardisError):
    reason = "install_failed"


@dataclass(frozen=True)
class Link:
    target: str


# What is at a path: a file's text, a symbolic link, or nothing.
Content = str | Link | None


def scripts_directory() -> Path:
    """Where this installation's commands are. pipx reaches them through links."""
    for directory in (Path(sys.argv[0]).resolve().parent, Path(sysconfig.get_path("scripts"))):
        if (directory / "tardis-runc").is_file() and (directory / "tardis-runc-python").is_file():
            return directory
    hint = "Install the tardis-runc package again"
    raise InstallError(f"tardis-runc is not beside {sys.argv[0]}", hint=hint)


def run(command: Sequence[str | Path], timeout: float) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=timeout
    )


def version_of(root: Path, name: str) -> str:
    """What the program says of its version, if anything."""
    try:
        return run([find_program(root, name) or os.devnull, "--version"], 30).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


def find_program(root: Path, name: str) -> str | None:
    directories = os.pathsep.join(str(root / directory) for directory in _PROGRAM_DIRECTORIES)
    return shutil.which(name, path=directories) or (shutil.which(name) if root == ROOT else None)


def command_lines(root: Path, program: str) -> Iterator[list[str]]:
    """The arguments of each running process of that name, but for those inside containers."""
    for process in (root / "proc").glob("[0-9]*"):
        try:
            name, *arguments = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
            if os.path.basename(name) != program or not (process / "root").samefile(root):
                continue
        except OSError:
            continue
        yield arguments


def option_values(root: Path, program: str, *options: str) -> Iterator[str]:
    """What the running processes of that name were given for an option."""
    for arguments in command_lines(root, program):
        words = [word for argument in arguments for word in argument.split("=", 1)]
        yield from (value for option, value in itertools.pairwise(words) if option in options)


def read(path: Path) -> Content:
    return Link(os.readlink(path)) if path.is_symlink() else read_text(path)


def read_text(path: Path) -> str | None:
    try:
        with files.open_regular(path, follow=True) as file:
            return file.read().decode(errors="surrogateescape")
    except FileNotFoundError:
        return None


def write(path: Path, content: Content) -> None:
    """Change `path` in one step. A file keeps its owner and mode."""
    if content is None:
        path.unlink(missing_ok=True)
    elif isinstance(content, Link):
        temporary = path.with_name(f".tmp-{os.urandom(8).hex()}")
        temporary.symlink_to(content.target)
        temporary.replace(path)
    else:
        files.write_atomic(path, content.encode(errors="surrogateescape"), mode=0o644)


def check_utf8(text: str) -> None:
    if "\0" in text:
        raise ValueError("it is UTF-16 or binary; save it as UTF-8")


def is_wrapper(program: object) -> bool:
    return os.path.basename(str(program)) == os.path.basename(WRAPPER)


def check_is_ours(program: object) -> None:
    """Refuse to take over a runtime of our name that runs something else."""
    if not is_wrapper(program):
        raise ValueError(f"it has a runtime called {RUNTIME} that does not run tardis-runc; rename that one")
