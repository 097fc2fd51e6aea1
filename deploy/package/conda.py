"""Programs from conda-forge."""

import shutil
from pathlib import Path

from deploy.package import cache


class NoMicromambaError(cache.BuildError):
    pass


def create(prefix: Path, *arguments: str) -> None:
    if not shutil.which("micromamba"):
        raise NoMicromambaError("this needs micromamba on root's PATH, to get programs from conda-forge")
    cache.run_tool(
        *("micromamba", "create", "--yes", "--quiet", "--always-copy", "--prefix", prefix),
        *("--root-prefix", cache.directory("conda"), "--override-channels", "--channel", "conda-forge"),
        *arguments,
    )
