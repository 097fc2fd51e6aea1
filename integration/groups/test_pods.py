"""Pods that are saved together, on a real cluster with the chart's defaults."""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration import kubernetes_scenes as scenes
from integration.groups.rings import Ring
from integration.kubernetes_scenes import logged, name_of, told
from integration.testbed import cache, workloads
from integration.testbed.job import COMMAND, CONTROL
from integration.workloads import test_long_jobs as long_jobs

pytestmark = [pytest.mark.timeout(3000), pytest.mark.slow]
INDEX = "batch.kubernetes.io/job-completion-index"
ENABLED = {"name": "TARDIS_ENABLE", "value": "1"}
SERVE = """
import http.server
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self): self.send_response(200); self.end_headers()
    def log_message(self, *_): pass
threading.Thread(target=http.server.HTTPServer(("", 8000), Handler).serve_forever, daemon=True).start()
"""
LAUNCH = """
import subprocess
def launch(*commands, **variables):
    global programs
    env = os.environ | {'PATH': '/opt/programs/bin:/usr/bin', 'PYTHONPATH': '/opt/jobs:/opt/dask'} | variables
    out, err = open('/out', 'w'), open('/err', 'w')
    streams = {'stdin': subprocess.DEVNULL, 'stdout': out, 'stderr': err}
    programs = [subprocess.Popen(each.split(), env=env, **streams) for each in commands]
"""


def dask():
    def build(directory):
        [programs] = (host for host, node in long_jobs.binds().items() if node == long_jobs.PREFIX)
        cache.run_tool(
            programs / "bin/python",
            "-m",
            "pip",
            "install",
            "--quiet",
            f"--target={directory}/dask",
            "distributed",
        )

    return cache.cached("dask", long_jobs.PACKAGES, build) / "dask"


def on_node(path):
    """A worker has a tmpfs on /opt."""
    return path.replace("/opt/", "/srv/")


@pytest.fixture(scope="module")
def cluster():
    binds = {host: on_node(path) for host, path in (long_jobs.binds() | {dask(): "/opt/dask"}).items()}
    with scenes.started(binds=binds) as cluster:
        cluster.install_chart()
        yield cluster


def container(handle, name="worker", env=(), **fields):
    own = [{"name": "POD", "valueFrom": {"fieldRef": {"fieldPath": "metadata.name"}}}] * ("$(POD)" in handle)
    found = workloads.named_by_pod(handle, name) | {"env": [ENABLED, *own, *env]}
    return found | {"command": [*COMMAND, f"{CONTROL}/{handle}"], **fields}


def indexed(name, count):
    """No failure of a pod may count."""
    paths = "/opt/programs", "/opt/jobs", "/opt/dask", "/usr/lib/x86_64-linux-gnu"
    worker = container(f"{name}.$(JOB_COMPLETION_INDEX)")
    worker["volumeMounts"] += [
        {"name": f"v{n}", "mountPath": it, "readOnly": True} for n, it in enumerate(paths)
    ]
    template = workloads.stateful_set(name, worker)["spec"]["template"]
    template["spec"]["volumes"] += [
        {"name": f"v{n}", "hostPath": {"path": on_node(it)}} for n, it in enumerate(paths)
    ]
    spread = {"maxSkew": 1, "topologyKey": "kubernetes.io/hostname", "whenUnsatisfiable": "ScheduleAnyway"}
    template["spec"]["topologySpreadConstraints"] = [
        spread | {"labelSelector": {"matchLabels": {"app": name}}}
    ]
    template["spec"]["restartPolicy"] = "Never"
    spec = {
        "completionMode": "Indexed",
        "completions": count,
        "parallelism": count,
        "backoffLimitPerIndex": 0,
    }
    return {
        "apiVersion": "batch/v1",
        "kind": "Job",
        "metadata": {"name": name},
        "spec": spec | {"template": template},
    }


def running(cluster, name, count):
    def found():
        pods = cluster.pods(f"--selector=app={name}", "--field-selector=status.phase=Running")
        pods = [it for it in pods if "deletionTimestamp" not in it["metadata"]]
        return len(pods) == count and sorted(pods, key=name_of)

    return cluster.wait(found, f"{count} pods of {name}", 400)


def evict(cluster, pod):
    labels = pod["metadata"]["labels"]
    which = next(
        f"{key}={labels[key]}" for key in (INDEX, "statefulset.kubernetes.io/pod-name") if key in labels
    )
    cluster.drain(
        pod["spec"]["nodeName"], f"--pod-selector=app={labels['app']},{which}", "--delete-emptydir-data"
    )


def test_pods_with_sidecars_wait_for_each_other_and_no_probe_ends_them(cluster):
    group, often = [{"name": "TARDIS_GROUP", "value": "set"}], {"periodSeconds": 2, "failureThreshold": 8}
    by_exec, by_http = {"exec": {"command": ["sh", "-c", "true && true"]}}, {"httpGet": {"port": 8000}}
    sidecar = container(
        "$(POD).sidecar", "sidecar", group, restartPolicy="Always", startupProbe=by_exec | often
    )
    worker = container("$(POD).worker", "worker", group, livenessProbe=by_exec | often)
    server = container(
        "$(POD).server", "server", group, livenessProbe=by_http | often | {"initialDelaySeconds": 30}
    )
    for each in sidecar, worker:
        each["volumeMounts"].append({"name": "shared", "mountPath": "/shared"})
    manifest = workloads.stateful_set("set", worker, server)
    manifest["spec"] |= {"replicas": 2, "podManagementPolicy": "Parallel"}
    spec = manifest["spec"]["template"]["spec"]
    spec["initContainers"] = [sidecar, {"name": "first", "image": worker["image"], "command": ["true"]}]
    spec["volumes"].append({"name": "shared", "emptyDir": {}})
    cluster.apply(manifest)
    jobs = [cluster.job(f"set-{n}.{each}") for n in (0, 1) for each in ("server", "worker", "sidecar")]
    for job in jobs[::3]:
        job.do(f"import threading\n{SERVE}", 120)
    ring = Ring(jobs, "10.88.0.1", ports=[7000, 7001, 7002] * 2)
    for job, word in zip(jobs[1:3], ["one", "other"], strict=True):
        job.do(f"log = open('/shared/log', 'a', 1); print({word!r}, file=log)")
    old, staying = running(cluster, "set", 2)
    cluster.wait(lambda: len(on_all(cluster, "set", "group.joined")) == 6, "all to join")

    cluster.kubectl("cordon", *cluster.workers)
    evict(cluster, old)
    with pytest.raises(TimeoutError):
        jobs[3].token(35)
    cluster.kubectl("uncordon", *(each for each in cluster.workers if each != old["spec"]["nodeName"]))

    ring.check(200)
    jobs[2].do("print('last', file=log)")
    assert jobs[1].ask("Path('/shared/log').read_text()") == "one\nother\nlast\n"
    assert not on_all(cluster, "set-1", "restore.succeeded")
    assert {"GroupJoined", "GroupWaiting", "GroupResumed"} <= told(cluster, staying).keys()
    cluster.kubectl("uncordon", *cluster.workers)
    cluster.kubectl("delete", "statefulset", "set", "--wait=false")


def test_a_pods_containers_are_a_group_with_no_setting_and_pods_that_do_not_talk_are_none(cluster):
    manifest = indexed("apart", 2)
    manifest["spec"]["template"]["spec"]["containers"].append(
        container("apart.$(JOB_COMPLETION_INDEX).b", "b")
    )
    cluster.apply(manifest)
    old, _ = running(cluster, "apart", 2)
    ring = Ring([cluster.job("apart.0"), cluster.job("apart.0.b")], "10.88.0.1", ports=[7000, 7001])
    token = cluster.job("apart.1").token()

    evict(cluster, old)

    assert cluster.job("apart.1").token() == token
    ring.check(200)
    saved = on_all(cluster, "apart", "checkpoint.succeeded")
    assert sorted(line["job"].rpartition(".")[2] for line in saved) == ["0_b", "0_worker"]
    cluster.kubectl("uncordon", *cluster.workers)
    cluster.kubectl("delete", "job", "apart", "--wait=false")


def test_a_container_does_not_wait_for_one_that_its_pod_will_never_restart(cluster):
    manifest = indexed("halved", 1)
    manifest["spec"]["backoffLimitPerIndex"] = 1
    manifest["spec"]["template"]["spec"]["containers"].append(container("halved.b", "b"))
    cluster.apply(manifest)
    [pod] = running(cluster, "halved", 1)
    ring = Ring([cluster.job("halved.0"), cluster.job("halved.b")], "10.88.0.1", ports=[7000, 7001])

    cluster.workers[pod["spec"]["nodeName"]].run(
        "/opt/tardis-node/bin/tardis", "checkpoint", scenes.id_of(pod)
    )

    ring.check(200)
    assert "of its pod has failed" in told(cluster, pod)["GroupMemberEnded"]
    cluster.kubectl("delete", "job", "halved", "--wait=false")


def on_all(cluster, name, event):
    return [line for worker in cluster.workers for line in logged(cluster, worker, name, event)]


class Program:
    """A Job with a pod for each of its processes. The first prints the result."""

    def __init__(self, cluster, name, count):
        self.cluster, self.name, self.count = cluster, name, count
        cluster.apply(indexed(name, count))
        self.jobs = [cluster.job(f"{name}.{number}") for number in range(count)]
        self.addresses = [pod["status"]["podIP"] for pod in running(cluster, name, count)]
        self.tokens = [job.token() for job in self.jobs]
        for job in self.jobs:
            job.do(LAUNCH)

    def launch(self):
        """Each run has its own points, and its own port."""
        self.pace = self.cluster.job(f"{self.name}.{os.urandom(4).hex()}").control
        first, port, commands = (
            self.addresses[0],
            20000 + int(self.pace.name[-3:], 16),
            [[] for _ in self.jobs],
        )
        variables = f"PACE='{CONTROL}/{self.pace.name}'"
        if self.name == "torch":
            where = f"--nnodes={self.count} --master-addr={first} --master-port={port}"
            commands = [[f"torchrun {where} --node-rank={n} /opt/jobs/train.py"] for n in range(self.count)]
        elif self.name == "dask":
            commands = [
                [f"python -m distributed.cli.dask_worker {first}:{port} --nthreads=1"] for _ in self.jobs
            ]
            commands[0] = [
                f"python /opt/jobs/tasks.py {first}:{port}",
                f"python -m distributed.cli.dask_scheduler --port={port}",
            ]
        else:
            # The launcher prints the command for each host, in place of using ssh.
            where = f"-localhost {first} -hosts {','.join(self.addresses)} -n {self.count}"
            self.jobs[0].do(
                f"launch('mpiexec -launcher manual {where} python /opt/jobs/ranks.py', {variables})"
            )
            self.cluster.wait(lambda: "HYDRA_LAUNCH_END" in self._read("/out"), "mpiexec")
            commands = [[each] for each in re.findall("HYDRA_LAUNCH: (.*)", self._read("/out"))]
            self.jobs[0].do(f"programs.append(subprocess.Popen({commands[0][0].split()}))")
            commands[0] = []
        for job, own in zip(self.jobs, commands, strict=True):
            if own:
                job.do(f"launch(*{own}, {variables})")

    def reach(self, point):
        self._go(point - 1)
        self.cluster.wait(
            lambda: (self.pace / f"at-{point}").exists() or self._failed(), f"{self.name} at {point}", 400
        )

    def result(self):
        self._go(3)
        self.cluster.wait(
            lambda: self.jobs[0].ask("programs[0].poll()") == 0 or self._failed(), f"{self.name} to end", 400
        )
        return re.sub("HYDRA_.*\n", "", self._read("/out"))

    def is_back(self):
        assert [job.token(400) for job in self.jobs] == self.tokens, self.name

    def _read(self, path):
        return self.jobs[0].ask(f"Path({path!r}).read_text()")

    def _go(self, point):
        for each in range(1, point + 1):
            (self.pace / f"go-{each}").touch()

    def _failed(self):
        for job in self.jobs:
            assert not job.ask("programs[0].poll()"), job.ask("Path('/err').read_text()[-3000:]")


def test_distributed_programs_end_as_if_never_moved_after_drains_and_a_nodes_death(cluster):
    """The last of this module, since the node does not come back."""
    programs = [Program(cluster, *each) for each in (("torch", 2), ("mpich", 4), ("dask", 3))]

    def each(step):
        with ThreadPoolExecutor() as pool:
            return list(pool.map(step, programs))

    def on(worker, program):
        return [
            it for it in running(cluster, program.name, program.count) if it["spec"]["nodeName"] == worker
        ]

    expected = each(lambda it: it.launch() or it.result())
    assert all(map(str.strip, expected))
    each(lambda it: it.launch() or it.reach(1))
    assert all(on("a", it) and on("b", it) for it in programs)
    for worker, place in ("a", 0), ("b", -1):
        each(lambda it: evict(cluster, on(worker, it)[place]) or it.is_back())  # noqa: B023
        cluster.kubectl("uncordon", worker)
    each(lambda it: it.reach(2))
    cluster.workers["b"].run(
        "/opt/tardis-node/bin/tardis", "checkpoint", "--leave-running", "--all", timeout=900
    )
    each(lambda it: it.reach(3))
    survivors = [pod for it in programs for pod in on("b", it)]
    assert all(on("a", it) and on("b", it) for it in programs)

    cluster.crash("a")
    cluster.kubectl("delete", "node", "a")

    cluster.wait(
        lambda: all("GroupRestarting" in told(cluster, pod) for pod in survivors), "the survivors to end"
    )
    each(Program.is_back)
    assert each(Program.result) == expected
    assert not [
        it for it in cluster.workers["b"].log(event="group.restarting") if "silent" not in it["message"]
    ]
    assert not [it for it in cluster.get("jobs")["items"] if it["status"].get("failed")]
