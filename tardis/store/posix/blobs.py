"""A checkpoint's files, in a directory."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from tardis import files
from tardis.linux import worker
from tardis.store.blobs import Blobs, Bytes, NotABlobError
from tardis.store.posix import absence
from tardis.write_back import WriteBack

# A generation, its job's directory and that of all jobs. Above those, a missing name may be a missing mount.
_LEVELS = 3
_NO_LINKS = errno.EPERM, errno.ENOTSUP, errno.ENOSYS, errno.EMLINK, errno.EXDEV, errno.EROFS, errno.EACCES


class DirectoryBlobs(NamedTuple):
    directory: Path
    # If set, a file is written here and then renamed into `directory`, which may be another holder's by then.
    staging: Path | None = None

    def names(self) -> list[str]:
        return absence.checked(os.listdir, self.directory, _LEVELS - 1)

    def has(self, name: str) -> bool:
        return bool(absence.unless_absent(os.lstat, self.directory / name))

    def size(self) -> int:
        total = 0
        for parent, _, names in os.walk(self.directory):
            for name in names:
                worker.pulse()
                with contextlib.suppress(FileNotFoundError):
                    total += os.lstat(os.path.join(parent, name)).st_size
        return total

    def open(self, name: str) -> BinaryIO:
        try:
            return absence.checked(files.open_regular, self.directory / name, _LEVELS)
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.EINVAL, errno.ENXIO):
                raise NotABlobError(error.errno, error.strerror, error.filename) from None
            raise

    def read(self, name: str, offset: int, size: int, *, uncached: bool = False) -> bytes:
        with self.open(name) as file:
            if uncached:
                os.posix_fadvise(file.fileno(), offset, size, os.POSIX_FADV_DONTNEED)
            file.seek(offset)
            return file.read(size)

    def tags(self) -> dict[str, str]:
        files.revalidate(self.directory.parent, self.directory)
        found = {}
        for name in self.names():
            worker.pulse()
            status = os.lstat(self.directory / name)
            found[name] = f"{status.st_size}-{status.st_mtime_ns}"
        return found

    def can_share(self, source: Blobs) -> bool:
        """By hard links, which some network file systems lack."""
        if not source.directory:
            return False
        try:
            os.link(source.directory / min(source.names()), probe := self.directory / ".probe")
        except OSError as error:
            if error.errno in _NO_LINKS:
                return False
            raise
        probe.unlink()
        return True

    def share(self, source: Blobs, names: Collection[str]) -> None:
        from concurrent.futures import ThreadPoolExecutor

        def link(name: str) -> None:
            assert source.directory
            # NFS can report a link as failed because it had to send it twice.
            with contextlib.suppress(FileExistsError):
                os.link(source.directory / name, self.directory / name, follow_symlinks=False)
            worker.pulse()

        with ThreadPoolExecutor(8) as pool:
            list(pool.map(link, names))
        files.sync(self.directory)

    def remove(self, names: Collection[str]) -> None:
        for name in names:
            (self.directory / name).unlink()

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[Callable[[Bytes], None]]:
        path = (self.staging or self.directory) / name
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            behind = WriteBack(file.fileno())
            yield lambda data: behind.advance(file.write(data))
            file.flush()
            behind.finish()
        if self.staging:
            path.rename(self.directory / name)

    def put(self, name: str, data: bytes) -> None:
        files.write_atomic((self.staging or self.directory) / name, data)
        if self.staging:
            (self.staging / name).replace(self.directory / name)
            files.sync(self.directory)
