"""The engines that Tardis registers with, whether it has, and which of their containers use it."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from tardis.install import containerd, docker, host, podman

# containerd's shim notes the program that it runs in each bundle. Docker may have a containerd of its own.
_TASKS = ["run/containerd", "run/docker/containerd/daemon"]


class Editor(Protocol):
    """A module that changes a configuration file of the user's. Each call raises ValueError for a bad one."""

    def add(self, root: Path, text: str | None) -> str: ...
    def remove(self, text: str) -> str: ...
    def is_default(self, root: Path) -> bool: ...


@dataclass(frozen=True)
class Engine:
    program: str
    usual_file: str
    locate: Callable[[Path], Path | None]
    is_registered: Callable[[str], bool]


ENGINES = {
    "containerd": Engine("containerd", containerd.FILE, containerd.locate, containerd.is_registered),
    "docker": Engine("dockerd", docker.FILE, docker.locate, docker.is_registered),
    "podman": Engine("podman", podman.FILE, podman.locate, podman.is_registered),
}
# The file of any other engine is all ours.
EDITORS: dict[str, Editor] = {"containerd": containerd, "docker": docker}


@dataclass(frozen=True)
class Registration:
    engine: str
    file: Path
    registered: bool


def installed(root: Path) -> list[str]:
    found = [name for name, engine in ENGINES.items() if host.find_program(root, engine.program)]
    return list(dict.fromkeys(["containerd", *found])) if containerd.generated_files(root) else found


def registrations(root: Path = host.ROOT) -> list[Registration]:
    """One for each installed engine that needs the runtime. A file that cannot be read has not got it."""
    found = []
    for name in installed(root):
        engine = ENGINES[name]
        try:
            if file := engine.locate(root):
                found.append(Registration(name, file, engine.is_registered(host.read_text(file) or "")))
        except (OSError, ValueError):
            found.append(Registration(name, root / engine.usual_file, False))
    return found


def containers_on_wrapper(root: Path) -> list[str]:
    """Containers whose engine will call the wrapper again, to stop or delete them."""
    found = set()
    for state in _TASKS:
        for file in (root / state).glob("io.containerd.runtime.v2.task/*/*/runtime"):
            with contextlib.suppress(OSError):
                if host.is_wrapper((host.read_text(file) or "").strip()):
                    found.add(f"{file.parent.parent.name}/{file.parent.name}")
    for arguments in host.command_lines(root, "conmon"):
        values = dict(itertools.pairwise(arguments))
        if host.is_wrapper(values.get("-r", "").strip()):
            found.add(f"podman/{values.get('-n') or values.get('-c')}")
    return sorted(found)
