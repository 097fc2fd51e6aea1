"""What an engine knows of a container and does not put in its config.json. No API server is asked."""

from __future__ import annotations

import base64
import contextlib
import re
import subprocess
from typing import Any

from tardis import files, units
from tardis.bundle import config
from tardis.bundle.job import KUBERNETES
from tardis.errors import TardisError
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc import binary

_PODMANS_SIGNAL, _CTRS_SIGNAL = (
    "org.opencontainers.image.stopSignal",
    "io.containerd.image.config.stop-signal",
)
_CRI = "io.cri-containerd.container.metadata"
_MAX_SIZE = 16 << 20


class UnknownError(TardisError):
    """The engine could not be asked."""


def pod_labels(sandbox: str, address: str | None, node: Node) -> dict[str, str]:
    return _info(KUBERNETES, sandbox, address, node).get("Labels") or {}


def kubelet_annotations(record: Record, node: Node) -> dict[str, str]:
    info = _info(record.container.namespace, record.container.id, record.containerd, node)
    return (_cri(info).get("Config") or {}).get("annotations") or {}


def stop_signal(record: Record, node: Node) -> int | None:
    """The one with which its engine stops the container, if its image or its owner has named one."""
    bundle, container = config.read(record.bundle), record.container
    name = bundle.annotations.get(_PODMANS_SIGNAL)
    try:
        if stored := _dockers(record, bundle):
            name = (stored.get("Config") or {}).get("StopSignal")
        elif record.containerd and not name:
            info = _info(container.namespace, container.id, record.containerd, node)
            name = _cri(info).get("StopSignal") or (info.get("Labels") or {}).get(_CTRS_SIGNAL)
        return units.signal_number(name) if name else None
    except (OSError, ValueError) as error:
        raise UnknownError(str(error)) from None


def image_id(record: Record, node: Node) -> str | None:
    """A digest that only images with the same files have, if the engine tells one."""
    container, found = record.container, None
    with contextlib.suppress(TardisError, OSError, ValueError):
        if stored := _dockers(record, config.read(record.bundle)):
            found = stored.get("Image")
        elif (info := _info(container.namespace, container.id, record.containerd, node)).get("SnapshotKey"):
            words = "snapshots", "--snapshotter", info["Snapshotter"], "info", "--", info["SnapshotKey"]
            found = _ask(container.namespace, record.containerd, words, node).get("Parent")
    return found if isinstance(found, str) and re.fullmatch("sha256:[0-9a-f]{64}", found) else None


def _dockers(record: Record, bundle: config.Bundle) -> dict[str, Any] | None:
    """Docker keeps a directory for each container, with its settings and its /etc/hostname."""
    if record.container.namespace == "moby" and (source := bundle.bind_source("/etc/hostname")):
        return files.read_json(source.parent.parent / record.container.id / "config.v2.json", _MAX_SIZE)
    return None


def _info(namespace: str, container_id: str, address: str | None, node: Node) -> dict[str, Any]:
    return _ask(namespace, container_id and address, ("containers", "info", "--", container_id), node)


def _ask(namespace: str, address: str | None, words: tuple[str, ...], node: Node) -> dict[str, Any]:
    if not address:
        raise UnknownError("its engine is not containerd")
    ctr = str(node.ctr or binary.which("ctr") or "ctr")
    command = [ctr, "--address", address, "--namespace", namespace, *words]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=node.store_timeout
        )
        if done.returncode:
            raise ValueError(done.stderr.decode(errors="replace").strip()[-300:])
        return files.parse_json(done.stdout)
    except (OSError, ValueError, subprocess.TimeoutExpired) as error:
        raise UnknownError(str(error)) from None


def _cri(info: dict[str, Any]) -> dict[str, Any]:
    """What the kubelet asked for, as containerd has stored it."""
    encoded = ((info.get("Extensions") or {}).get(_CRI) or {}).get("value")
    try:
        return (files.parse_json(base64.b64decode(encoded)).get("Metadata") or {}) if encoded else {}
    except ValueError as error:
        raise UnknownError(f"containerd's record of it cannot be read: {error}") from None
