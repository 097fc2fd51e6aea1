"""What a cluster needs beyond Debian: Kubernetes, etcd and the DaemonSet's image."""

import hashlib
import json
import shutil
import tarfile
import tomllib
from pathlib import Path

from integration.testbed import cache, conda, debian, images, install
from integration.testbed.cache import CHECKOUT
from integration.testbed.node import Node, venv_layer

PACKAGES = ["kubernetes-server=1.34", "kubernetes-node=1.34", "kubernetes-client=1.34", "etcd"]
PROGRAMS = ["etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubelet", "kubectl"]
DEPLOY = CHECKOUT / "deploy/kubernetes"
PREFIX = Path("opt/tardis-node")
WHEELS = install.VENV / "wheels"


def prepare() -> None:
    """Download and build all that a cluster needs, unless the cache has it."""
    kubernetes_layer()
    _dependencies()


def kubernetes_layer() -> Path:
    return conda.programs("kubernetes", PACKAGES, PROGRAMS)


def python_layer() -> Path:
    """A layer with what the Containerfile's first stage makes, in the version that our wheels are for."""
    version = (debian.root() / "usr/bin/python3").readlink().name.removeprefix("python")

    def build(layer: Path) -> None:
        conda.create(layer / PREFIX, f"--relocate-prefix=/{PREFIX}", f"python={version}", "pip")

    return cache.cached("node-python", (version, PREFIX), build)


def example_image() -> images.Image:
    """The testbed's Python, under the name that the example Job asks for."""
    return _variant("python", "python:3-slim", {"Env": [images.PATH]})


def sandbox_image(variables: list[str]) -> images.Image:
    """A sandbox has its image's variables and no others."""
    _, *arguments = images.get("pause").command
    return _variant("pause", "tardis.test/pause:latest", {"Env": variables, "Cmd": ["/bin/sh", *arguments]})


def _variant(base: str, name: str, settings: dict) -> images.Image:
    layers = images.get(base).layers

    def build(directory: Path) -> None:
        archive(name, list(layers), settings, directory / "image.tar")

    directory = cache.cached("image", (name, layers, settings), build)
    return images.Image(name, directory / "image.tar", layers, ())


def node_image(scratch: Path) -> Path:
    """An archive of the image `tardis-node`, with the checkout in it.

    It has the Containerfile's layout, but takes seconds: only Tardis's own files are put together each time.
    """
    top = scratch / "top"
    [site_packages] = {
        path.resolve() for path in (python_layer() / PREFIX).glob("lib/python3*/site-packages")
    }
    package = top / site_packages.relative_to(python_layer().resolve()) / "tardis"
    shutil.copytree(CHECKOUT / "tardis", package, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    pyproject = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    files = {
        PREFIX / "bin" / Path(script).name: (CHECKOUT / script).read_text()
        for script in pyproject["tool"]["setuptools"]["script-files"]
    }
    for name, target in pyproject["project"]["scripts"].items():
        module, function = target.split(":")
        files[PREFIX / "bin" / name] = install.ENTRY_POINT.format(
            venv=f"/{PREFIX}", module=module, function=function
        )
    files[PREFIX / "build-id"] = scratch.name
    files[Path("usr/local/bin/tardis-node")] = (DEPLOY / "tardis-node").read_text()
    for path, text in files.items():
        (top / path).parent.mkdir(parents=True, exist_ok=True)
        (top / path).write_text(text)
        (top / path).chmod(0o755)
    cache.run_tool("tar", "-C", top, "-cf", scratch / "top.tar", "opt", "usr")
    layers = [*images.get("busybox").layers, _dependencies(), scratch / "top.tar"]
    return archive("tardis-node:latest", layers, {"Env": [images.PATH]}, scratch / "tardis-node.tar")


def archive(name: str, layers: list[Path], settings: dict, target: Path) -> Path:
    """Write tar files, lowest first, as a docker-archive that the cache does not keep."""
    digests = []
    for layer in layers:
        with layer.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    config = {
        "architecture": images.ARCHITECTURE,
        "os": "linux",
        "config": settings,
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{digest}" for digest in digests]},
    }
    manifest = [{"Config": "config.json", "RepoTags": [name], "Layers": [f"{d}.tar" for d in digests]}]
    with tarfile.open(target, "w") as tar:
        for member, value in {"config.json": config, "manifest.json": manifest}.items():
            target.with_name(member).write_text(json.dumps(value))
            tar.add(target.with_name(member), member)
        for layer, digest in zip(layers, digests, strict=True):
            tar.add(layer, f"{digest}.tar")
    return target


def _dependencies() -> Path:
    """A tar file of that Python with Tardis's dependencies installed."""

    def build(directory: Path) -> None:
        layers = [python_layer(), venv_layer()]
        with Node("image", {directory: "/mnt/out"}, layers=layers, tardis=False) as node:
            pip = [f"/{PREFIX}/bin/python", "-m", "pip", "install", "--no-index", "--find-links", WHEELS]
            node.run(*pip, *install.runtime_requirements(), timeout=900)
            node.run("tar", "-C", "/", "-cf", "/mnt/out/layer.tar", PREFIX, timeout=900)

    return cache.cached("node-dependencies", (python_layer(), venv_layer()), build) / "layer.tar"
