"""What a resource is told of the checkpoint or the restore that it takes part in."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from tardis.bundle import binds
from tardis.bundle.binds import Bind
from tardis.bundle.config import Bundle
from tardis.carry import descriptors, processes
from tardis.carry.descriptors import Descriptor
from tardis.linux import mounts
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.node.record import Record, Trigger
from tardis.runc.argv import Option
from tardis.runc.status import Status

if TYPE_CHECKING:
    from tardis.layer.listing import Listing
    from tardis.layer.overlay import Overlay


@dataclass(frozen=True)
class Saving:
    record: Record
    bundle: Bundle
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

    def archive(self, tree: Overlay | Path, name: str) -> Listing:
        """Save one of a resource's `trees`. Its listing is then in `images`."""
        from tardis.layer import archive

        return self.archiver(tree, name) if self.archiver else archive.save(tree, self.images, name)

    @property
    def pid(self) -> int:
        return self.running.init.pid

    @functools.cached_property
    def binds(self) -> dict[str, Bind]:
        return binds.of(self.bundle)

    @functools.cached_property
    def mounts(self) -> dict[int, mounts.Mount]:
        """The container's, by id."""
        return {each.id: each for each in mounts.table(self.pid)}

    @functools.cached_property
    def descriptors(self) -> list[Descriptor]:
        """Of all the job's processes. They are read once, so ask only while the job is frozen."""
        return descriptors.of(processes.tree(self.running))

    def bind_of(self, descriptor: Descriptor) -> Bind | None:
        """The bind mount that an open file is on, or is below."""
        mount = self.mounts.get(descriptor.mount)
        return self.binds.get(binds.innermost(str(mount.point), self.binds) or "") if mount else None

    def is_made_anew(self, descriptor: Descriptor) -> bool:
        """Whether a restore makes a copy of it, with a new inode number and a new order of names."""
        if not (mount := self.mounts.get(descriptor.mount)):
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
