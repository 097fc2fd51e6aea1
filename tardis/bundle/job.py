"""A job: what carries on across containers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from tardis import files
from tardis.bundle.options import Options
from tardis.records import stored

KUBERNETES = "k8s.io"
# containerd's annotations, then CRI-O's.
_KINDS = "io.kubernetes.cri.container-type", "io.kubernetes.cri-o.ContainerType"
_NAMES = (
    "cri.sandbox-namespace cri.sandbox-name cri.container-name cri.sandbox-uid cri.sandbox-id",
    "pod.namespace pod.name container.name pod.uid cri-o.SandboxID",
)


@stored("namespace name")
@dataclass(frozen=True, order=True)
class Job:
    namespace: str
    name: str

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    @property
    def path(self) -> Path:
        """Two path components that cannot leave the directory they are joined to."""
        return Path(files.encode_name(self.namespace), files.encode_name(self.name))


@stored("namespace name container uid sandbox")
@dataclass(frozen=True)
class Pod:
    namespace: str
    name: str
    container: str
    uid: str = ""
    # The id of its sandbox, which all its containers share until the node is started again.
    sandbox: str = ""


def is_sandbox(annotations: Mapping[str, str]) -> bool:
    return any(annotations.get(key) == "sandbox" for key in _KINDS)


def pod_of(annotations: Mapping[str, str]) -> Pod | None:
    for keys in _NAMES:
        if all((names := [annotations.get(f"io.kubernetes.{key}", "") for key in keys.split()])[:3]):
            return Pod(*names)
    return None


def identify(namespace: str, container_id: str, pod: Pod | None, options: Options) -> Job:
    if pod:
        # A pod's namespace has no underscore, so no TARDIS_JOB reaches a job of another one.
        return Job(KUBERNETES, f"{pod.namespace}_{options.job or pod.name}_{pod.container}")
    return Job(namespace, options.job or container_id)
