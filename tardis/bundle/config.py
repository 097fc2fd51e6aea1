"""Finding, reading and rewriting a bundle's config.json."""

from __future__ import annotations

import contextlib
import copy
import json
import mmap
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tardis import files
from tardis.errors import ConfigError

Spec = dict[str, Any]
MAX_SIZE = 16 << 20
_USUAL_PLACES = "/run/containerd/io.containerd.runtime.v2.task", "/run/containerd/runc", "/run/runc"
_STRING = rb'"(?:[^"\\]++|\\.)*+"'


@dataclass(frozen=True)
class Bundle:
    path: Path
    spec: Spec

    @property
    def process(self) -> Spec:
        return self.spec.get("process") or {}

    @property
    def linux(self) -> Spec:
        return self.spec.get("linux") or {}

    @property
    def mounts(self) -> list[Spec]:
        return self.spec.get("mounts") or []

    @property
    def annotations(self) -> dict[str, str]:
        return self.spec.get("annotations") or {}

    @property
    def variables(self) -> dict[str, str]:
        """The container's variables. The last of two with one name wins."""
        entries = (entry.partition("=") for entry in self.process.get("env") or [] if isinstance(entry, str))
        return {name.strip(): value for name, _, value in entries}

    @property
    def rootfs(self) -> Path:
        return (self.path / str((self.spec.get("root") or {}).get("path", "rootfs"))).resolve()

    @property
    def namespaces(self) -> dict[str, str]:
        """Each kind of namespace that is not the host's, with its path if the container joins one."""
        return {each["type"]: each.get("path", "") for each in self.linux.get("namespaces") or []}

    @property
    def memory_limit(self) -> int | None:
        resources = self.linux.get("resources") or {}
        unified = (resources.get("unified") or {}).get("memory.max")
        limit = str(unified or (resources.get("memory") or {}).get("limit"))
        return int(limit) or None if limit.isdecimal() else None

    def bind_source(self, destination: str) -> Path | None:
        found = [each for each in self.mounts if destination_of(each) == destination]
        return self.path / found[-1]["source"] if found and is_bind(found[-1]) else None

    def host_user(self) -> tuple[int, int]:
        """The container's uid and gid, as the host sees them."""
        user = self.process.get("user") or {}
        return self.on_host(user.get("uid", 0), user.get("gid", 0))

    def on_host(self, uid: int, gid: int) -> tuple[int, int]:
        ways = "containerID", "hostID"
        return self._mapped(uid, "uidMappings", *ways), self._mapped(gid, "gidMappings", *ways)

    def in_container(self, uid: int, gid: int) -> tuple[int, int]:
        ways = "hostID", "containerID"
        return self._mapped(uid, "uidMappings", *ways), self._mapped(gid, "gidMappings", *ways)

    def _mapped(self, number: int, mappings: str, source: str, target: str) -> int:
        for each in self.linux.get(mappings) or []:
            if 0 <= number - each[source] < each["size"]:
                return int(each[target] + number - each[source])
        return number


def is_bind(mount: Spec) -> bool:
    return mount.get("type") == "bind" or bool({"bind", "rbind"} & set(mount.get("options") or []))


def is_writable(mount: Spec) -> bool:
    modes = [each for each in mount.get("options") or [] if each in ("ro", "rw", "rro", "rrw")]
    return not modes or modes[-1].endswith("w")


def destination_of(mount: Spec) -> str:
    return "/" + "/".join(part for part in mount.get("destination", "").split("/") if part not in ("", "."))


def read(path: Path) -> Bundle:
    try:
        return Bundle(path, files.read_json(path / "config.json", MAX_SIZE))
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise ConfigError(f"{path / 'config.json'} cannot be read: {cause}") from error


def skim(path: Path) -> Bundle:
    """Only the TARDIS_ variables and Kubernetes' annotations, found in a config.json of any size or depth."""
    variables, annotations = list[str](), dict[str, str]()
    with (
        contextlib.suppress(OSError, ValueError),
        files.open_regular(path / "config.json", follow=True) as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as raw,
    ):
        spans = [each.span() for each in re.finditer(rb'"env"\s*:\s*\[(?:[\s,]++|%s)*+' % _STRING, raw)]
        for start, end in spans:
            found = (each[0] for each in re.compile(_STRING).finditer(raw, start, end))
            ours = (each for each in found if each.startswith(b'"TARDIS_'))
            variables += (json.loads(each.decode(errors="replace")) for each in ours)
        pairs = re.findall(rb'"(io\.kubernetes\.[\w.-]+)"\s*:\s*"([\w.-]*)"', raw)
        annotations = {key.decode(): value.decode() for key, value in pairs}
    return Bundle(path, {"process": {"env": variables}, "annotations": annotations})


def find(namespace: str, container_id: str, known: Path | None) -> Bundle:
    """The bundle that runc or Tardis knows the container by, else the first in the engines' usual places."""
    places = [*([known] if known else []), *(Path(each, namespace, container_id) for each in _USUAL_PLACES)]
    for place in places:
        if (place / "config.json").exists():
            return read(place)
    raise ConfigError(f"no config.json was found for the container {namespace}/{container_id}")


def edit(path: Path, change: Callable[[Spec], None], oci_schema: Path | None) -> Bundle:
    """Apply `change` to the bundle's config.json. If that adds a schema error, the file stays as it was."""
    before = read(path).spec
    after = copy.deepcopy(before)
    change(after)
    if after != before:
        from tardis.bundle import schema

        if added := schema.added_errors(before, after, oci_schema):
            raise ConfigError(f"the edit would make {path / 'config.json'} invalid: {'; '.join(added[:3])}")
        text = json.dumps(after, ensure_ascii=False)
        # JSON can spell half a surrogate pair, and UTF-8 cannot.
        files.write_atomic((path / "config.json").resolve(), text.encode(errors="backslashreplace"))
    return Bundle(path, after)
