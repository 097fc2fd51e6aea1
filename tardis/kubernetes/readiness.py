"""Labelling a node as fit for Tardis's pods once `tardis doctor` has passed, and keeping it registered."""

from __future__ import annotations

import json
import subprocess
from pathlib import Path

from tardis import log
from tardis.bundle import cpu
from tardis.errors import TardisError
from tardis.install import engines, host
from tardis.kubernetes.api import Api
from tardis.node.context import Node

READY, CPU_LEVEL = "tardis/ready", "tardis/cpu-level"
# For an autoscaler to put on new nodes, since it has to promise their labels in advance.
STARTUP_TAINT = "tardis/not-ready"
_TIMEOUT = 900


class Readiness:
    def __init__(self, api: Api, node: Node, ready_file: Path) -> None:
        self._api, self._state, self._ready_file = api, node.state, ready_file
        self._has_passed, self._said = False, ""

    def tick(self) -> None:
        if any(each.engine == "containerd" and not each.registered for each in engines.registrations()):
            message = "containerd's configuration has lost the runtime, which is put back"
            log.warning("cluster.registering", message)
            if (install := _tardis("install", "--engine=containerd", "--restart")).returncode:
                self._has_passed = False
                log.error("cluster.failed", install.stderr[-500:], reason="install_failed")
        if self._has_passed:
            return
        try:
            checks = json.loads((doctor := _tardis("doctor", "--json")).stdout)["checks"]
        except ValueError:
            raise TardisError(f"`tardis doctor` failed: {doctor.stderr[-500:]}") from None
        failed = ". ".join(f"{it['message']}. {it['remedy']}" for it in checks if it["status"] == "failed")
        self._label(passed=not failed)
        if failed and failed != self._said:
            log.warning("cluster.not_ready", f"this node takes no pods of Tardis's: {failed}")
            self._api.event(None, "TardisNotReady", failed, is_warning=True)
        self._has_passed, self._said = not failed, failed
        if self._has_passed:
            self._ready_file.touch()

    def _label(self, *, passed: bool) -> None:
        levels = cpu.levels_here()
        labels = {CPU_LEVEL: levels[-1] if levels else None}
        labels |= {f"tardis/{level}": "true" if level in levels else None for level in cpu.LEVELS}
        # A kubelet that restarts would end the pods whose selector no longer fits.
        if passed or not self._state.records():
            labels[READY] = str(passed).lower()
        node = self._api.change_node({"metadata": {"labels": labels}})
        taints = node["spec"].get("taints", [])
        if passed and (others := [each for each in taints if each["key"] != STARTUP_TAINT]) != taints:
            unchanged = {"resourceVersion": node["metadata"]["resourceVersion"]}
            self._api.change_node({"metadata": unchanged, "spec": {"taints": others}})


def _tardis(*words: str) -> subprocess.CompletedProcess[str]:
    try:
        return host.run([str(host.scripts_directory() / "tardis"), *words], _TIMEOUT)
    except subprocess.TimeoutExpired:
        raise TardisError(f"`tardis {words[0]}` did not end in {_TIMEOUT}s", reason="timeout") from None
