"""What a check or a repair is told of the checkpoint or the restore that it takes part in."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from tardis.bundle import binds
from tardis.bundle.binds import Bind
from tardis.bundle.config import Bundle
from tardis.linux.descriptors import Descriptor
from tardis.linux.process import Deadline
from tardis.linux.survey import Survey
from tardis.node.context import Node
from tardis.node.record import Record, Trigger
from tardis.runc.argv import Option
from tardis.runc.status import Status

if TYPE_CHECKING:
    from tardis.checkpoint.manifest import GroupMember
    from tardis.layer.listing import Listing
    from tardis.layer.overlay import Overlay


@dataclass(frozen=True)
class Saving:
    record: Record
    bundle: Bundle
    node: Node
    running: Status
    trigger: Trigger
    deadline: Deadline
    # Where CRIU writes, and a directory for other files. Both are on this node.
    images: Path
    scratch: Path
    leaves_running: bool
    # The engine has asked for all TCP connections to be kept.
    keeps_all_tcp: bool
    # How the checkpoint's format takes a tree, unless that is as a file in `images`.
    archiver: Callable[[Overlay | Path, str], Listing] | None = None
    # Of the job's group, and the inodes of the connections to them once those are known.
    members: tuple[GroupMember, ...] = ()
    linked: frozenset[int] = frozenset()

    def archive(self, tree: Overlay | Path, name: str) -> Listing:
        """Save a tree of files. Its listing is then in `images`."""
        from tardis.layer import archive

        return self.archiver(tree, name) if self.archiver else archive.save(tree, self.images, name)

    @property
    def pid(self) -> int:
        return self.running.init.pid

    @functools.cached_property
    def binds(self) -> dict[str, Bind]:
        return binds.of(self.bundle)

    @functools.cached_property
    def survey(self) -> Survey:
        """The processes that CRIU saves. Every step after the freeze has one that was made after it."""
        return Survey(self.pid)

    @functools.cached_property
    def _binds_by_mount(self) -> dict[int, Bind | None]:
        points = {id: str(mount.point) for id, mount in self.survey.mounts.items()}
        return {id: self.binds.get(binds.innermost(point, self.binds) or "") for id, point in points.items()}

    def bind_of(self, descriptor: Descriptor) -> Bind | None:
        """The bind mount that an open file is on, or is below."""
        return self._binds_by_mount.get(descriptor.mount)

    def is_made_anew(self, descriptor: Descriptor) -> bool:
        """Whether a restore makes a copy of it, with a new inode number and a new order of names."""
        if not (mount := self.survey.mounts.get(descriptor.mount)):
            return False
        if (bind := self.binds.get(str(mount.point))) and bind.is_saved:
            return True
        if str(mount.point) == "/dev/shm":
            return True
        return not self.bind_of(descriptor) and mount.type in ("overlay", "tmpfs")


@dataclass(frozen=True)
class Restoring:
    record: Record
    bundle: Bundle
    node: Node
    images: Path
    scratch: Path
    # `during_restore` may add to these: lines for CRIU's configuration, and runc's flags and environment.
    options: list[str] = field(default_factory=list)
    flags: list[Option] = field(default_factory=list)
    variables: dict[str, str] = field(default_factory=dict)
    # And what is to be called in runc's process, before it becomes runc.
    before_exec: list[Callable[[], None]] = field(default_factory=list)
