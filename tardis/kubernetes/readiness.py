"""Labelling a node as fit for Tardis's pods once `tardis doctor` has passed, and keeping it registered."""

from __future__ import annotations

import json
import subprocess
import time
from pathlib import Path

from tardis import gpu, log
from tardis.bundle import cpu
from tardis.checkpoint import facts
from tardis.errors import TardisError
from tardis.install import engines, host
from tardis.kubernetes.api import Api
from tardis.kubernetes.objects import CPU_FEATURE, CPU_LEVEL, GPU, READY, Object, gpu_labels
from tardis.node.context import Node

# For an autoscaler to put on new nodes, since it has to promise their labels in advance.
# Cluster Autoscaler takes only the second for one that will go.
STARTUP_TAINTS = "tardis/not-ready", "startup-taint.cluster-autoscaler.kubernetes.io/tardis"
# Karpenter may add its taint after the doctor has passed. On an older node, it is looked for less often.
_YOUNG, _SELDOM = 900, 300
_GPU_RETRY = 60
_TIMEOUT = 900


class Readiness:
    def __init__(self, api: Api, node: Node, ready_file: Path) -> None:
        self._api, self._node, self._ready_file = api, node, ready_file
        self._has_passed, self._said = False, ""
        self._started, self._looked_at = time.monotonic(), 0.0
        self._examined_at, self._gpu_labels = 0.0, dict[str, str]()

    def tick(self) -> None:
        if any(each.engine == "containerd" and not each.registered for each in engines.registrations()):
            message = "containerd's configuration has lost the runtime, which is put back"
            log.warning("cluster.registering", message)
            if (install := _tardis("install", "--engine=containerd", "--restart")).returncode:
                self._has_passed = False
                log.error("cluster.failed", install.stderr[-500:], reason="install_failed")
        if self._has_passed and not self._has_untried_gpus():
            if self._proven_gpus() != self._gpu_labels:
                self._label(passed=True)
            if (now := time.monotonic()) - self._started < _YOUNG or now - self._looked_at > _SELDOM:
                self._untaint(self._api.change_node({}))
                self._looked_at = now
            return
        self._examined_at = time.monotonic()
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

    def _has_untried_gpus(self) -> bool:
        """A driver is often installed or replaced after Tardis."""
        if not gpu.is_present() or time.monotonic() - self._examined_at < _GPU_RETRY:
            return False
        from tardis.gpu import proof

        return not (found := proof.read(self._node.state_dir)) or found.module != proof.module()

    def _proven_gpus(self) -> dict[str, str]:
        if not gpu.is_present():
            return {}
        from tardis.gpu import proof

        if not (found := proof.read(self._node.state_dir)) or found.module != proof.module():
            return {}
        # A job that has the driver's files and uses no GPU needs no more than that driver.
        return gpu_labels(found.driver, () if found.problem else found.models)

    def _label(self, *, passed: bool) -> None:
        levels = cpu.levels_here()
        labels = {CPU_LEVEL: levels[-1] if levels else None}
        labels |= {f"tardis/{level}": "true" if level in levels else None for level in cpu.LEVELS}
        # A machine that is stopped may come back with another CPU.
        had = self._api.change_node({})["metadata"].get("labels", {})
        labels |= {label: None for label in had if label.startswith((CPU_FEATURE, GPU))}
        labels |= (gpus := self._proven_gpus())
        labels |= {CPU_FEATURE + flag: "true" for flag in (*facts.cpu_features(), *facts.register_sets())}
        # A kubelet that restarts would end the pods whose selector no longer fits.
        if passed or not self._node.state.records():
            labels[READY] = str(passed).lower()
        node = self._api.change_node({"metadata": {"labels": labels}})
        self._gpu_labels = gpus
        if passed:
            self._untaint(node)

    def _untaint(self, node: Object) -> None:
        taints = node["spec"].get("taints", [])
        if (others := [each for each in taints if each["key"] not in STARTUP_TAINTS]) != taints:
            unchanged = {"resourceVersion": node["metadata"]["resourceVersion"]}
            self._api.change_node({"metadata": unchanged, "spec": {"taints": others}})


def _tardis(*words: str) -> subprocess.CompletedProcess[str]:
    try:
        return host.run([str(host.scripts_directory() / "tardis"), *words], _TIMEOUT)
    except subprocess.TimeoutExpired:
        raise TardisError(f"`tardis {words[0]}` did not end in {_TIMEOUT}s", reason="timeout") from None
