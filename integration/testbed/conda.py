"""Programs from conda-forge."""

import shutil
from pathlib import Path

from integration.testbed import cache
from integration.testbed.cache import TestbedError


class NoMicromambaError(TestbedError):
    pass


def create(prefix: Path, *arguments: str) -> None:
    if not shutil.which("micromamba"):
        raise NoMicromambaError("this needs micromamba on root's PATH, to get programs from conda-forge")
    cache.run_tool(
        *("micromamba", "create", "--yes", "--quiet", "--always-copy", "--prefix", prefix),
        *("--root-prefix", cache.directory("conda"), "--override-channels", "--channel", "conda-forge"),
        *arguments,
    )
