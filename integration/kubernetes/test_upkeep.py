"""The plain manifests over time: upgrades, changed settings, failed probes, and the loss of a node."""

import json

import pytest

from integration import kubernetes_scenes as scenes
from integration.kubernetes_scenes import config_of, id_of, logged, start, stored, wait_for_restart
from integration.testbed import workloads
from integration.testbed.cluster import CONTAINERD, DEPLOY

pytestmark = [pytest.mark.slow, scenes.PATIENCE]


@pytest.fixture
def cluster():
    with scenes.started() as cluster:
        yield cluster


def apply_with(cluster, settings):
    cluster.control.sh(
        f"mkdir -p /tmp/deploy; cp {DEPLOY}/* /tmp/deploy; cat >>/tmp/deploy/config.toml", input=settings
    )
    cluster.kubectl("apply", "-k", "/tmp/deploy")


def test_the_daemonset_is_upgraded_and_removed_under_a_running_job(cluster):
    cluster.install_tardis()
    node, job = cluster.workers["a"], cluster.job("set")
    start(cluster, workloads.stateful_set("set"))
    token, build = job.token(), node.path("/opt/tardis-node/build-id").read_text()

    apply_with(cluster, "log_al_calls = true\n")
    cluster.wait(
        lambda: "did you mean log_all_calls" in json.dumps(cluster.pods("-n", "tardis")), "a refusal"
    )
    assert not any(
        "log_al" in it.path("/etc/tardis/config.toml").read_text() for it in cluster.workers.values()
    )

    cluster.load_node_image("next")
    apply_with(cluster, "log_all_calls = true\n")
    cluster.wait_for_daemonset()
    assert node.path("/opt/tardis-node/build-id").read_text() != build
    calls = node.path("/var/log/systemctl.log").read_text().splitlines()
    assert calls.count("try-restart containerd.service") == 1
    assert "try-restart tardis-agent.service" in calls

    # With log_all_calls, Tardis reads the config of a sandbox too.
    [pod] = start(cluster, workloads.pod("plain", workloads.container("plain") | {"env": []}))
    sandbox = config_of(cluster, "a", id_of(pod))["annotations"]["io.kubernetes.cri.sandbox-id"]
    assert "env" not in config_of(cluster, "a", sandbox)["process"]
    assert {line["level"] for line in node.log(sandbox)} == {"INFO"}
    cluster.kubectl("delete", "pod", "plain", "--grace-period=1")

    assert "k8s.io/" in node.run("tardis", "uninstall", check=False).stderr
    cluster.drain("a")
    cluster.running("set", "b")
    assert job.token() == token

    cluster.kubectl("label", "node", "a", "tardis-")
    cluster.wait(lambda: len(cluster.pods("-n", "tardis")) == 1, "the DaemonSet to leave")
    cluster.wait(
        lambda: not node.run("tardis", "uninstall", "--restart", check=False).returncode, "uninstall"
    )
    assert node.path("/etc/containerd/config.toml").read_text() == CONTAINERD


def test_a_job_outlives_a_failed_probe_and_its_node(cluster):
    cluster.install_tardis()
    container = workloads.named_by_pod("set", TARDIS_CHECKPOINT_INTERVAL="10s")
    probe = {
        "exec": {"command": ["sh", "-c", "! rm /control/set/sick"]},
        "periodSeconds": 1,
        "failureThreshold": 1,
        "timeoutSeconds": 60,
    }
    [pod] = start(cluster, workloads.stateful_set("set", container | {"livenessProbe": probe}))
    job = cluster.job("set")
    token = job.token()

    (job.control / "sick").touch()
    wait_for_restart(cluster, pod)
    assert job.token() == token

    def timed():
        return [
            it for it in logged(cluster, "a", "set", "checkpoint.succeeded") if it["trigger"] == "interval"
        ]

    job.do("step = 'restarted'")
    before = len(timed())
    cluster.wait(lambda: len(timed()) > before + 1, "a timed checkpoint", 300)
    cluster.kubectl("cordon", "a")
    cluster.crash("a")
    cluster.kubectl("delete", "pod", "set-0", "--force", "--grace-period=0")

    cluster.running("set", "b")
    assert job.ask("token, step") == (token, "restarted")
    assert logged(cluster, "b", "set", "claim.expired")
    assert stored(cluster, "set") == ["default_set-0_worker"]
