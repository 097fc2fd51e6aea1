"""On a real kubelet, with the chart's defaults: what would help a plain container helps an enabled one."""

import json

import pytest

from integration import kubernetes_scenes as scenes
from integration.kubernetes_scenes import logged, name_of, start, status_of, told, wait_for_restart
from integration.testbed import cluster_programs, images, workloads
from integration.testbed.cluster import ctr
from integration.testbed.job import COMMAND, CONTROL

pytestmark = [scenes.PATIENCE, pytest.mark.slow]

# It answers a probe at /, and exits 0 at /quit.
SERVE = """
import http.server, threading
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200); self.end_headers()
        if self.path == "/quit": os._exit(0)
threading.Thread(target=http.server.HTTPServer(("", 8000), Handler).serve_forever, daemon=True).start()
"""
# Its probe fails once the job has been told to hang, which only its memory and its own files remember.
PROBE = {"exec": {"command": ["sh", "-c", "! [ -e /hung ]"]}, "periodSeconds": 1, "timeoutSeconds": 10}
IMPORT = ctr("images", "import", "--local")
HOLD_UP = """
while criu=$(sed -n 's/^TracerPid:.//p' /proc/$0/status); [ "$criu" = 0 ]; do :; done
kill -STOP "$criu"; sleep 10; kill -CONT "$criu"
"""


@pytest.fixture(scope="module")
def cluster():
    with scenes.started() as cluster:
        cluster.install_chart()
        yield cluster


@pytest.fixture(autouse=True)
def tidy(cluster):
    yield
    cluster.kubectl(
        "delete",
        "jobs,statefulsets,deployments,services,pods",
        "--selector=app",
        "--wait=false",
        "--grace-period=1",
    )


def worker(handle, env=(), **fields):
    """A container with nothing of Tardis's but the switch, which hears `cluster.job(handle)`."""
    variables = [{"name": "TARDIS_ENABLE", "value": "1"}, *env]
    return workloads.named_by_pod(handle) | {"env": variables, **fields}


def workload(kind, name, container, **spec):
    manifest = workloads.stateful_set(name, container) | {"kind": kind}
    manifest["metadata"]["labels"] = {"app": name}
    if kind == "Job":
        template = manifest["spec"]["template"]
        template["spec"]["restartPolicy"] = "Never"
        manifest |= {"apiVersion": "batch/v1", "spec": {"template": template}}
    manifest["spec"] |= spec
    return manifest


def field(name, path):
    return {"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}}


def successor(cluster, name, old):
    def found():
        pods = cluster.pods(f"--selector=app={name}", "--field-selector=status.phase=Running")
        new = (it for it in pods if it["metadata"]["uid"] != old["metadata"]["uid"])
        return next((it for it in new if "running" in status_of(it).get("state", {})), None)

    return cluster.wait(found, f"the next pod of {name}")


def warning(cluster, pod):
    return cluster.wait(lambda: told(cluster, pod).get("StartedAfresh"), "an Event")


def test_a_failed_liveness_probe_gives_a_fresh_process(cluster):
    [pod] = start(cluster, workload("StatefulSet", "hung", worker("hung", livenessProbe=PROBE)))
    token = (job := cluster.job("hung")).token()
    job.do("Path('/hung').touch()")

    wait_for_restart(cluster, pod)

    assert job.token() != token and not job.ask("Path('/hung').exists()")
    assert [line["reason"] for line in logged(cluster, "a", "hung", "checkpoint.set_aside")] == ["restarted"]


def test_a_failed_liveness_probe_gives_a_jobs_next_pod_a_fresh_process(cluster):
    [pod] = start(cluster, workload("Job", "stuck", worker("stuck", livenessProbe=PROBE)))
    token = (job := cluster.job("stuck")).token()
    job.do("Path('/hung').touch()")

    new = successor(cluster, "stuck", pod)

    assert job.token() != token and "fresh process" in warning(cluster, new)


def test_a_freeze_fails_no_exec_probe_and_one_that_it_does_fail_costs_no_work(cluster):
    asks = "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000')"
    common = {"periodSeconds": 1, "timeoutSeconds": 3, "failureThreshold": 2}
    probes = {
        "by-exec": {"exec": {"command": ["python3", "-c", asks]}},
        "by-http": {"httpGet": {"port": 8000}},
    }
    startup = {"tcpSocket": {"port": 8000}, "periodSeconds": 1, "failureThreshold": 300}
    node, pods, tokens = cluster.workers["a"], {}, {}
    for name, probe in probes.items():
        container = worker(name, livenessProbe=probe | common, startupProbe=startup)
        [pods[name]] = start(cluster, workload("StatefulSet", name, container))
        cluster.job(name).do(SERVE)
        tokens[name] = cluster.job(name).token()
    for name in probes:
        cluster.wait(lambda name=name: status_of(cluster.get("pod", f"{name}-0"))["started"], "the probes")

    # A CRIU that is held up in mid-dump stands in for a job with much memory.
    for name in probes:
        saving = node.spawn("tardis", "checkpoint", "--leave-running", f"default_{name}-0_worker")
        marker = node.path(f"/run/containerd/runc/k8s.io/.tardis-{scenes.id_of(pods[name])}")
        node.run("sh", "-c", HOLD_UP, json.loads(marker.read_text())["init"]["pid"])
        saving.wait()

    wait_for_restart(cluster, pods["by-http"])
    assert {name: cluster.job(name).token() for name in probes} == tokens
    assert status_of(cluster.get("pod", "by-exec-0"))["restartCount"] == 0


def test_a_stateful_set_moves_with_its_own_address_and_starts_afresh_once_it_is_changed(cluster):
    def manifest(rate, *words, **fields):
        env = [field("ME", "status.podIP"), field("HOST", "status.hostIP"), field("WHERE", "spec.nodeName")]
        env += [field("ID", "metadata.uid"), {"name": "RATE", "value": rate}]
        command = [*COMMAND, f"{CONTROL}/set", "--at=$(ME):80", *words]
        return workload("StatefulSet", "set", worker("set", env, command=command, **fields))

    [pod] = start(cluster, manifest("0.1"))
    token = (job := cluster.job("set")).token()
    service = {"metadata": {"name": "db", "labels": {"app": "db"}}, "spec": {"ports": [{"port": 5432}]}}
    cluster.apply({"apiVersion": "v1", "kind": "Service", **service})
    with cluster.only("b"):
        cluster.kubectl("delete", "pod", "set-0", "--wait=false")
        pod = successor(cluster, "set", pod)
    assert job.token() == token
    assert cluster.kubectl("exec", "set-0", "--", "sh", "-c", "echo $DB_SERVICE_PORT").stdout == "5432\n"

    for node in cluster.workers.values():
        image = images.load(node, images.derive("python", "next", {"/v": "2"}), *IMPORT)
    for changed, named in [
        (manifest("0.5"), "differ: RATE"),
        (manifest("0.5", "more"), "command differs"),
        (manifest("0.5", "more", image=image.name), "image's content differs"),
    ]:
        cluster.apply(changed)
        pod = successor(cluster, "set", pod)
        assert token != (token := job.token()) and job.ask("os.environ['RATE']") == "0.5"
        assert named in warning(cluster, pod) and status_of(pod)["restartCount"] == 0


def test_a_deployments_rolling_update_hands_the_job_over(cluster):
    container = worker("rolling", [{"name": "TARDIS_JOB", "value": "rolling"}])
    start(cluster, workload("Deployment", "rolling", container))
    (job := cluster.job("rolling")).do("last_words = 'said on a'")
    token = job.token()

    with cluster.only("b"):
        cluster.kubectl("rollout", "restart", "deployment/rolling")
        cluster.running("rolling", "b")
    cluster.kubectl("rollout", "status", "deployment/rolling", timeout=180)

    assert job.ask("token, last_words") == (token, "said on a")
    assert not logged(cluster, "a", "rolling", "restore.succeeded")
    assert len(logged(cluster, "a", "rolling", "claim.handing_over")) == 1


def test_a_job_that_fails_after_each_restore_reaches_its_own_recovery(cluster):
    manifest = workload("Job", "rank", worker("rank"), backoffLimit=0)
    [pod] = start(cluster, manifest)
    token = (job := cluster.job("rank")).token()
    # As a rank does that finds its peers gone.
    job.do("""
        import threading
        def watch(host=os.uname().nodename):
            while Path('/etc/hostname').read_text().strip() == host: time.sleep(0.2)
            time.sleep(1); os._exit(1)
        threading.Thread(target=watch, daemon=True).start()
    """)

    cluster.drain("a", "--pod-selector=app=rank")
    cluster.kubectl("uncordon", "a")

    def lines(event):
        return [line for node in cluster.workers for line in logged(cluster, node, "rank", event)]

    cluster.wait(lambda: lines("restore.failed"), "the checkpoint to be given up", 300)
    assert [line["reason"] for line in lines("restore.failed")] == ["crash_loop"]
    assert "crashed" in warning(cluster, successor(cluster, "rank", pod))
    assert job.token() != token
    job.exit(0)
    scenes.wait_for_completion(cluster, "rank")


def test_an_images_own_stop_signal_takes_a_checkpoint(cluster):
    image = cluster_programs._variant("python", "quits:1", {"Env": [images.PATH], "StopSignal": "SIGQUIT"})
    images.load(cluster.workers["a"], image, *IMPORT)
    [pod] = start(cluster, workload("StatefulSet", "quits", worker("quits", image="quits:1")))
    token = cluster.job("quits").token()
    with cluster.only("a"):
        cluster.kubectl("delete", "pod", "quits-0", "--wait=false")
        successor(cluster, "quits", pod)
    assert cluster.job("quits").token() == token


def test_a_pre_stop_hook_that_makes_the_job_exit_0_is_no_finish(cluster):
    hooks = {
        "exec": {"exec": {"command": ["sh", "-c", 'kill -USR1 1 && echo "<done>"; sleep 5']}},
        "http": {"httpGet": {"port": 8000, "path": "/quit"}},
    }
    pods, tokens = {}, {}
    for kind, hook in hooks.items():
        name = f"hook-{kind}"
        container = worker(name, lifecycle={"preStop": hook})
        [pods[name]] = start(cluster, workload("StatefulSet", name, container))
        cluster.job(name).do(f"{SERVE}\nimport signal; signal.signal(10, lambda *_: os._exit(0))")
        tokens[name] = cluster.job(name).token()
        cluster.workers["a"].run("tardis", "checkpoint", "--leave-running", f"default_{name}-0_worker")

    with cluster.only("b"):
        cluster.kubectl("delete", "pod", *map(name_of, pods.values()), "--wait=false")
        pods = {name: successor(cluster, name, pod) for name, pod in pods.items()}

    for name, token in tokens.items():
        [retired] = logged(cluster, "a", name, "container.retired")
        assert (cluster.job(name).token(), retired["exit_code"]) == (token, 0)
        cluster.job(name).exit(0)
    for name in tokens:
        cluster.wait(lambda name=name: logged(cluster, "b", name, "checkpoint.removed"), "a real finish")
