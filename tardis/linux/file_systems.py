"""What file systems do behind a file's name and size: holes, and the names that NFS makes up."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator

# NFS gives such a name to a file that is removed while it is open.
NFS_NAME = r"\.nfs[0-9a-f]{24}"


def data_ranges(fd: int, start: int, end: int) -> Iterator[tuple[int, int]]:
    """The start and end of each part between two offsets that is no hole, or may be none."""
    while start < end:
        try:
            first = os.lseek(fd, start, os.SEEK_DATA)
            stop = min(os.lseek(fd, first, os.SEEK_HOLE), end)
        except OSError as error:
            if error.errno != errno.ENXIO:
                yield start, end
            return
        yield first, stop
        start = max(stop, first + 1)
