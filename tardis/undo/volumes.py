"""Which of a container's volumes are watched: those that it can write to, and that are not saved with it."""

from __future__ import annotations

import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tardis.bundle import binds
from tardis.bundle.binds import Bind, Role
from tardis.bundle.config import Bundle
from tardis.linux import mounts
from tardis.records import stored
from tardis.undo.paths import below

# What is on these is the kernel's or the engine's, and no job's result.
_NOT_STORAGE = (
    "autofs binfmt_misc bpf cgroup cgroup2 configfs debugfs devpts devtmpfs efivarfs erofs fuse.lxcfs "
    "fusectl hugetlbfs mqueue nsfs proc pstore rpc_pipefs securityfs selinuxfs squashfs sysfs tracefs"
)


@stored("job destination root views excluded is_file user")
class Watched(NamedTuple):
    job: str
    # Where the container has it. This is the same on every node.
    destination: str
    # On this node. For a single file that is mounted, its directory.
    root: Path
    # For each of the container's mounts of it, the path in `root` that the mount shows.
    views: dict[str, str]
    # Paths in `root` whose changes are left alone.
    excluded: tuple[str, ...]
    is_file: bool
    # The job's uid and gids.
    user: tuple[int, ...]

    @property
    def key(self) -> str:
        """Names it on this node."""
        return f"{digest(self.job)}-{digest(self.destination, str(self.root))}"

    def shown_as(self, path: str) -> str:
        """A path in `root`, as the job knows it."""
        return self.destination if self.is_file or not path else f"{self.destination}/{path}"


@stored("is_recorded own problem")
class Marked(NamedTuple):
    """What a checkpoint says of a watched volume."""

    # False if the job had never changed anything there.
    is_recorded: bool = False
    # Some of the files that it had written.
    own: tuple[str, ...] = ()
    # Why the volume had no watcher.
    problem: str = ""


def digest(*parts: str) -> str:
    raw = "\0".join(parts).encode(errors="surrogateescape")
    return f"{zlib.crc32(raw):08x}{zlib.crc32(raw[::-1]):08x}"


class _View(NamedTuple):
    source: Path
    destination: str
    mount: int


def candidates(bundle: Bundle, repeatable: Sequence[str]) -> list[Bind]:
    """This touches no volume that could stall."""
    return [
        bind
        for bind in binds.of(bundle).values()
        if bind.is_writable
        and bind.role == Role.LASTING
        and not bind.is_saved
        and not binds.innermost(bind.destination, [*repeatable, "/dev"])
    ]


def watched(bundle: Bundle, repeatable: Sequence[str], job: str) -> list[Watched]:
    """Two mounts that show the same files are one volume."""
    found: dict[_View, dict[str, str]] = {}
    for view in sorted(_views(bundle, repeatable)):
        top = next((t for t in found if t.mount == view.mount and view.source.is_relative_to(t.source)), view)
        found.setdefault(top, {})[view.destination] = below(str(view.source), str(top.source)) or ""
    saved = [each.source.resolve() for each in binds.saved(bundle)]
    volumes = []
    for top, views in found.items():
        is_file, root = not top.source.is_dir(), top.source
        if is_file:
            root, views = root.parent, dict.fromkeys(views, root.name)
        shown = {at: root / inside for at, inside in views.items()}
        left_out = [
            source / rest for at, source in shown.items() for p in repeatable if (rest := below(p, at))
        ]
        excluded = [str(each.relative_to(root)) for each in (*left_out, *saved) if root in each.parents]
        user = (*bundle.host_user(), *((bundle.process.get("user") or {}).get("additionalGids") or ()))
        volumes.append(Watched(job, top.destination, root, views, tuple(excluded), is_file, user))
    return volumes


def _views(bundle: Bundle, repeatable: Sequence[str]) -> list[_View]:
    found, table, declared = [], mounts.table(), binds.of(bundle)
    for bind in candidates(bundle, repeatable):
        source = bind.source.resolve()
        places = {source: bind.destination}
        if "rbind" in bind.options:
            inner = (each for each in table if source in each.point.parents and each.type != "overlay")
            places |= {m.point: f"{bind.destination}/{m.point.relative_to(source)}" for m in inner}
        for path, destination in places.items():
            is_hidden = binds.innermost(destination, [*declared, *repeatable]) != bind.destination
            if is_hidden or not (path.is_dir() or path.is_file()) or os.statvfs(path).f_flag & os.ST_RDONLY:
                continue
            if (mount := mounts.holding(path)).type not in _NOT_STORAGE.split():
                found.append(_View(path, destination, mount.id))
    return found
