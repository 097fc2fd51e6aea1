"""A job: what carries on across containers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from tardis import files
from tardis.bundle.options import Options
from tardis.records import stored

KUBERNETES = "k8s.io"
_CRI = "io.kubernetes.cri."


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


@stored("namespace name container")
@dataclass(frozen=True)
class Pod:
    namespace: str
    name: str
    container: str


def is_sandbox(annotations: Mapping[str, str]) -> bool:
    return annotations.get(_CRI + "container-type") == "sandbox"


def pod_of(annotations: Mapping[str, str]) -> Pod | None:
    names = [
        annotations.get(_CRI + key, "") for key in ("sandbox-namespace", "sandbox-name", "container-name")
    ]
    return Pod(*names) if all(names) else None


def identify(namespace: str, container_id: str, pod: Pod | None, options: Options) -> Job:
    if pod:
        # A pod's namespace has no underscore, so no TARDIS_JOB reaches a job of another one.
        return Job(KUBERNETES, f"{pod.namespace}_{options.job or pod.name}_{pod.container}")
    return Job(namespace, options.job or container_id)
