"""Which engine made a bundle, where that changes what Tardis does."""

from __future__ import annotations

import os

from tardis.bundle import job
from tardis.bundle.config import Bundle


def builds_its_own_archive(bundle: Bundle) -> bool:
    """Kubernetes and Podman pack up the `--image-path` of their checkpoint commands."""
    is_podman = bundle.annotations.get("io.container.manager") == "libpod"
    return is_podman or job.pod_of(bundle.annotations) is not None


def is_guardian(bundle: Bundle) -> bool:
    """Guardian's init only reaps. The container's work runs in exec'd processes."""
    program = (bundle.process.get("args") or [""])[0]
    return os.path.basename(program) == "garden-init" or (bundle.path / "processes").is_dir()


def is_auxiliary(bundle: Bundle) -> bool:
    """A pod's sandbox, or a side container of Guardian's: it may carry the variables, but is no job."""
    is_side = bundle.path.parent.name == "processes" and (bundle.path.parent.parent / "config.json").exists()
    return is_side or job.is_sandbox(bundle.annotations)


def containerd_address() -> str | None:
    """The socket of the containerd whose shim called us."""
    beside_ttrpc = os.environ.get("TTRPC_ADDRESS", "").removesuffix(".ttrpc")
    return os.environ.get("GRPC_ADDRESS") or beside_ttrpc or None
