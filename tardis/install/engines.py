"""The engines that Tardis registers with, and whether it has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from tardis.install import containerd, docker, host, podman


@dataclass(frozen=True)
class Editor:
    """Changes a configuration file that is the user's. Each function raises ValueError for a bad one."""

    add: Callable[[Path, str | None], str]
    remove: Callable[[str], str]
    is_default: Callable[[Path], bool]


@dataclass(frozen=True)
class Engine:
    program: str
    usual_file: str
    locate: Callable[[Path], Path | None]
    is_registered: Callable[[str], bool]
    # Without an editor, the file is all ours.
    editor: Editor | None = None


ENGINES = {
    "containerd": Engine(
        "containerd",
        containerd.FILE,
        containerd.locate,
        containerd.is_registered,
        Editor(containerd.add, containerd.remove, containerd.is_default),
    ),
    "docker": Engine(
        "dockerd",
        docker.FILE,
        docker.locate,
        docker.is_registered,
        Editor(docker.add, docker.remove, docker.is_default),
    ),
    "podman": Engine("podman", podman.FILE, podman.locate, podman.is_registered),
}


@dataclass(frozen=True)
class Registration:
    engine: str
    file: Path
    registered: bool


def installed(root: Path) -> list[str]:
    found = [name for name, engine in ENGINES.items() if host.has_program(root, engine.program)]
    return list(dict.fromkeys([*["containerd"] * containerd.is_embedded(root), *found]))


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
