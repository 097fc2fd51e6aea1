"""Programs from conda-forge, for a node."""

from pathlib import Path

from deploy.package.conda import NoMicromambaError, create
from integration.testbed import cache

__all__ = ["NoMicromambaError", "create", "programs"]


def programs(kind: str, packages: list[str], names: list[str]) -> Path:
    """A layer for a node, with those programs of the packages in /usr/local/bin."""

    def build(layer: Path) -> None:
        create(layer / "environment", *packages)
        (layer / "usr/local/bin").mkdir(parents=True)
        for name in names:
            (layer / "environment/bin" / name).rename(layer / "usr/local/bin" / name)
        cache.remove(layer / "environment")

    return cache.cached(kind, (packages, names), build)
