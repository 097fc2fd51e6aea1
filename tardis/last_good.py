"""The last config.toml that had no mistake, so that a slip in it harms no job that is running.

It cannot be in the state directory, which is itself a setting. A reboot takes it, along with those jobs.
"""

from __future__ import annotations

import os
import zlib
from pathlib import Path

DIRECTORY = Path("/run/tardis")


def copy_of(path: Path) -> Path:
    # Settings that last no longer than the boot, such as those of doctor's trial, take their copy with them.
    if path.is_relative_to("/run"):
        return path.with_name(f".last-good-{path.name}")
    return DIRECTORY / f"config-{zlib.crc32(os.fsencode(path)):08x}.toml"


def keep(path: Path, content: bytes) -> None:
    from tardis import files

    (copy := copy_of(path)).parent.mkdir(0o700, exist_ok=True)
    files.write_atomic(copy, content, durable=False)
