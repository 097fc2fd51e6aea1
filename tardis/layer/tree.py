"""Reaching the names below one directory without ever leaving it."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Iterator

from tardis.layer.listing import ROOT
from tardis.linux.descriptors import owned

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
DEFAULT_ACL = b"system.posix_acl_default"
# Nothing has this path, or something on the way to it is no directory.
GONE = FileNotFoundError, NotADirectoryError


class Tree:
    """Opens a path one name at a time and follows no symbolic link. For one thread.

    The descriptors that it returns are its own, and last until its next call.
    """

    def __init__(self, root: int) -> None:
        self.root = root
        self._path, self._fd = ROOT, os.dup(root)
        self._inherits: bool | None = None

    def close(self) -> None:
        os.close(self._fd)

    def directory(self, path: bytes) -> int:
        if path != self._path:
            if not path.startswith(self._path + b"/"):
                self._move(ROOT, os.dup(self.root))
            for name in path[len(self._path) :].split(b"/")[1:]:
                if name == b"..":
                    raise ValueError("a path leads out of the root")
                self._move(self._path + b"/" + name, os.open(name, _DIRECTORY, dir_fd=self._fd))
        return self._fd

    def at(self, path: bytes) -> tuple[int, bytes]:
        """The directory that holds `path`, and its name there."""
        parent, _, name = path.rpartition(b"/")
        return self._fd if parent == self._path else self.directory(parent or ROOT), name

    def passes_on_acl(self) -> bool:
        """Whether the directory of the last call gives an ACL to what is created in it."""
        if self._inherits is None:
            self._inherits = DEFAULT_ACL in xattr_names(self._fd)
        return self._inherits

    def lstat(self, path: bytes) -> os.stat_result | None:
        try:
            fd, name = self.at(path)
            return os.lstat(name, dir_fd=fd)
        except GONE:
            return None

    def entries(self, path: bytes) -> list[tuple[bytes, bool]]:
        """The paths in a directory, and whether each is a directory."""
        prefix = path + b"/"
        with os.scandir(by_descriptor(self.directory(path))) as found:
            return [(prefix + entry.name, entry.is_dir(follow_symlinks=False)) for entry in found]

    def make_directory(self, path: bytes) -> None:
        """Have a directory at `path`, in place of anything else."""
        found = self.lstat(path)
        if found and stat.S_ISDIR(found.st_mode):
            return
        fd, name = self.at(path)
        if found:
            os.unlink(name, dir_fd=fd)
        os.mkdir(name, 0o700, dir_fd=fd)

    def remove(self, path: bytes) -> None:
        """Remove `path` and all below it, except mount points and the directories that lead to them."""
        pending, busy = [(path, False)], False
        while pending:
            path, emptied = pending.pop()
            try:
                fd, name = self.at(path)
                (os.rmdir if emptied else os.unlink)(name, dir_fd=fd)
            except IsADirectoryError:
                pending.append((path, True))
                pending += [(child, False) for child, _ in self.entries(path)]
            except FileNotFoundError:
                pass
            except OSError as error:
                busy |= error.errno == errno.EBUSY
                if not (busy and error.errno in (errno.EBUSY, errno.ENOTEMPTY)):
                    error.filename = path
                    raise

    def _move(self, path: bytes, fd: int) -> None:
        old, self._path, self._fd, self._inherits = self._fd, path, fd, None
        os.close(old)


@contextlib.contextmanager
def owning(root: int) -> Iterator[Tree]:
    """The tree below an open directory. Both are closed when the block ends."""
    with owned(root), contextlib.closing(Tree(root)) as tree:
        yield tree


def by_descriptor(fd: int) -> bytes:
    """A path to exactly what `fd` names, for calls that take no descriptor or none opened with O_PATH."""
    return b"/proc/self/fd/%d" % fd


def xattr_names(target: int | bytes) -> list[bytes]:
    try:
        return [os.fsencode(name) for name in os.listxattr(target)]
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return []
