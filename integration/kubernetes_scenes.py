"""Steps and questions that the Kubernetes tests share."""

import contextlib
import json

import pytest

from integration.testbed import cluster_programs, conda
from integration.testbed.cluster import Cluster

# The first run downloads Kubernetes.
PATIENCE = pytest.mark.timeout(1800)


@contextlib.contextmanager
def started(**options):
    try:
        cluster_programs.prepare()
    except conda.NoMicromambaError as error:
        pytest.skip(str(error))
    with Cluster(**options) as cluster:
        yield cluster


def start(cluster, manifest, worker="a", count=1):
    """Create a workload on that node, and return its pods once they run."""
    with cluster.only(worker):
        cluster.apply(manifest)
        return cluster.running(
            name_of(manifest), worker, count, manifest["metadata"].get("namespace", "default")
        )


def clear(cluster, namespace="default"):
    """Delete every workload. The standard job ignores its stop signal, and no test is to wait for that."""
    what = "jobs,deployments,statefulsets,pods"
    cluster.kubectl("delete", what, "--all", "--wait=false", "--grace-period=1", f"--namespace={namespace}")


def name_of(thing):
    return thing["metadata"]["name"]


def status_of(pod, container="worker"):
    return next((it for it in pod["status"].get("containerStatuses", []) if it["name"] == container), {})


def id_of(pod, container="worker"):
    return status_of(pod, container)["containerID"].removeprefix("containerd://")


def config_of(cluster, worker, id):
    bundle = f"/run/containerd/io.containerd.runtime.v2.task/k8s.io/{id}"
    return json.loads(cluster.workers[worker].path(f"{bundle}/config.json").read_text())


def wait_for_restart(cluster, pod, container="worker"):
    def restarted():
        now = cluster.get("pod", name_of(pod))
        return (
            "running" in status_of(now, container)["state"]
            and id_of(now, container) != id_of(pod, container)
            and now
        )

    return cluster.wait(restarted, f"{container} of {name_of(pod)} to restart")


def wait_for_completion(cluster, name):
    cluster.wait(
        lambda: "completionTime" in cluster.get("job", name)["status"], f"the Job {name} to complete"
    )


def stored(cluster, name):
    """The jobs of a workload that have a checkpoint."""
    return sorted(path.name for path in cluster.store.glob(f"checkpoint/k8s.io/*_{name}[._-]*"))


def logged(cluster, worker, name, event=None):
    return [line for line in cluster.workers[worker].log(event=event) if f"_{name}" in line.get("job", "")]


def told(cluster, pod):
    """The Events that Tardis has recorded of a pod, by reason."""
    found = cluster.get("events", f"--field-selector=involvedObject.uid={pod['metadata']['uid']}")["items"]
    return {each["reason"]: each["message"] for each in found if each["source"].get("component") == "tardis"}


def counting(cluster, name, worker, count=1, timeout=120):
    """The running pods of a Job like the chart's example, and the first token and count of each."""

    def found():
        where = f"--field-selector=status.phase=Running,spec.nodeName={worker}"
        pods = [
            it
            for it in cluster.pods(f"--selector=job-name={name}", where)
            if "deletionTimestamp" not in it["metadata"]
        ]
        words = [cluster.kubectl("logs", name_of(pod), check=False).stdout.split()[:2] for pod in pods]
        return len(pods) == count and all(words) and (pods, {token: int(number) for token, number in words})

    return cluster.wait(found, f"{count} of {name} to count on {worker}", timeout)
