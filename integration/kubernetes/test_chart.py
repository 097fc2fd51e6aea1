"""The Helm chart on a cluster that shares only a bucket: notices, second tries, upgrades and removal."""

import base64
import json
import os
import re

import pytest
import yaml

from integration import demo_kubernetes
from integration import kubernetes_scenes as scenes
from integration.kubernetes_scenes import counting, name_of, told, wait_for_completion
from integration.testbed import bucket, workloads
from integration.testbed.cluster import CHART, CONTAINERD
from integration.testbed.metadata import Metadata

pytestmark = [pytest.mark.slow, scenes.PATIENCE]
PORT = 8169
VALUES = {
    "cloud": "aws",
    "encryption": {"keySecret": "keys"},
    "settings": {"metadata_url": f"http://127.0.0.1:{PORT}", "store_timeout": "8s"},
}


def new_key():
    return base64.b64encode(os.urandom(32)).decode()


@pytest.fixture(scope="module")
def cluster():
    with scenes.started(shared=False) as cluster:
        cluster.clouds = {name: Metadata(node, "aws").start(PORT) for name, node in cluster.workers.items()}
        cluster.kubectl("create", "namespace", "tardis")
        cluster.apply_secret("keys", {"keys": new_key()})
        # Node b's doctor is to fail.
        cluster.workers["b"].write(
            "/etc/criu/refuse", '#!/bin/sh\n[ "$CRTOOLS_SCRIPT_ACTION" != pre-dump ]\n', 0o755
        )
        cluster.workers["b"].write("/etc/criu/runc.conf", "action-script /etc/criu/refuse\n")
        cluster.kubectl("taint", "nodes", "a", "b", "tardis/not-ready:NoSchedule")
        cluster.load_node_image()
        cluster.helm_install(**VALUES)
        cluster.wait(
            lambda: [is_ready(cluster, name) for name in "ab"] == ["true", "false"], "the doctors", 300
        )
        cluster.unready = cluster.kubectl("describe", "node", "b").stdout
        cluster.workers["b"].run("rm", "/etc/criu/runc.conf")
        cluster.wait_for_daemonset()
        cluster.wait_for_controller()
        yield cluster


@pytest.fixture(autouse=True)
def tidy(cluster):
    yield
    scenes.clear(cluster)


def is_ready(cluster, name):
    return cluster.get("node", name)["metadata"]["labels"].get("tardis/ready")


def start(cluster, manifest, worker="a", count=1):
    with cluster.only(worker):
        cluster.apply(manifest)
        return counting(cluster, name_of(manifest), worker, count)


def test_a_node_takes_pods_only_once_its_doctor_has_passed(cluster):
    assert all(
        each in cluster.unready for each in ("TardisNotReady", "not be checkpointed", "tardis/not-ready:")
    )
    assert (is_ready(cluster, "b"), cluster.get("node", "b")["spec"].get("taints")) == ("true", None)


def test_values_are_checked_and_monitoring_is_optional(cluster):
    def render(*values):
        return cluster.helm("template", "tardis", CHART, *(f"--set={each}" for each in values), check=False)

    url = "store.url=s3://bucket/prefix"
    assert "each rendering would make another key" in render(url).stderr
    assert "allow_unencrypted = true" in render(url, "encryption.enabled=false").stdout
    assert "tardis-key" not in render("defaults.TARDIS_NETWORKFS_HOST_PATH=/mnt").stdout
    url += ",encryption.keySecret=keys"
    assert "Set only one" in render(url, "encryption.enabled=false").stderr
    assert "die with their node" in render().stderr
    for mistake in "store.url=bucket", "defaults.TARDIS_RESTOER=1", "settings.claim_leese=1", "clod=aws":
        assert "schema" in render(url, mistake).stderr
    assert "monitoring.coreos.com" not in render(url).stdout
    made = render(url, "metrics.podMonitor.enabled=true", "metrics.rules.enabled=true").stdout
    kinds = {each["kind"]: each for each in yaml.safe_load_all(made) if each}
    cluster.control.run(
        "promtool", "check", "rules", "/dev/stdin", input=json.dumps(kinds["PrometheusRule"]["spec"])
    )
    pod = kinds["DaemonSet"]["spec"]["template"]
    assert kinds["PodMonitor"]["spec"]["selector"]["matchLabels"] == pod["metadata"]["labels"]
    assert pod["spec"]["containers"][0]["ports"][0]["name"] == "metrics"


def test_a_job_with_no_retries_completes_through_three_notices(cluster):
    manifest = workloads.plain_job("spot", backoffLimit=0)
    [worker] = manifest["spec"]["template"]["spec"]["containers"]
    worker["command"][-1] = worker["command"][-1].replace(
        "time.sleep(1)", "time.sleep(1); os.path.exists('/end') and exit()"
    )
    [pod], tokens = start(cluster, manifest)
    for here, there in "ab", "ba", "ab":
        cluster.clouds[here].preempt()
        try:
            old, ([pod], now) = pod, counting(cluster, "spot", there, timeout=240)
            assert now.keys() == tokens.keys() and cluster.get("node", here)["spec"]["unschedulable"]
            assert "(notice)" in told(cluster, old)["Saved"]
        finally:
            # As if the machine had been stopped and started again. The later tests need it too.
            cluster.clouds[here].set(events=[])
            cluster.workers[here].sh(
                "rm /var/lib/tardis/state/doomed; systemctl restart tardis-agent.service"
            )
        cluster.wait(lambda: not cluster.get("node", here)["spec"].get("unschedulable"), "an uncordon")  # noqa: B023
    cluster.kubectl("exec", name_of(pod), "--", "touch", "/end")
    wait_for_completion(cluster, "spot")
    assert "failed" not in cluster.get("job", "spot")["status"]
    assert (
        cluster.workers["a"]
        .sh("! grep -q 'cluster.failed' /var/log/tardis/tardis.log", check=False)
        .returncode
        == 0
    )


def test_a_restore_that_needs_a_second_try_is_no_failure_and_a_mistake_is(cluster):
    _, tokens = start(cluster, workloads.plain_job("again", backoffLimit=0))
    with cluster.proxy.fault("status", "^GET .*again.*/pack-", status=503, code="SlowDown"):
        cluster.drain("a")
        [refused] = cluster.wait(
            lambda: cluster.pods(
                "--selector=job-name=again", "--field-selector=status.phase=Failed,spec.nodeName=b"
            ),
            "a refusal",
        )
    assert counting(cluster, "again", "b")[1].keys() == tokens.keys()
    assert (
        "SlowDown" in told(cluster, refused)["Refused"]
        and "failed" not in cluster.get("job", "again")["status"]
    )
    cluster.kubectl("uncordon", "a")
    cluster.apply(workloads.plain_job("wrong", env={"TARDIS_RESTORE": "requierd"}, backoffLimit=0))
    cluster.wait(lambda: cluster.get("job", "wrong")["status"].get("failed"), "the mistaken Job to fail")


def test_a_replacement_that_comes_early_waits_for_its_predecessor(cluster):
    manifest = workloads.plain_job("early", 2)
    spec = manifest["spec"]["template"]["spec"]
    # The chart's policy leaves such a Job alone, so a pod is replaced while it is still in its hook.
    spec["restartPolicy"] = "OnFailure"
    spec["containers"][0]["lifecycle"] = {"preStop": {"exec": {"command": ["sleep", "25"]}}}
    [leaving, staying], tokens = start(cluster, manifest, count=2)
    with cluster.only("b"):
        cluster.kubectl("delete", "pod", name_of(leaving), "--wait=false")
        [token] = counting(cluster, "early", "b")[1]
    assert token in tokens and token not in cluster.kubectl("logs", name_of(staying)).stdout


def test_a_job_at_risk_is_told(cluster):
    manifest = workloads.plain_job(
        "risky", env={"TARDIS_CHECKPOINT_INTERVAL": "3s", "TARDIS_SAVE_MOUNTS": "none"}
    )
    spec = manifest["spec"]["template"]["spec"]
    spec["volumes"], [worker] = [{"name": "v", "emptyDir": {}}], spec["containers"]
    worker["volumeMounts"] = [{"name": "v", "mountPath": "/v"}]
    worker["command"][-1] = "held = open('/v/file', 'w')\n" + worker["command"][-1]
    [pod], _ = start(cluster, manifest)
    assert "/v/file" in cluster.wait(lambda: told(cluster, pod).get("AtRisk"), "an Event")


def test_jobs_outlast_a_rewritten_configuration_an_upgrade_and_an_uninstall(cluster):
    node = cluster.workers["a"]
    [pod], tokens = start(cluster, workloads.plain_job("steady", backoffLimit=0))
    pid = node.path("/run/containerd.pid").read_text()
    node.write("/etc/containerd/config.toml", CONTAINERD)
    cluster.wait(lambda: node.path("/run/containerd.pid").read_text() != pid, "containerd's restart")
    cluster.wait(lambda: not node.run("ctr", "version", check=False).returncode, "containerd")
    assert "tardis-runc" in node.path("/etc/containerd/config.toml").read_text()

    build, keys = (node.path(each).read_text() for each in ("/opt/tardis-node/build-id", "/etc/tardis/keys"))
    cluster.load_node_image("next")
    cluster.apply_secret("keys", {"keys": (both := f"{new_key()}\n{keys}")})
    cluster.helm_install(**VALUES, defaults={"TARDIS_CHECKPOINT_INTERVAL": "20m"})
    cluster.wait_for_daemonset()
    assert node.path("/opt/tardis-node/build-id").read_text() != build
    assert node.path("/etc/tardis/keys").read_text() == both

    cluster.helm("uninstall", "tardis")
    cluster.wait(lambda: not cluster.pods("--namespace=tardis"), "the DaemonSet to go")
    assert counting(cluster, "steady", "a")[0][0]["metadata"]["uid"] == pod["metadata"]["uid"]
    node.run("tardis", "checkpoint", "--all", "--leave-running", check=False)
    [saved] = [
        each for each in json.loads(node.run("tardis", "list", "--json").stdout) if "steady" in each["job"]
    ]
    assert saved["items"][0]["encrypted"] and bucket.SECRET not in node.log_text()

    cluster.helm_install(**VALUES)
    cluster.wait_for_daemonset()
    cluster.drain("a")
    assert counting(cluster, "steady", "b")[1].keys() == tokens.keys()
    cluster.kubectl("uncordon", "a")


def test_the_demo_shows_the_drain(cluster, capsys):
    assert demo_kubernetes.drain(cluster) == 0
    before, after = capsys.readouterr().out.split("node/a drained")
    assert re.search(r"Job/count +running +a ", before) and re.search(
        r"Job/count +running +b +\d+s .*iB", after
    )
