"""A checkpoint's files, in a directory."""

from __future__ import annotations

import contextlib
import errno
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from tardis import files, worker
from tardis.store.interface import NotABlobError
from tardis.write_back import WriteBack


@dataclass(frozen=True)
class DirectoryBlobs:
    directory: Path
    # If set, a file is written here and then renamed into `directory`, which may be another holder's by then.
    fence: Path | None = None

    def names(self) -> list[str]:
        return os.listdir(self.directory)

    def has(self, name: str) -> bool:
        return os.path.lexists(self.directory / name)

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
            with contextlib.suppress(FileNotFoundError):
                return files.open_regular(self.directory / name)
            # NFS remembers that a name was not there, and CRIU's log is added after the commit.
            files.revalidate(self.directory.parent, self.directory)
            return files.open_regular(self.directory / name)
        except NotADirectoryError as error:
            raise FileNotFoundError(errno.ENOENT, error.strerror, error.filename) from None
        except OSError as error:
            if error.errno in (errno.ELOOP, errno.EINVAL, errno.ENXIO):
                raise NotABlobError(error.errno, error.strerror, error.filename) from None
            raise

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[Callable[[bytes], None]]:
        path = (self.fence or self.directory) / name
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            behind = WriteBack(file.fileno())

            def append(data: bytes) -> None:
                behind.advance(file.write(data))

            yield append
            file.flush()
            behind.finish()
        if self.fence:
            path.rename(self.directory / name)

    def put(self, name: str, data: bytes) -> None:
        files.write_atomic((self.fence or self.directory) / name, data)
        if self.fence:
            (self.fence / name).replace(self.directory / name)
            files.sync(self.directory)

    def free_space(self) -> int:
        found = os.statvfs(self.directory)
        return found.f_bavail * found.f_frsize
