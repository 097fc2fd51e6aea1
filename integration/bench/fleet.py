"""The controller's memory and requests on the real API server, beside Jobs with a pod and a Checkpoint each.

Two nodes cannot run those, so the pods are never scheduled, and this plays the reporters.
"""

import http.client
import json
import re
import ssl
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

JOBS, NAMESPACES = 5000, 10
# A timed checkpoint of each job in ten minutes.
CHANGES_A_MINUTE = JOBS // 10
_FLOW = {
    "apiVersion": "flowcontrol.apiserver.k8s.io/v1",
    "kind": "FlowSchema",
    "metadata": {"name": "counted"},
    "spec": {
        "priorityLevelConfiguration": {"name": "workload-low"},
        "matchingPrecedence": 100,
        "rules": [
            {
                "subjects": [
                    {
                        "kind": "ServiceAccount",
                        "serviceAccount": {"namespace": "tardis", "name": "tardis-controller"},
                    }
                ],
                "resourceRules": [
                    {
                        "verbs": ["*"],
                        "apiGroups": ["*"],
                        "resources": ["*"],
                        "namespaces": ["*"],
                        "clusterScope": True,
                    }
                ],
            }
        ],
    },
}


def controller() -> dict:
    from integration.testbed import cluster_programs
    from integration.testbed.cluster import Cluster

    cluster_programs.prepare()
    with Cluster(shared=False) as cluster:
        cluster.install_chart(controller={"replicas": 1})
        cluster.apply(_FLOW)
        deployment = "deployment/tardis-controller", "--namespace=tardis"

        def requests() -> int:
            text = cluster.kubectl("get", "--raw=/metrics").stdout
            return sum(
                map(int, re.findall(r'_dispatched_requests_total\{flow_schema="counted".*\} (\d+)', text))
            )

        def measured(work) -> dict:
            before = requests()
            work()
            found = (
                it.sh("cat /proc/$(pgrep -f '[t]ardis.controller$')/status", check=False)
                for it in cluster.workers.values()
            )
            peak = int(re.search(r"VmHWM:\s*(\d+)", "".join(each.stdout for each in found))[1])
            return {"peak MiB": [peak / 1024], "requests": [requests() - before]}

        def play(action: str) -> None:
            cluster.control.run("python3", "-I", "/src/integration/bench/fleet.py", action, timeout=3000)

        def start() -> None:
            cluster.kubectl("scale", *deployment, "--replicas=1")
            cluster.wait_for_controller()

        figures = {"no jobs": measured(lambda: None)}
        cluster.kubectl("scale", *deployment, "--replicas=0")
        play("fill")
        figures["its start"] = measured(start)
        figures[f"a minute with {CHANGES_A_MINUTE} checkpoints"] = measured(lambda: play("change"))
        figures["50 owners' requests"] = measured(lambda: play("ask"))
        return figures


def _send(method: str, path: str, body: dict | None, link: http.client.HTTPSConnection) -> dict:
    kind = "merge-patch+json" if method == "PATCH" else "json"
    token = Path("/etc/kubernetes/tokens").read_text().partition(",")[0]
    link.request(
        method,
        path,
        body and json.dumps(body),
        {"Authorization": f"Bearer {token}", "Content-Type": f"application/{kind}"},
    )
    answer = json.load(link.getresponse())
    if answer.get("kind") == "Status":
        sys.exit(answer["message"])
    return answer


def _connect() -> http.client.HTTPSConnection:
    context = ssl.create_default_context(cafile="/etc/kubernetes/certificate.pem")
    return http.client.HTTPSConnection("10.77.0.1", 6443, context=context)


def _checkpoints(number: int) -> str:
    return f"/apis/tardis.internal/v1alpha1/namespaces/n{number % NAMESPACES}/checkpoints"


def _fill(first: int) -> None:
    link, namespace = _connect(), f"n{first}"
    _send("POST", "/api/v1/namespaces", {"metadata": {"name": namespace}}, link)
    time.sleep(3)  # for its service account
    container = {"name": "main", "image": "app:1", "env": [{"name": "TARDIS_ENABLE", "value": "1"}]}
    spec = {
        "runtimeClassName": "tardis",
        "restartPolicy": "Never",
        "containers": [container],
        "schedulingGates": [{"name": "never"}],
    }
    for number in range(first, JOBS, NAMESPACES):
        name, now = f"job-{number}", "2027-01-01T00:00:00Z"
        job = {
            "metadata": {"name": name},
            "spec": {"managedBy": "tardis.test/nobody", "template": {"spec": spec}},
        }
        uid = _send("POST", f"/apis/batch/v1/namespaces/{namespace}/jobs", job, link)["metadata"]["uid"]
        _send(
            "POST", f"/api/v1/namespaces/{namespace}/pods", {"metadata": {"name": name}, "spec": spec}, link
        )
        empty = {
            "apiVersion": "tardis.internal/v1alpha1",
            "kind": "Checkpoint",
            "metadata": {"name": f"{name}.main"},
        }
        _send("POST", _checkpoints(number), empty, link)
        successor = {
            "seat": f"any {uid}  main",
            "revision": uid,
            "image": "app:1",
            "digest": f"sha256:{number:064}",
        }
        successor |= {
            "restore": "patient",
            "cpu": {"features": " ".join(f"avx512_{it}" for it in range(40)), "without": "mpx"},
        }
        status = {
            "job": f"k8s.io/{namespace}_{name}_main",
            "store": "s3://bucket/tardis",
            "state": "saved",
            "standing": "active",
        }
        status |= {"workload": f"Job/{name}", "savedAt": now, "size": "1 GiB", "successor": successor}
        status |= {
            "owner": {"kind": "Job", "name": name, "uid": uid},
            "why": [{"time": now, "cause": "x" * 300}] * 3,
        }
        status |= {"checkpoints": [{"name": "gen-1", "kind": "kept", "taken": now, "size": "1 GiB"}] * 2}
        _send("PATCH", f"{_checkpoints(number)}/{name}.main/status", {"status": status}, link)


def _play(action: str) -> None:
    if action == "fill":
        with ThreadPoolExecutor(NAMESPACES) as pool:
            list(pool.map(_fill, range(NAMESPACES)))
        return
    link, began = _connect(), time.monotonic()
    for number in range(CHANGES_A_MINUTE if action == "change" else 50):
        path = f"{_checkpoints(number)}/job-{number}.main"
        if action == "change":
            _send("PATCH", f"{path}/status", {"status": {"size": "2 GiB"}}, link)
            time.sleep(max(began + 60 * (number + 1) / CHANGES_A_MINUTE - time.monotonic(), 0))
        else:
            _send("PATCH", path, {"metadata": {"annotations": {"tardis/request": "save"}}}, link)
            while "annotations" in _send("GET", path, None, link)["metadata"]:
                time.sleep(0.05)


if __name__ == "__main__":
    _play(sys.argv[1])
