"""The chart's own encryption key: made once, brought in under running jobs, and never replaced."""

import base64
import json

import pytest

from integration import kubernetes_scenes as scenes
from integration.kubernetes_scenes import counting, name_of
from integration.testbed import workloads
from integration.testbed.host import CommandError

pytestmark = [pytest.mark.slow, scenes.PATIENCE]


def install_without_a_key(cluster):
    cluster.install_chart(encryption={"enabled": False})


def key_of(cluster):
    secret = cluster.get("secret", "tardis-key", "--namespace=tardis")
    return base64.b64decode(secret["data"]["keys"]).decode()


def settings_of(cluster):
    return cluster.get("configmap", "tardis-settings", "--namespace=tardis")["data"]["config.toml"]


def encrypted(node, name):
    [job] = [each for each in json.loads(node.run("tardis", "list", "--json").stdout) if name in each["job"]]
    return job["items"][0]["encrypted"]


def suspend(cluster, name, is_suspended):
    cluster.kubectl("patch", "job", name, "--patch", json.dumps({"spec": {"suspend": is_suspended}}))


def test_an_upgrade_brings_a_key_that_outlasts_the_release_and_loses_no_job():
    with scenes.started(shared=False) as cluster:
        node = cluster.workers["a"]
        install_without_a_key(cluster)
        with cluster.only("a"):
            for name in "waits", "runs":
                cluster.apply(workloads.plain_job(name, backoffLimit=0))
            before = {name: counting(cluster, name, "a") for name in ("waits", "runs")}
        suspend(cluster, "waits", True)
        cluster.kubectl("wait", "--for=delete", "pod", name_of(before["waits"][0][0]), "--timeout=120s")
        assert not encrypted(node, "waits")

        cluster.load_node_image()
        assert "Keep a copy" in cluster.helm_install()
        cluster.wait_for_daemonset()
        key, settings = key_of(cluster), settings_of(cluster)
        assert "allow_unencrypted_until" in settings and "allow_unencrypted =" not in settings
        assert [each.path("/etc/tardis/keys").read_text() for each in cluster.workers.values()] == [key] * 2
        cluster.drain("a")
        suspend(cluster, "waits", False)
        for name, (_, tokens) in before.items():
            assert counting(cluster, name, "b")[1].keys() == tokens.keys()
        assert encrypted(node, "runs")

        cluster.helm_install()
        assert (key_of(cluster), settings_of(cluster)) == (key, settings)
        cluster.helm("uninstall", "tardis")
        cluster.helm_install()
        assert (key_of(cluster), settings_of(cluster)) == (key, settings)

        cluster.kubectl("delete", "secret", "tardis-key", "--namespace=tardis")
        with pytest.raises(CommandError, match="a new one could not read their checkpoints"):
            cluster.helm_install()
        cluster.apply_secret("tardis-key", {"keys": key})
        cluster.helm_install()
        assert key_of(cluster) == key
