"""An archive that is unpacked while it is still being fetched.

Until it is whole, the size of a file beside it says how many of its bytes have come, from its start.
"""

from __future__ import annotations

import contextlib
import os
import time
from pathlib import Path


def announce(archive: Path, size: int | None) -> None:
    """None means all of it. The first call must come before any reader."""
    if size is None:
        _mark(archive).unlink(missing_ok=True)
        return
    with open(os.open(_mark(archive), os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
        file.truncate(size)


def is_arriving(archive: Path) -> bool:
    return _mark(archive).exists()


def await_bytes(archive: Path, end: int) -> None:
    """Whoever fetches the archive ends its reader if that fails."""
    with contextlib.suppress(FileNotFoundError):
        while _mark(archive).stat().st_size < end:
            time.sleep(0.003)


def _mark(archive: Path) -> Path:
    return archive.with_name(f".{archive.name}.arrived")
