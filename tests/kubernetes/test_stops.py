"""Why the kubelet stopped a container."""

import pytest

from tardis.kubernetes import stops

DISRUPTION = {"type": "DisruptionTarget"}


@pytest.mark.parametrize(
    ("container", "status", "failed"),
    [
        ({"livenessProbe": {"exec": {}}}, {}, True),
        ({"startupProbe": {"exec": {}}}, {"conditions": [{"type": "Ready"}]}, True),
        ({"readinessProbe": {"exec": {}}}, {}, False),
        ({"livenessProbe": {"exec": {}}}, {"reason": "Evicted"}, False),
        ({"livenessProbe": {"exec": {}}}, {"conditions": [DISRUPTION | {"status": "True"}]}, False),
        ({"livenessProbe": {"exec": {}}}, {"conditions": [DISRUPTION | {"status": "False"}]}, True),
    ],
)
def test_a_probe_is_blamed_for_a_failed_pod_only_if_nothing_else_is(container, status, failed):
    pod = {"spec": {"containers": [{"name": "main", **container}]}, "status": status}
    assert stops.failed_a_probe(pod, "main") == failed


@pytest.mark.parametrize(
    ("policy", "state", "failing"),
    [
        ("Never", {"terminated": {"exitCode": 128}}, True),
        ("Never", {"terminated": {"exitCode": 0}}, False),
        ("Never", {"waiting": {}}, False),
        ("OnFailure", {"terminated": {"exitCode": 1}}, False),
    ],
)
def test_a_pod_is_failing_once_a_container_has_failed_that_it_does_not_restart(policy, state, failing):
    statuses = [{"state": {"running": {}}}, {"state": state}]
    assert (
        stops.is_failing({"spec": {"restartPolicy": policy}, "status": {"containerStatuses": statuses}})
        == failing
    )
