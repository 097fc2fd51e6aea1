"""A cluster whose workers are whole machines, with systemd, cgroup v2 and the systemd cgroup driver."""

import contextlib
import json
from typing import Self

from integration.testbed import bucket, cluster_programs, images
from integration.testbed.cluster import CONTAINERD, KUBECONFIG, KUBELET, Cluster, ctr, pod_network
from integration.testbed.machine import Rack
from integration.testbed.systemd import Systemd

RUNC = """
[plugins."io.containerd.cri.v1.runtime".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options.SystemdCgroup = true
"""
STOCK_KUBELET = {"cgroupDriver": "systemd", "cgroupsPerQOS": True, "featureGates": {}, "crashLoopBackOff": {}}


class MachineCluster(Cluster):
    """Tardis is installed by hand, since the emulated CPU would take long over the DaemonSet's image."""

    address = Rack.address

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            rack = stack.enter_context(Rack(cluster_programs.layers()))
            self.control, self.workers = rack.node, {}
            machines = [rack.boot(name) for name in "ab"]
            self.workers = {machine.name: Systemd(machine) for machine in machines}
            self._on_workers(self._boot_worker)
            self._start_control_plane()
            self.start_bucket()
            self._on_workers(self._start_worker)
            self.wait(self._ready, "the nodes to be ready", 600)
            self._stack = stack.pop_all()
        return self

    def _boot_worker(self, node: Systemd) -> None:
        node.write("/etc/hostname", node.name)
        node.write("/etc/containerd/config.toml", CONTAINERD + RUNC)
        node.write("/etc/cni/net.d/pods.conflist", pod_network(node.address))
        node.write("/etc/kubernetes/kubelet.json", json.dumps(KUBELET | STOCK_KUBELET))
        node.configure(
            store_url=f"{bucket.URL}/cluster",
            **bucket.give_access(node, self.address),
            kubernetes_jobs=True,
            claim_lease=120,
        )
        node.boot()
        for image in cluster_programs.sandbox_image([]), images.get("busybox"):
            url = f"http://{self.address}/image/{image.archive.parent.name}/image.tar"
            node.run("busybox", "wget", "-qO", "/var/tmp/image.tar", url)
            node.run(*ctr("images", "import", "--local"), "/var/tmp/image.tar")
        node.run("tardis", "install", "--engine=containerd", "--restart", timeout=600)

    def _start_worker(self, node: Systemd) -> None:
        options = (
            "--config=/etc/kubernetes/kubelet.json",
            f"--kubeconfig={KUBECONFIG}",
            f"--node-ip={node.address}",
        )
        node.run("systemd-run", "--unit=kubelet", "kubelet", *options)
