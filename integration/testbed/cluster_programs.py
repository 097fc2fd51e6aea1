"""What a cluster needs beyond Debian: Kubernetes, etcd, Helm, an S3 server and some images."""

from pathlib import Path

from deploy.package import archives
from deploy.package.docker_archive import write_archive
from integration.testbed import bucket, cache, conda, images

PACKAGES = ["kubernetes-server=1.34", "kubernetes-node=1.34", "kubernetes-client=1.34", "etcd"]
PROGRAMS = ["etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet", "kubectl"]


def prepare() -> None:
    """Download and build all that a cluster needs, unless the cache has it."""
    layers()
    archives.image()


def layers() -> list[Path]:
    """For a node, with the programs in /usr/local/bin."""
    helm = conda.programs("helm", ["kubernetes-helm"], ["helm"])
    return [conda.programs("kubernetes", PACKAGES, PROGRAMS), helm, bucket.layer()]


def example_image() -> images.Image:
    """The testbed's Python, under the name that the example Job asks for."""
    return _variant("python", "python:3-slim", {"Env": images.ENV})


def sandbox_image(variables: list[str]) -> images.Image:
    """A sandbox has its image's variables and no others."""
    _, *arguments = images.get("pause").command
    return _variant("pause", "tardis.test/pause:latest", {"Env": variables, "Cmd": ["/bin/sh", *arguments]})


def _variant(base: str, name: str, settings: dict) -> images.Image:
    layers = images.get(base).layers

    def build(directory: Path) -> None:
        write_archive([name], list(layers), settings, directory / "image.tar")

    directory = cache.cached("image", (name, layers, settings), build)
    return images.Image(name, directory / "image.tar", layers, ())
