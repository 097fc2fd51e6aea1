"""The agent's metrics after real checkpoints and restores, and the alert rules under promtool."""

import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from integration.scenes import checkpoint
from integration.testbed.node import wait_for

RULES = "/src/deploy/prometheus"


def page(node, port=9479):
    return node.run(
        "curl", "--silent", "--max-time", "30", f"http://127.0.0.1:{port}/metrics", check=False
    ).stdout


def value(node, metric, **labels):
    samples = [sample for family in text_string_to_metric_families(page(node)) for sample in family.samples]
    return next((s.value for s in samples if s.name == metric and s.labels == labels), None)


def test_outcomes_reasons_durations_bytes_and_age(containerd, node, name):
    odd = 'a"b\\c é'
    env, job = {"TARDIS_JOB": odd, "TARDIS_CHECKPOINT_INTERVAL": "1d"}, f"default/{odd}"
    token = containerd.start_job(name, env).token()
    before = time.time()
    checkpoint(containerd, name)
    after = time.time()
    assert containerd.start_job(name, env).token() == token
    wait_for(lambda: value(node, "tardis_restores_total", outcome="succeeded", reason="") == 1, "the count")
    assert value(node, "tardis_checkpoints_total", outcome="succeeded", reason="", trigger="engine") == 1
    for kind in ("checkpoint", "restore"):
        [line] = node.log(name, f"{kind}.succeeded")
        assert value(node, f"tardis_{kind}_bytes_total") == line["bytes"]
        assert value(node, f"tardis_{kind}_duration_seconds_sum") == pytest.approx(line["duration"], abs=1)
        assert value(node, f"tardis_{kind}_duration_seconds_count") == 1
    wait_for(lambda: value(node, "tardis_checkpoint_interval_seconds", tardis_job=job) == 86400, "the job")
    least = time.time() - after
    assert least <= value(node, "tardis_checkpoint_age_seconds", tardis_job=job) <= time.time() - before

    containerd.remove(name)
    assert containerd.start_job(name, env, flags=["--user", "1000:1000"]).token() != token
    wait_for(lambda: value(node, "tardis_restores_total", outcome="failed", reason="mismatch") == 1, "it")
    failed = value(node, "tardis_last_failure_timestamp_seconds", operation="restore", reason="mismatch")
    assert after < failed < time.time()
    node.run("promtool", "check", "metrics", input=page(node))
    assert node.run("ss", "-Hltn", "sport = 9479").stdout.split()[3::5] == ["127.0.0.1:9479"]

    containerd.remove(name)
    wait_for(lambda: value(node, "tardis_containers") == 0, "the job to leave the metrics")
    assert "tardis_job=" not in page(node)


def test_a_port_that_is_taken_is_logged_and_got_later_and_the_address_can_change(fresh_node):
    node = fresh_node
    squatter = node.spawn("python3", "-m", "http.server", "--bind", "127.0.0.1", "9479")
    wait_for(lambda: page(node), "the other server")
    node.spawn("tardis", "agent")
    [line] = wait_for(lambda: node.log(event="metrics.failed"), "the complaint")
    assert "already in use" in line["message"]
    squatter.stop()
    wait_for(lambda: "tardis_containers" in page(node), "the agent to get its port")
    node.configure(metrics_address="127.0.0.1:9480")
    wait_for(lambda: "tardis_containers" in page(node, 9480) and not page(node), "the new address")
    node.configure(metrics_address="off")
    wait_for(lambda: not page(node, 9480), "the metrics to end")


def test_the_alert_rules(node):
    assert "6 rules found" in node.run("promtool", "check", "rules", f"{RULES}/alerts.yaml").stdout
    node.run("promtool", "test", "rules", f"{RULES}/alerts.test.yaml")
