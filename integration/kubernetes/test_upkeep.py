"""The chart over time: upgrades, changed settings, failed probes, and the loss of a node."""

import json

import pytest

from integration import kubernetes_scenes as scenes
from integration.kubernetes_scenes import config_of, id_of, logged, start, stored, wait_for_restart
from integration.testbed import workloads
from integration.testbed.cluster import CONTAINERD, STORE

pytestmark = [pytest.mark.slow, scenes.PATIENCE]


def values(**settings):
    return {"nodeSelector": {"tardis": "enabled"}, "settings": {"allowed_host_paths": [STORE], **settings}}


@pytest.fixture
def cluster():
    with scenes.started() as cluster:
        cluster.kubectl("label", "nodes", *cluster.workers, "tardis=enabled")
        cluster.install_chart(**values())
        yield cluster


def test_the_daemonset_is_upgraded_and_removed_under_a_running_job(cluster):
    node, job = cluster.workers["a"], cluster.job("set")
    start(cluster, workloads.stateful_set("set"))
    token, build = job.token(), node.path("/opt/tardis-node/build-id").read_text()

    cluster.load_node_image("next")
    cluster.helm_install(**values(log_all_calls="perhaps"))
    cluster.wait(lambda: "log_all_calls = 'perhaps'" in json.dumps(cluster.pods("-n", "tardis")), "a refusal")
    workers = cluster.workers.values()
    assert not any("log_all" in it.path("/etc/tardis/config.toml").read_text() for it in workers)
    # The node that refused has the new files by now, and so must have a new agent.
    [upgraded] = [it for it in workers if it.path("/opt/tardis-node/build-id").read_text() != build]
    assert "try-restart tardis-agent.service" in upgraded.path("/var/log/systemctl.log").read_text()

    cluster.helm_install(**values(log_all_calls=True))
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
    cluster.wait(lambda: len(cluster.reporters()) == 1, "the DaemonSet to leave")
    cluster.wait(
        lambda: not node.run("tardis", "uninstall", "--restart", check=False).returncode, "uninstall"
    )
    assert node.path("/etc/containerd/config.toml").read_text() == CONTAINERD


def test_a_job_outlives_a_failed_probe_and_its_node(cluster):
    # Under any other TARDIS_RESTORE, a failed probe gives a fresh process.
    container = workloads.named_by_pod("set", TARDIS_CHECKPOINT_INTERVAL="10s", TARDIS_RESTORE="required")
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
