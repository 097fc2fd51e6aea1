"""The last config.toml that had no mistake, so that a slip in it harms no job that is running.

It cannot be in the state directory, which is itself a setting. A reboot takes it, along with those jobs.
"""

from __future__ import annotations

import os
import zlib
from pathlib import Path

DIRECTORY = Path("/run/tardis")


def copy_of(path: Path) -> Path:
    return DIRECTORY / f"config-{zlib.crc32(os.fsencode(path)):08x}.toml"


def keep(path: Path, content: bytes) -> None:
    from tardis import files

    files.make_private_directory(DIRECTORY)
    files.write_atomic(copy_of(path), content, durable=False)
