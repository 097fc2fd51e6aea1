"""Giving a container the library that hides the CPU's features from code that asks the CPU itself.

Its source is deploy/package/cpuid_trap.c. It goes into the container's layer, so that a checkpoint has it.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tardis.bundle import cpu

DIRECTORY = "lib/tardis"
_VARIABLES = "LD_AUDIT", "LD_PRELOAD"
_INSIDE = re.compile(r"/\.tardis-x86-64-v\d\.so:?")


def inside(level: str) -> str:
    return f"/.tardis-{level}.so"


def is_possible() -> bool:
    return "cpuid_fault" in cpu.flags()[1]


def library(level: str) -> Path | None:
    """Only Tardis's package has it."""
    found = Path(sys.prefix, DIRECTORY, f"{level}.so")
    return found if found.exists() and is_possible() else None


def copy(source: Path, level: str, rootfs: Path) -> None:
    (target := rootfs / inside(level)[1:]).unlink(missing_ok=True)
    with target.open("xb") as file:
        file.write(source.read_bytes())
        os.fchmod(file.fileno(), 0o555)


def load(spec: dict[str, Any], level: str) -> None:
    """Have the container's programs load it, before any library of their owner's. This can be repeated."""
    entries = spec["process"]["env"]
    own = as_given(dict(each.partition("=")[::2] for each in entries))
    kept = [each for each in entries if each.partition("=")[0] not in _VARIABLES]
    ours = (f"{name}={inside(level)}{':' * (name in own)}{own.get(name, '')}" for name in _VARIABLES)
    spec["process"]["env"] = [*kept, *ours]


def as_given(variables: Mapping[str, str]) -> dict[str, str]:
    """A container's variables as they were before `load`."""
    found = dict(variables)
    for name in _VARIABLES:
        if ours := _INSIDE.match(found.get(name, "")):
            found[name] = found[name][ours.end() :]
            if not ours[0].endswith(":"):
                del found[name]
    return found
