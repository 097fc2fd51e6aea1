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


def programs(kind: str, packages: list[str], names: list[str]) -> Path:
    """A layer for a node, with those programs of the packages in /usr/local/bin."""

    def build(layer: Path) -> None:
        create(layer / "environment", *packages)
        (layer / "usr/local/bin").mkdir(parents=True)
        for name in names:
            (layer / "environment/bin" / name).rename(layer / "usr/local/bin" / name)
        cache.remove(layer / "environment")

    return cache.cached(kind, (packages, names), build)
