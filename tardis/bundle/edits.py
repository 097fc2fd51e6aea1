"""The changes that Tardis makes to a spec. They know nothing of files, and each can be repeated."""

from __future__ import annotations

import os
import sys
from pathlib import Path

from tardis.bundle.config import Spec, destination_of
from tardis.criu import steering
from tardis.errors import StorageError
from tardis.runc.status import CRIU_CONFIG

ROOTFS_HOOK, WORKDIR_HOOK = "tardis-hook-rootfs", "tardis-hook-workdir"
_STAGES = "prestart", "poststop"
_INHERITED_CRIU_CONFIG = "tardis.inherited-criu-config"


def hook_path(name: str) -> Path:
    """Where the hook is installed: beside the program that is running."""
    if (beside := Path(sys.argv[0]).resolve().with_name(name)).exists():
        return beside
    import sysconfig

    return Path(sysconfig.get_path("scripts"), name)


def _is_hook(entry: Spec, name: str) -> bool:
    return bool(os.path.basename(entry.get("path", "")) == name)


def register_hook(spec: Spec, name: str, arguments: list[str], timeout: int) -> None:
    """Have `name` run at prestart and poststop, after the hooks that are there."""
    hooks = spec["hooks"] = spec.get("hooks") or {}
    for stage in _STAGES:
        ours = {"path": str(hook_path(name)), "args": [name, stage, *arguments], "timeout": timeout}
        entries = [ours if _is_hook(entry, name) else entry for entry in hooks.get(stage) or []]
        hooks[stage] = entries if ours in entries else [*entries, ours]


def remove_hook(spec: Spec, name: str) -> None:
    hooks = spec.get("hooks") or {}
    for stage in _STAGES:
        if any(_is_hook(entry, name) for entry in hooks.get(stage) or []):
            hooks[stage] = [entry for entry in hooks[stage] if not _is_hook(entry, name)]
            if not hooks[stage]:
                del hooks[stage]
            if not hooks:
                del spec["hooks"]


def added_workdir(spec: Spec) -> dict[str, str]:
    """The source, destination and previous-cwd of the work directory that we added, if we did."""
    for entry in (spec.get("hooks") or {}).get("prestart") or []:
        if _is_hook(entry, WORKDIR_HOOK):
            return dict(word.removeprefix("--").partition("=")[::2] for word in entry.get("args", [])[2:])
    return {}


def add_workdir(spec: Spec, source: Path, destination: str) -> str | None:
    """Bind `source` at `destination` and make that the cwd. Returns the cwd that was set, if any."""
    added = added_workdir(spec)
    if (added.get("source"), added.get("destination")) != (str(source), destination):
        remove_workdir(spec)
        added = {}
    mount = {"destination": destination, "type": "bind", "source": str(source), "options": ["rbind", "rw"]}
    mounts = spec.get("mounts") or []
    for other in mounts:
        if destination_of(other) == destination and other != mount:
            raise StorageError(
                f"{destination} cannot be the work directory: {other.get('source')} is already mounted there",
                hint="Choose another TARDIS_WORKDIR_CONTAINER_PATH, or drop that mount",
                reason="workdir_mounted",
            )
    if mount not in mounts:
        # Mounts are made in order, so ours would hide an earlier one below it.
        below = [n for n, other in enumerate(mounts) if destination_of(other).startswith(destination + "/")]
        mounts.insert(min(below, default=len(mounts)), mount)
    spec["mounts"] = mounts
    process = spec.setdefault("process", {})
    previous: str = added.get("previous-cwd") or process.get("cwd") or "/"
    process["cwd"] = destination
    arguments = [f"--source={source}", f"--destination={destination}", f"--previous-cwd={previous}"]
    register_hook(spec, WORKDIR_HOOK, arguments, timeout=30)
    return None if previous in ("/", destination) else previous


def remove_workdir(spec: Spec) -> None:
    if added := added_workdir(spec):
        ours = added.get("source"), added.get("destination")
        mounts = spec.get("mounts") or []
        spec["mounts"] = [each for each in mounts if (each.get("source"), each.get("destination")) != ours]
        if spec["process"].get("cwd") == added.get("destination"):
            spec["process"]["cwd"] = added.get("previous-cwd", "/")
        remove_hook(spec, WORKDIR_HOOK)


def inherited_criu_config(spec: Spec) -> str:
    """The CRIU configuration that the container would have without us."""
    annotations = spec.get("annotations") or {}
    return str(annotations.get(_INHERITED_CRIU_CONFIG, annotations.get(CRIU_CONFIG, steering.DEFAULT_CONFIG)))


def use_criu_config(spec: Spec, path: Path) -> None:
    ours = {_INHERITED_CRIU_CONFIG: inherited_criu_config(spec), CRIU_CONFIG: str(path)}
    spec["annotations"] = (spec.get("annotations") or {}) | ours
