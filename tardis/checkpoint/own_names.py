"""The names and addresses of a container, its pod and its node. No two containers of a job share them."""

from __future__ import annotations

import contextlib
import os
import re
import socket
from collections.abc import Iterator

from tardis import files
from tardis.bundle import job
from tardis.bundle.config import Bundle
from tardis.linux import netlink

# What pods usually call the values of the downward API. A node's name in Kubernetes need not be its host's.
_DOWNWARD = re.compile(r"(?:MY_|K8S_|KUBE_|KUBERNETES_)?(POD_?(?:NAME|IPS?|UID)|NODE_?(?:NAME|IP)|HOST_?IP)")
_MAX_HOSTS = 1 << 16


def in_use(bundle: Bundle) -> dict[str, str]:
    """Those that the container's variables have in them, each with its kind."""
    values = "\n".join(value for name, value in bundle.variables.items() if name != "HOSTNAME")
    return {word: kind for word, kind in _all(bundle) if word and re.search(pattern(word), values)}


def pattern(*words: str) -> str:
    """Matches any of them, but not inside a longer word or number."""
    choices = "|".join(map(re.escape, sorted(words, key=len, reverse=True)))
    return f"(?<![A-Za-z0-9])({choices})(?![A-Za-z0-9])"


def _all(bundle: Bundle) -> Iterator[tuple[str, str]]:
    node, host = os.uname().nodename, bundle.variables.get("HOSTNAME") or str(bundle.spec.get("hostname", ""))
    yield from ((word, "name") for word in (node, node.partition(".")[0], host))
    yield from ((word, "address") for word in _node_addresses())
    if not (pod := job.pod_of(bundle.annotations)):
        return
    yield from ((pod.name, "name"), (pod.uid, "name"))
    yield from ((word, "address") for word in _addresses_of(host or pod.name, bundle))
    for name, value in bundle.variables.items():
        if found := _DOWNWARD.fullmatch(name):
            yield from ((word, "address" if "IP" in found[1] else "name") for word in value.split(","))


def _addresses_of(host: str, bundle: Bundle) -> list[str]:
    """The kubelet writes a pod's addresses into its hosts file."""
    with contextlib.suppress(OSError):
        if source := bundle.bind_source("/etc/hosts"):
            with files.open_regular(source, follow=True) as file:
                rows = map(str.split, file.read(_MAX_HOSTS).decode(errors="replace").splitlines())
            return [row[0] for row in rows if host in row[1:] and not row[0].startswith("#")]
    return []


def _node_addresses() -> Iterator[str]:
    with (
        contextlib.suppress(OSError),
        socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel,
    ):
        kernel.settimeout(10)
        # In IPVS mode kube-proxy gives that device the address of every Service.
        skipped = {index for index, name in socket.if_nameindex() if name == "kube-ipvs0"}
        for address, index, scope in netlink.addresses(kernel):
            if scope == netlink.GLOBAL_SCOPE and index not in skipped:
                yield address
