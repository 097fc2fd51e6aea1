"""A directory whose content others control. No path below it leads out of it."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
from collections.abc import Iterator
from pathlib import Path

from tardis.linux.descriptors import owned
from tardis.undo import kernel
from tardis.undo.paths import join, parent_of

# A link or a mount on the way counts as well.
_NOT_THERE = errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.EXDEV, errno.ESTALE, errno.ENAMETOOLONG


@contextlib.contextmanager
def unless_gone() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NOT_THERE:
            raise


class Folder:
    """Paths are relative to it, and the empty one is the directory itself."""

    def __init__(self, fd: int) -> None:
        self.fd = fd

    @classmethod
    def of(cls, path: Path) -> Folder:
        return cls(os.open(path, os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC))

    def folder(self, path: str) -> Folder:
        return Folder(kernel.open_beneath(self.fd, path, os.O_RDONLY | os.O_DIRECTORY))

    def close(self) -> None:
        os.close(self.fd)

    @contextlib.contextmanager
    def opened(self, path: str, flags: int = os.O_PATH) -> Iterator[int]:
        """Anything but O_PATH and O_DIRECTORY opens only a regular file."""
        is_file = not flags & (os.O_PATH | os.O_DIRECTORY)
        flags |= os.O_NOFOLLOW | os.O_NONBLOCK * is_file
        with owned(kernel.open_beneath(self.fd, path, flags, 0o600 if flags & os.O_CREAT else 0)) as fd:
            if is_file and not stat.S_ISREG(os.fstat(fd).st_mode):
                raise FileNotFoundError(f"{path} is not a regular file")
            yield fd

    @contextlib.contextmanager
    def at(self, path: str) -> Iterator[tuple[int, str]]:
        """Its directory, and its name there."""
        directory, _, name = path.rpartition("/")
        with self.opened(directory, os.O_PATH | os.O_DIRECTORY) as fd:
            yield fd, name

    def stat(self, path: str) -> os.stat_result | None:
        with unless_gone(), self.opened(path) as fd:
            return os.fstat(fd)
        return None

    def fresh_stat(self, path: str) -> os.stat_result | None:
        """NFS asks its server about a file only when that is opened."""
        if (found := self.stat(path)) and stat.S_ISREG(found.st_mode):
            with (
                contextlib.suppress(FileNotFoundError, PermissionError),
                self.opened(path, os.O_RDONLY) as fd,
            ):
                return os.fstat(fd)
        return found

    def revalidate(self, path: str) -> None:
        """Have NFS forget the names that it remembers in a directory."""
        with contextlib.suppress(OSError), self.opened(path, os.O_DIRECTORY):
            pass

    def entries(self, path: str = "", limit: int | None = None) -> list[tuple[str, bool]]:
        """Names, each with whether it is a directory's. A directory that is gone has none."""
        found: list[tuple[str, bool]] = []
        with unless_gone(), self.opened(path, os.O_DIRECTORY) as fd, os.scandir(fd) as listing:
            for entry in listing:
                if len(found) == limit:
                    break
                found.append((entry.name, entry.is_dir(follow_symlinks=False)))
        return found

    def names(self, path: str = "") -> list[str]:
        return [name for name, _ in self.entries(path)]

    def make(self, path: str) -> None:
        with contextlib.suppress(FileExistsError), self.at(path) as (directory, name):
            os.mkdir(name, 0o700, dir_fd=directory)

    def link(self, path: str, other: Folder, to: str) -> None:
        with self.at(path) as (here, name), other.at(to) as (there, new):
            os.link(name, new, src_dir_fd=here, dst_dir_fd=there, follow_symlinks=False)

    def rename(self, path: str, other: Folder, to: str) -> None:
        with self.at(path) as (here, name), other.at(to) as (there, new):
            os.rename(name, new, src_dir_fd=here, dst_dir_fd=there)

    def remove(self, path: str) -> None:
        """A file, or an empty directory."""
        with contextlib.suppress(FileNotFoundError), self.at(path) as (directory, name):
            try:
                os.unlink(name, dir_fd=directory)
            except IsADirectoryError:
                os.rmdir(name, dir_fd=directory)

    def removing(self, path: str) -> Iterator[None]:
        """Remove a tree, one name for each step."""
        for name, is_directory in self.entries(path):
            if is_directory:
                yield from self.removing(join(path, name))
            else:
                self.remove(join(path, name))
                yield
        self.remove(path)

    def read(self, path: str) -> bytes:
        with self.opened(path, os.O_RDONLY) as fd, open(fd, "rb", closefd=False) as file:
            return file.read()

    def put(self, path: str, data: bytes) -> None:
        """Durably, and in one step."""
        with self.opened(draft := f"{path}.new", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
            with open(fd, "wb", closefd=False) as file:
                file.write(data)
            os.fsync(fd)
        self.rename(draft, self, path)
        self.sync(parent_of(path))

    def sync(self, path: str = "") -> None:
        with self.opened(path, os.O_DIRECTORY) as fd, contextlib.suppress(OSError):
            os.fsync(fd)  # Some network file systems cannot, and have no need.
