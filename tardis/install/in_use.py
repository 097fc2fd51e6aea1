"""Containers whose engine will call the wrapper again, to stop or delete them."""

from __future__ import annotations

import contextlib
import itertools
import os
from pathlib import Path

from tardis.install import host

# containerd's shim notes the program that it runs in each bundle. Docker may have a containerd of its own.
_TASKS = ["run/containerd", "run/docker/containerd/daemon"]


def containers(root: Path) -> list[str]:
    found = set()
    for state in _TASKS:
        for file in (root / state).glob("io.containerd.runtime.v2.task/*/*/runtime"):
            with contextlib.suppress(OSError):
                if _is_wrapper(host.read_text(file) or ""):
                    found.add(f"{file.parent.parent.name}/{file.parent.name}")
    for arguments in host.command_lines(root, "conmon"):
        values = dict(itertools.pairwise(arguments))
        if _is_wrapper(values.get("-r", "")):
            found.add(f"podman/{values.get('-n') or values.get('-c')}")
    return sorted(found)


def _is_wrapper(program: str) -> bool:
    return os.path.basename(program.strip()) == os.path.basename(host.WRAPPER)
