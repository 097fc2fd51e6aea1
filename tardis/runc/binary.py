"""Finding the real runc, and handing over to it. Imports little: this must work when nothing else does."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from tardis.errors import TardisError

# Some engines start the runtime with no PATH. The script tardis-runc has the same list.
_USUAL_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def search_path() -> str:
    directories = f"{os.environ.get('PATH', '')}:{_USUAL_PATH}".split(":")
    return ":".join(dict.fromkeys(each for each in directories if each.startswith("/")))


def which(name: str) -> Path | None:
    """`shutil.which` on that path, without the three compressors that `shutil` imports."""
    return next(filter(_is_program, (Path(each, name) for each in search_path().split(":"))), None)


def _is_program(path: Path) -> bool:
    return os.path.isfile(path) and os.access(path, os.X_OK)


def find(configured: Path | None) -> Path:
    """The `runc` setting, else the first runc on the path that is not Tardis under that name."""
    # dpkg-divert, and people, keep the original beside the wrapper under these names.
    names = "runc", "runc.distrib", "runc.real"
    candidates = [Path(directory, name) for name in names for directory in search_path().split(":")]
    for candidate in ([configured] if configured else []) + candidates:
        if _is_program(candidate) and not _is_tardis(candidate):
            return candidate
    raise TardisError("the real runc was not found", hint="Install runc, or set `runc` in config.toml")


def _is_tardis(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(1024)
    except OSError:
        return False
    return head.startswith(b"#!") and (b"# tardis-runc:" in head or b"tardis.wrapper" in head)


def hand_over(runc: Path, argv: Sequence[str]) -> NoReturn:
    """Become runc, with the environment and signals that we had before Python changed them."""
    if worker := sys.modules.get("tardis.linux.worker"):
        worker.reap()
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    entries = (entry.partition(b"=") for entry in Path("/proc/self/environ").read_bytes().split(b"\0"))
    environment = {os.fsdecode(name): os.fsdecode(value) for name, _, value in entries if name}
    os.execve(runc, [str(runc), *argv], environment)
