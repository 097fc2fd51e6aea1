"""A container's bind mounts: which the engine provides, which die with it, and which are saved with it."""

from __future__ import annotations

import contextlib
import enum
import json
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tardis.bundle import config, options
from tardis.bundle.config import Bundle
from tardis.errors import StorageError, nearest

# The volume of an image or of `-v /path`, as Docker, Podman, nerdctl and containerd's CRI name it.
_ANONYMOUS = re.compile(r".*/(volumes(/[\w.-]+)?/[0-9a-f]{64}/_data|[0-9a-f]{64}/volumes/[0-9a-f]{64})")
_POD_VOLUME = re.compile(r".*/pods/[^/]+/volumes/kubernetes\.io~([\w-]+)/[^/]+")
_SUB_PATH = re.compile(r"(.*/pods/[^/]+)/volume-subpaths/([^/]+)/[^/]+/\d+")
_POD = re.compile(r"(.*/pods/[^/]+)/(volumes|volume-subpaths)/")
_ENGINES_FILES = "/etc/hosts", "/etc/hostname", "/etc/resolv.conf", "/dev/termination-log"
# Annotations: the volumes that are saved by name, and a work directory that stays behind on its node.
_NAMED, _WORK = "tardis.saved-mounts", "tardis.saved-work-directory"


class Role(enum.Enum):
    # Each container gets content of its own from the engine, as with a token or a ConfigMap.
    PROVIDED = enum.auto()
    ANONYMOUS = enum.auto()
    # The pod's other containers may use it too.
    EMPTY_DIR = enum.auto()
    # It outlives the container.
    LASTING = enum.auto()


_POD_ROLES = {"empty-dir": Role.EMPTY_DIR} | dict.fromkeys(
    ("projected", "configmap", "secret", "downward-api"), Role.PROVIDED
)


class Bind(NamedTuple):
    destination: str
    source: Path
    role: Role
    is_writable: bool
    # TARDIS_SAVE_MOUNTS has it.
    is_named: bool
    is_saved: bool
    options: tuple[str, ...]


def of(bundle: Bundle) -> dict[str, Bind]:
    """By destination. This touches no volume but those that die with the container."""
    wanted, found = _wanted(bundle), {}
    for destination, mount in {config.destination_of(each): each for each in bundle.mounts}.items():
        if config.is_bind(mount) and mount.get("source"):
            source, is_writable = bundle.path / mount["source"], config.is_writable(mount)
            role, is_named = role_of(destination, source), destination in wanted
            if destination == bundle.annotations.get(_WORK):
                role = Role.ANONYMOUS
            is_automatic = role in (Role.ANONYMOUS, Role.EMPTY_DIR) and options.NO_MOUNTS not in wanted
            # /dev/shm is saved with the writable layer.
            can_be_saved = is_writable and destination != "/dev/shm"
            is_saved = can_be_saved and (is_named or (is_automatic and source.is_dir()))
            flags = tuple(mount.get("options") or ())
            found[destination] = Bind(destination, source, role, is_writable, is_named, is_saved, flags)
    return found


def saved(bundle: Bundle) -> list[Bind]:
    return [each for each in of(bundle).values() if each.is_saved]


def is_shared(bind: Bind) -> bool:
    """Whether it is saved although the pod's other containers may keep files of their own in it."""
    is_saved = bind.is_saved or (bind.destination == "/dev/shm" and bind.is_writable)
    return is_saved and bind.role == Role.EMPTY_DIR and not bind.is_named


def pod_directory(source: Path) -> Path | None:
    """The kubelet's, for the pod that has this volume."""
    found = _POD.match(str(source))
    return Path(found[1]) if found else None


def innermost(path: str, destinations: Iterable[str]) -> str | None:
    """The one of `destinations` that `path` is in, or is."""
    return max((each for each in destinations if f"{path}/".startswith(f"{each}/")), key=len, default=None)


def check_named(bundle: Bundle, work_directory: str | None, names: Iterable[str] = ()) -> None:
    """Raise StorageError for one of `names`, or else of TARDIS_SAVE_MOUNTS, that could not be saved."""
    found, mounts = of(bundle), {config.destination_of(each): each for each in bundle.mounts}
    for name in names or _wanted(bundle):
        if name in (options.NO_MOUNTS, work_directory) or mounts.get(name, {}).get("type") == "tmpfs":
            continue
        if not (bind := found.get(name)):
            choices = [*found, *filter(None, [work_directory])]
            meant = innermost(name, choices) or (choices and nearest(name, choices))
            problem = f"is not where a volume is mounted{f'; did you mean {meant}?' if meant else ''}"
        elif not bind.is_writable:
            problem = "is read-only, so a restore could not wind it back"
        elif not bind.source.is_dir():
            problem = "is not a directory"
        else:
            continue
        raise StorageError(f"TARDIS_SAVE_MOUNTS names {name}, which {problem}", reason="bad_variable")


def choose(spec: config.Spec, names: Iterable[str], work_directory: str | None) -> None:
    """Note what is to be saved, since the container's own variables may not say it all."""
    chosen = {_NAMED: json.dumps([*names, *filter(None, [work_directory])]), _WORK: work_directory or ""}
    spec["annotations"] = (spec.get("annotations") or {}) | chosen


def _wanted(bundle: Bundle) -> tuple[str, ...]:
    with contextlib.suppress(KeyError, ValueError, TypeError):
        return tuple(json.loads(bundle.annotations[_NAMED]))
    name = "TARDIS_SAVE_MOUNTS"
    return options.parse({name: bundle.variables.get(name, "")})[0].save_mounts


def role_of(destination: str, source: Path) -> Role:
    if destination in _ENGINES_FILES:
        return Role.PROVIDED
    if found := _POD_VOLUME.fullmatch(str(source)):
        return _POD_ROLES.get(found[1], Role.LASTING)
    if found := _SUB_PATH.fullmatch(str(source)):
        for kind, role in _POD_ROLES.items():
            if os.path.isdir(f"{found[1]}/volumes/kubernetes.io~{kind}/{found[2]}"):
                return role
    return Role.ANONYMOUS if _ANONYMOUS.fullmatch(str(source)) else Role.LASTING
