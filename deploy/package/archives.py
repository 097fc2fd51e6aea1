"""The tarball and the image, which are made of the same layers."""

import shutil
from pathlib import Path

import tardis
from deploy.package import criu, python
from integration.testbed import cache, images
from integration.testbed.cache import CHECKOUT
from integration.testbed.docker_archive import write_archive

SCRIPT = CHECKOUT / "deploy/kubernetes/tardis-node"


def layers(build: str = "") -> list[Path]:
    """Tar files. Another `build` has the same code and another id."""
    return [python.runtime_layer(), criu.layer(), python.tardis_layer(build)]


def tarball() -> Path:
    first, *others = layers()

    def make(directory: Path) -> None:
        shutil.copyfile(first, whole := directory / "tardis.tar")
        for layer in others:
            cache.run_tool("tar", "--concatenate", "--file", whole, layer)
        cache.run_tool("gzip", whole)

    return cache.cached("package", layers(), make) / "tardis.tar.gz"


def image(build: str = "") -> Path:
    """Its own programs are BusyBox's. It only copies the rest to the host, and runs it there."""
    below = [*images.get("busybox").layers, *layers(build)]

    def make(directory: Path) -> None:
        (programs := directory / "usr/local/bin").mkdir(parents=True)
        shutil.copyfile(SCRIPT, programs / SCRIPT.name).chmod(0o755)
        cache.run_tool("tar", "-C", directory, "-cf", directory / "script.tar", "usr")
        names = [f"tardis-node:{tag}" for tag in (tardis.__version__, "latest")]
        settings = {"Env": [images.PATH], "Cmd": [SCRIPT.name]}
        write_archive(names, [*below, directory / "script.tar"], settings, directory / "image.tar")

    return cache.cached("image", (below, SCRIPT.read_text()), make) / "image.tar"
