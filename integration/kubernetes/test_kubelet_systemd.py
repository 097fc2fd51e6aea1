"""A pod moves under the kubelet as most clusters run it: cgroup v2, and the systemd driver."""

import pytest

from integration.kubernetes_scenes import counting, name_of
from integration.testbed import images, workloads
from integration.testbed.cluster import CHART
from integration.testbed.machine_cluster import MachineCluster

COUNT = "read token </proc/sys/kernel/random/uuid; n=0; while :; do echo $token $n; n=$((n+1)); sleep 2; done"


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(3000)
def test_a_drain_moves_a_pod_into_its_new_cgroup():
    manifest = workloads.plain_job(
        "count", env={"TARDIS_CHECKPOINT_ON_STOP": "1", "TARDIS_RESTORE": "required"}
    )
    manifest["spec"]["template"]["spec"]["containers"][0] |= {
        "image": images.get("busybox").name,
        "command": ["sh", "-c", f"echo made >/file; {COUNT}"],
        "resources": {"limits": {"memory": "200Mi"}},
    }
    with MachineCluster() as cluster:
        cluster.kubectl("label", "nodes", "a", "b", "tardis/ready=true")
        only = "--show-only=templates/runtimeclass.yaml", "--set=settings.checkpoint_dir=/unused"
        runtime_class = cluster.helm("template", "tardis", CHART, "--kube-version=1.34.0", *only).stdout
        cluster.kubectl("apply", "--filename=-", input=runtime_class)
        with cluster.only("a"):
            cluster.apply(manifest)
            [old], before = counting(cluster, "count", "a", timeout=600)
        cluster.kubectl("exec", name_of(old), "--", "sh", "-c", "echo changed >/file")

        cluster.drain("a")

        [pod], after = counting(cluster, "count", "b", timeout=600)
        assert after.keys() == before.keys() and all(after.values())
        seen = cluster.kubectl("exec", name_of(pod), "--", "cat", "/file", "/sys/fs/cgroup/memory.max").stdout
        assert seen.split() == ["changed", str(200 << 20)]
        node = cluster.workers["b"]
        [pid] = node.run("pgrep", "--oldest", "-f", "^sh -c echo made").stdout.split()
        slice_name = pod["metadata"]["uid"].replace("-", "_")
        assert f"pod{slice_name}.slice/cri-containerd-" in node.run("cat", f"/proc/{pid}/cgroup").stdout
        assert [
            line for node in cluster.workers.values() for line in node.log() if line["level"] == "ERROR"
        ] == []
