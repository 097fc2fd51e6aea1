"""An image as one file, which engines load and push."""

import hashlib
import json
import platform
import tarfile
from pathlib import Path

ARCHITECTURE = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]


def write_archive(names: list[str], layers: list[Path], settings: dict, target: Path) -> Path:
    """`layers` are tar files, lowest first."""
    digests = []
    for layer in layers:
        with layer.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    config = {
        "architecture": ARCHITECTURE,
        "os": "linux",
        "config": settings,
        "rootfs": {"type": "layers", "diff_ids": [f"sha256:{digest}" for digest in digests]},
    }
    manifest = [{"Config": "config.json", "RepoTags": names, "Layers": [f"{d}.tar" for d in digests]}]
    with tarfile.open(target, "w") as tar:
        for member, value in {"config.json": config, "manifest.json": manifest}.items():
            target.with_name(member).write_text(json.dumps(value))
            tar.add(target.with_name(member), member)
        for layer, digest in zip(layers, digests, strict=True):
            tar.add(layer, f"{digest}.tar")
    return target
