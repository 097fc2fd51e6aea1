"""What `tardis doctor` has found of this node's GPUs. A node saves GPU jobs only after it has passed."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import NamedTuple

from tardis import files, records
from tardis.gpu.inventory import Hardware
from tardis.records import stored

_VERSION = 1


@stored("driver models module problem")
class Proof(NamedTuple):
    driver: str
    models: tuple[str, ...]
    # `module()` at the time.
    module: str
    # Empty if the trial has passed.
    problem: str = ""

    @classmethod
    def of(cls, found: Hardware, problem: str = "") -> Proof:
        return cls(found.driver, tuple(sorted({each.model for each in found.gpus})), module(), problem)


def module() -> str:
    """Changes with the kernel's module, and takes no library to read."""
    with contextlib.suppress(OSError):
        return Path("/proc/driver/nvidia/version").read_text()
    return ""


def read(state_dir: Path) -> Proof | None:
    with contextlib.suppress(OSError, ValueError):
        if (value := files.read_json(_path(state_dir))).get("version") == _VERSION:
            return records.load(Proof, value)
    return None


def write(state_dir: Path, proof: Proof) -> None:
    files.make_private_directory(state_dir)
    files.write_json(_path(state_dir), {"version": _VERSION, **records.dump(proof)})


def doubt(state_dir: Path, found: Hardware) -> str:
    """Why this node, with those GPUs and that driver, is not to save GPU jobs. Empty if it is."""
    proof, now = read(state_dir), Proof.of(found)
    if not proof:
        return "`tardis doctor` has not tried this node's GPUs"
    if proof.driver != now.driver:
        return f"`tardis doctor` tried the driver {proof.driver}, and this node now has {now.driver}"
    if new := sorted({*now.models} - {*proof.models}):
        return f"`tardis doctor` has not tried this node's {new[0]}"
    return proof.problem and f"this node has failed the trial of `tardis doctor`: {proof.problem}"


def _path(state_dir: Path) -> Path:
    return state_dir / "gpu-proof.json"
