"""Stamps, which prove that a file is as it was without reading it.

Every change to a file moves its ctime, with three exceptions. One within the same tick of the clock leaves
it. So does a write through a mapping to a page that is dirty already. And tmpfs and most network file
systems may never note a write through a mapping. So a file gets a stamp only on a file system that is known
to be sound, once its ctime is past, and while nobody has it open or mapped for writing.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import signal
import stat
import time
from collections.abc import Iterator
from pathlib import Path

import xxhash

from tardis.layer import leases, views
from tardis.layer.overlay import Overlay
from tardis.layer.tree import Tree, by_descriptor
from tardis.linux import mounts, process
from tardis.linux.descriptors import owned

_SOUND = "ext2", "ext3", "ext4", "xfs", "btrfs"
# In nanoseconds. A file system with small inodes counts whole seconds.
_TICK, _SECOND = 20_000_000, 10**9


class Stamps:
    def __init__(self, merged: Tree, real: Tree | None) -> None:
        self._merged, self._real, self._boot = merged, real, process.boot_id().encode()
        self.are_possible = real is not None

    def take(self, path: bytes) -> tuple[int, tuple[int, int] | None]:
        """The file's stamp, or 0, and its inode if that has other names. Call before the file is read."""
        if not (self._real and (found := self._merged.lstat(path)) and stat.S_ISREG(found.st_mode)):
            return 0, None
        changed = found.st_ctime_ns
        if time.time_ns() - changed < _TICK + (0 if changed % _SECOND else _SECOND):
            return 0, None
        facts = path, self._boot, found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, changed
        stamp = xxhash.xxh3_64_intdigest(b"%s\0%s %d %d %d %d %d" % facts)
        return stamp, (found.st_dev, found.st_ino) if found.st_nlink > 1 else None

    def will_hold(self, path: bytes) -> bool:
        """Whether the next change will show in the stamp. Call after `take`, and before the file is read."""
        assert self._real
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            directory, name = self._real.at(path)
            pinned = stack.enter_context(owned(os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)))
            if stat.S_ISREG((found := os.fstat(pinned)).st_mode) and not leases.is_held(found):
                fd = stack.enter_context(owned(os.open(by_descriptor(pinned), os.O_RDONLY | os.O_NONBLOCK)))
                # The kernel refuses this lease while the file has a writer. Its signal is made harmless.
                fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
                fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_RDLCK)
                return True
        return False


@contextlib.contextmanager
def of(tree: Overlay | Path, merged: Tree) -> Iterator[Stamps]:
    if mounts.holding(tree.upper if isinstance(tree, Overlay) else tree).type not in _SOUND:
        yield Stamps(merged, None)
    elif isinstance(tree, Overlay):
        # A mapping holds the upper directory's file open, and not the overlay's.
        with views.upper(tree) as upper:
            yield Stamps(merged, upper)
    else:
        yield Stamps(merged, merged)
