"""What the owner of a namespace gets from the chart's controller, for each kind of workload."""

import contextlib
import json
import time
import urllib.parse

import pytest

from integration import kubernetes_scenes as scenes
from integration.gpu.training import Training
from integration.kubernetes_owner import BEGIN, Owner
from integration.kubernetes_scenes import name_of, status_of
from integration.testbed import conda, images
from integration.testbed.cache import CHECKOUT
from integration.testbed.cluster import ADDRESSES, ctr
from integration.testbed.gpu import LIBRARIES, Gpus
from integration.testbed.waiting import wait_for
from tardis.kubernetes import objects

pytestmark = [pytest.mark.slow, scenes.PATIENCE]
CONTROLLER = "deployment", "tardis-controller", "--namespace=tardis"
CATCH_UP = """
from tardis.kubernetes import api, publisher
publisher.catch_up(api.Api("a", "/proc/{pid}/root/var/run/secrets/kubernetes.io/serviceaccount"))
"""


@pytest.fixture(scope="module")
def cluster():
    with scenes.started() as cluster:
        cluster.install_chart(controller={"cpuWait": "15s"})
        # As on a cluster that does not serve these.
        cluster.kubectl("delete", "mutatingadmissionpolicybinding", "tardis-jobs")
        yield cluster


@pytest.fixture
def owner(cluster):
    yield (made := Owner(cluster))
    made.leave()


def move(owner, name, pod, there):
    """Drain that one pod's node of it."""
    with owner.cluster.only(there):
        owner.cluster.drain(pod["spec"]["nodeName"], f"--pod-selector=app={name}")
        return owner.pod(name, after=pod)


def is_waiting(owner, name):
    conditions = (it for pod in owner.pods(name) for it in pod["status"].get("conditions", ()))
    return any("affinity" in it.get("message", "") for it in conditions)


def restart_reporter(cluster, worker):
    cluster.kubectl(
        "delete",
        "pod",
        "-n",
        "tardis",
        name_of(cluster.reporters(f"--field-selector=spec.nodeName={worker}")[0]),
    )
    cluster.wait_for_daemonset()


@contextlib.contextmanager
def lacking(cluster, worker, flag):
    """Meanwhile Tardis on that node sees a CPU without the flag."""
    node = cluster.workers[worker]
    node.sh(f"sed 's/ {flag} / /' /proc/cpuinfo >/run/cpuinfo; mount --bind /run/cpuinfo /proc/cpuinfo")
    try:
        restart_reporter(cluster, worker)
        assert f"tardis/has-{flag}" not in cluster.get("node", worker)["metadata"]["labels"]
        yield
    finally:
        node.run("umount", "/proc/cpuinfo")
        restart_reporter(cluster, worker)


def test_a_deployments_replica_is_carried_on_and_a_rollout_starts_afresh(owner):
    pod, job, token = owner.start(owner.manifest("Deployment", "web"))
    job.do("steps.append('a')")
    pod = move(owner, "web", pod, "b")
    assert job.ask("token, steps") == (token, ["a"])
    owner.checkpoint("web", workload="Deployment/web", node="b")

    tokens, saves = {token}, len(owner.logged("checkpoint.succeeded"))
    for command in "restart", "undo":
        owner.kubectl("rollout", command, "deployment/web")
        pod = owner.pod("web", after=pod)
        tokens.add(job.token())
    assert len(tokens) == 3 and len(owner.logged("checkpoint.succeeded")) == saves
    owner.checkpoint("web", lambda it: "expires" in it, state="saved")


def test_moves_and_a_suspension_cost_a_job_nothing_and_its_deletion_saves_nothing(owner, cluster):
    pod, job, token = owner.start(owner.manifest("Job", "batch"))
    # The Job has no retry, and its policy does not cover a plain deletion. So it has not counted that pod.
    job.do("steps.append('deleted')")
    owner.kubectl("delete", "pod", name_of(pod))
    pod = owner.pod("batch", after=pod)
    job.do("steps.append('drained')")
    pod = move(owner, "batch", pod, "b" if pod["spec"]["nodeName"] == "a" else "a")

    job.do("steps.append('suspended')")
    owner.kubectl("patch", "job", "batch", "--patch", '{"spec": {"suspend": true}}')
    owner.checkpoint("batch", state="saved", expires="never")
    assert owner.ask("batch", "check")["message"] == "The job is not running"
    cluster.workers["a"].run("tardis", "gc", "--max-age=1s")
    owner.kubectl("patch", "job", "batch", "--patch", '{"spec": {"suspend": false}}')
    pod = owner.pod("batch", after=pod)
    assert job.ask("token, steps") == (token, ["deleted", "drained", "suspended"])
    assert "failed" not in owner.get("job", "batch")["status"]

    here, there = (cluster.workers[it] for it in sorted("ab", key=pod["spec"]["nodeName"].__ne__))
    for node, command in (here, "check"), (here, "why"), (there, "inspect"), (there, "verify"):
        assert "_batch." in node.run("tardis", command, f"{owner.namespace}/{name_of(pod)}").stdout

    saves = len(owner.logged("checkpoint.succeeded"))
    owner.kubectl("delete", "job", "batch", "--cascade=foreground")
    status = owner.checkpoint("batch", state="saved", standing="deleted")["status"]
    assert len(owner.logged("checkpoint.succeeded")) == saves
    assert 86000 < objects.moment(status["expires"]) - time.time() <= 86400


def test_a_probe_that_fails_still_counts_against_the_job(owner, cluster):
    probe = {"exec": {"command": ["sh", "-c", "! [ -e /hung ]"]}, "periodSeconds": 1, "failureThreshold": 1}
    _, job, _ = owner.start(
        owner.manifest("Job", "sick", container={"livenessProbe": probe | {"timeoutSeconds": 10}})
    )
    job.do("Path('/hung').touch()")
    cluster.wait(lambda: owner.get("job", "sick")["status"].get("failed"), "the failure to count")


def test_a_stateful_set_is_steered_while_it_rests_and_expires_only_once_it_is_deleted(owner, cluster):
    pod, job, token = owner.start(manifest := owner.manifest("StatefulSet", "set"))
    job.do("steps.append(1)")
    assert owner.ask("set", "save")["state"] == "Done"
    job.do("steps.append(2)")
    owner.kubectl("scale", "statefulset", "set", "--replicas=0")
    status = owner.checkpoint("set", state="saved", expires="never")["status"]
    assert owner.ask("set", f"recover={status['checkpoints'][1]['name']}")["state"] == "Done"
    owner.kubectl("delete", "statefulset", "set")
    name = name_of(owner.checkpoint("set", standing="deleted"))

    # The store is the truth: the object comes back from it.
    cluster.kubectl("delete", "checkpoint", name, f"--namespace={owner.namespace}")
    node = cluster.workers["a"]
    script = CATCH_UP.format(pid=node.run("pgrep", "-of", "tardis-node report").stdout.strip())
    address = {"KUBERNETES_SERVICE_HOST": cluster.address, "KUBERNETES_SERVICE_PORT": "6443"}
    node.run("/opt/tardis-node/bin/python", "-I", "-c", script, env=address)
    owner.checkpoint("set", state="saved", standing="deleted")

    owner.apply(manifest)
    owner.pod("set", after=pod)
    assert job.ask("token, steps") == (token, [1])
    owner.checkpoint("set", lambda it: "expires" not in it, state="running")


def test_a_running_group_goes_back_and_starts_afresh_whole(owner):
    manifest = owner.manifest("Job", "pair")
    [second] = owner.manifest("Job", "second", container={"name": "second"})["spec"]["template"]["spec"][
        "containers"
    ]
    manifest["spec"]["template"]["spec"]["containers"].append(second)
    pod, job, _ = owner.start(manifest)
    (jobs := [job, owner.job("second")])[1].do(BEGIN)
    tokens = [each.token() for each in jobs]
    for step in 1, 2:
        for each in jobs:
            each.do(f"steps.append({step})")
        assert owner.ask("pair", "save")["state"] == "Done"

    found = owner.checkpoint("pair", lambda it: it["job"].endswith("_worker") and len(it["checkpoints"]) == 2)
    assert owner.ask("pair", f"recover={found['status']['checkpoints'][1]['name']}")["state"] == "Done"
    pod = owner.pod("pair", after=pod)
    assert [each.ask("token, steps") for each in jobs] == [(token, [1]) for token in tokens]

    owner.checkpoint("pair", lambda it: it["job"].endswith("_worker"), pod=name_of(pod), state="running")
    assert owner.ask("pair", "afresh")["state"] == "Done"
    owner.pod("pair", after=pod)
    assert {each.token(120) for each in jobs}.isdisjoint(tokens)
    assert "failed" not in owner.get("job", "pair")["status"]


def test_a_job_is_saved_and_restored_while_the_api_server_is_down(owner, cluster):
    pod, job, token = owner.start(owner.manifest("Deployment", "alone"))
    job.do("steps.append(1)")
    server = cluster.control.run("pgrep", "-x", "kube-apiserver").stdout.strip()
    cluster.control.run("kill", "-STOP", server)
    try:
        cluster.workers["a"].run("tardis", "checkpoint", scenes.id_of(pod))
        assert job.ask("token, steps", 120) == (token, [1])
        wait_for(lambda: owner.logged("restore.succeeded"), "the restore to be logged")
    finally:
        cluster.control.run("kill", "-CONT", server)
    owner.checkpoint("alone", lambda it: "savedAt" in it, state="running")


def test_the_next_pod_gets_its_checkpoints_image_until_the_owner_rolls_out(owner, cluster):
    def push(version, node):
        """As a pull leaves it: by its tag, and by its digest."""
        image = images.load(
            node,
            images.derive("python", f"v{version}", {"/version": version}),
            *ctr("images", "import", "--local"),
        )
        digest = node.run(*ctr("images", "ls", f"name=={image.name}")).stdout.splitlines()[1].split()[2]
        node.run(*ctr("images", "tag", "--force", image.name, f"{tag}:1", f"{tag}@{digest}"))
        return digest

    tag, (a, b) = "tardis.test/floating", cluster.workers.values()
    first = push("1", a)
    push("1", b), push("2", b)
    pod, job, token = owner.start(
        owner.manifest("StatefulSet", "pinned", container={"image": f"{tag}:1", "imagePullPolicy": "Never"})
    )
    owner.checkpoint("pinned", lambda it: it.get("successor", {}).get("digest") == first)
    pod = move(owner, "pinned", pod, "b")
    assert (job.token(), pod["spec"]["containers"][0]["image"]) == (token, f"{tag}:1@{first}")
    with cluster.only("b"):
        owner.kubectl("rollout", "restart", "statefulset/pinned")
        owner.pod("pinned", after=pod)
    assert job.token() != token and job.ask("open('/version').read()") == "2"

    # Node a has never had the second image, as if the registry had dropped it.
    owner.checkpoint("pinned", lambda it: it["successor"].get("digest") not in (None, first))
    move(owner, "pinned", owner.pod("pinned"), "a")
    assert job.ask("open('/version').read()") == "1" and owner.events("ImageGone")


def test_a_pod_waits_for_a_cpu_that_fits_and_is_not_stranded_once_there_is_none(owner, cluster):
    pod, job, token = owner.start(owner.manifest("Job", "picky"))
    owner.checkpoint(
        "picky", lambda it: "rdrand" in it.get("successor", {}).get("cpu", {}).get("features", "")
    )

    with lacking(cluster, "b", "rdrand"):
        with cluster.only("b"):
            cluster.drain("a", "--pod-selector=app=picky")
            cluster.wait(lambda: is_waiting(owner, "picky"), "the pod to wait for a fitting node")
        pod = owner.pod("picky", after=pod)
        assert (job.token(), pod["spec"]["nodeName"]) == (token, "a") and not owner.logged("create.refused")

        cluster.kubectl("label", "node", "a", "tardis/has-rdrand-")
        try:
            pod = move(owner, "picky", pod, "b")
        finally:
            cluster.kubectl("label", "node", "a", "tardis/has-rdrand=true")
        assert job.token() != token and owner.events("NoFittingNode")
        status = owner.checkpoint("picky", pod=name_of(pod), node="b")["status"]
        assert "set-aside" in {each["kind"] for each in status["checkpoints"]}
        assert "failed" not in owner.get("job", "picky")["status"]


def test_pods_that_opt_in_by_half_are_told_and_none_needs_the_controller(cluster):
    owner = Owner(cluster, opted_in=False)
    switch = owner.manifest("Deployment", "switch", {"TARDIS_ENABLE": "1"})
    runtime, labelled = owner.manifest("Deployment", "runtime"), owner.manifest("Job", "labelled")
    runtime["spec"]["template"]["spec"]["runtimeClassName"] = "tardis"
    labelled["spec"]["template"]["metadata"]["labels"]["tardis/enable"] = "true"
    owner.apply(switch), owner.apply(runtime)
    owner.start(labelled)
    owner.checkpoint("labelled", state="running")
    assert owner.get("job", "labelled")["spec"]["podFailurePolicy"]["rules"][0]["action"] == "Ignore"
    told = cluster.wait(lambda: len(it := owner.events("NotEnabled")) == 2 and " ".join(it), "two Events")
    assert "without `runtimeClassName" in told and "no TARDIS_ENABLE" in told

    cluster.kubectl("scale", *CONTROLLER, "--replicas=0")
    try:
        cluster.wait(lambda: len(cluster.pods("--namespace=tardis")) == 2, "the controller to go")
        both = owner.manifest("StatefulSet", "both", {"TARDIS_ENABLE": "1"})
        both["spec"]["template"]["spec"]["runtimeClassName"] = "tardis"
        pod, job, token = owner.start(both)
        move(owner, "both", pod, "b")
        assert job.token() == token
        owner.checkpoint("both", node="b")
    finally:
        cluster.kubectl("scale", *CONTROLLER, "--replicas=2")
        cluster.wait_for_controller()
        owner.leave()


def test_a_pod_that_was_not_steered_leaves_a_node_that_cannot_restore_it(owner, cluster):
    pod, job, token = owner.start(owner.manifest("StatefulSet", "astray"))
    owner.checkpoint("astray", lambda it: "successor" in it)
    node = cluster.workers["b"]
    # Its labels still promise the feature.
    node.sh("sed 's/ rdrand / /' /proc/cpuinfo >/run/cpuinfo; mount --bind /run/cpuinfo /proc/cpuinfo")
    try:
        with cluster.only("b"):
            cluster.drain("a", "--pod-selector=app=astray")
            cluster.wait(lambda: owner.logged("create.refused"), "a refusal")
        cluster.kubectl("label", "node", "b", "tardis/has-rdrand-")
        pod = owner.pod("astray", after=pod)
    finally:
        node.run("umount", "/proc/cpuinfo")
        cluster.kubectl("label", "node", "b", "tardis/has-rdrand=true", "--overwrite")
    assert (job.token(), pod["spec"]["nodeName"], status_of(pod)["restartCount"]) == (token, "a", 0)


def test_a_startup_taint_that_comes_late_is_removed(cluster):
    restart_reporter(cluster, "a")
    taints = "tardis/not-ready", "startup-taint.cluster-autoscaler.kubernetes.io/tardis"
    cluster.kubectl("taint", "node", "a", *(f"{each}:NoSchedule" for each in taints))
    cluster.wait(lambda: not cluster.get("node", "a")["spec"].get("taints"), "the taints to go", 60)


def test_the_dashboard_and_the_report_show_what_restores_have_kept(owner, cluster):
    pod, job, token = owner.start(owner.manifest("StatefulSet", "worth"))
    job.do("while time.process_time() < 2: pass")
    pod = move(owner, "worth", pod, "b")
    job.do("time.sleep(3)")
    job.exit(1)
    cluster.wait(lambda: status_of(owner.pods("worth")[0])["restartCount"], "a restart")
    assert job.token() == token

    def reported():
        found = json.loads(
            cluster.workers["a"].run("tardis", "report", "--json", f"--namespace={owner.namespace}").stdout
        )
        return found and all(found[0].values()) and found[0]

    sums = cluster.wait(reported, "the report")
    assert sums["workload"] == "StatefulSet/worth" and sums["kept_seconds"] >= 2 <= sums["cpu_kept_seconds"]
    assert sums["lost_seconds"] >= 3

    program = conda.programs("prometheus", ["prometheus"], ["prometheus"]) / "usr/local/bin/prometheus"
    cluster.control.write("/usr/local/bin/prometheus", program.read_bytes(), 0o755)
    targets = [{"targets": [f"{ADDRESSES[each]}:9479" for each in "ab"]}]
    scraping = {
        "global": {"scrape_interval": "1s"},
        "scrape_configs": [{"job_name": "tardis", "static_configs": targets}],
    }
    cluster.control.write("/etc/prometheus.yml", json.dumps(scraping))
    flags = (
        "--config.file=/etc/prometheus.yml",
        "--storage.tsdb.path=/run/tsdb",
        "--web.listen-address=127.0.0.1:9090",
    )
    server = cluster.control.spawn("prometheus", *flags)

    def query(text):
        words = urllib.parse.urlencode(
            {"query": text.replace("$__range", "1h").replace("$namespace", owner.namespace)}
        )
        said = cluster.control.run(
            "curl", "-sm10", f"http://127.0.0.1:9090/api/v1/query?{words}", check=False
        ).stdout
        return (
            [float(each["value"][1]) for each in json.loads(said)["data"]["result"]]
            if '"success"' in said
            else None
        )

    cluster.wait(lambda: query("sum(up)") == [2], "Prometheus to scrape both nodes")
    shipped = cluster.get("configmap", "tardis-dashboard", "--namespace=tardis")["data"]["tardis.json"]
    assert shipped == (CHECKOUT / "deploy/helm/tardis/files/dashboard.json").read_text()
    shown = {panel["title"]: query(panel["targets"][0]["expr"]) for panel in json.loads(shipped)["panels"]}
    server.stop()
    assert all(shown.values()), shown
    titles = {
        "Run time kept": "kept",
        "CPU time kept": "cpu_kept",
        "Repeated or lost": "lost",
        "Frozen": "frozen",
    }
    for title, figure in titles.items():
        assert (
            shown[title]
            == shown[f"{title}, by workload"]
            == [pytest.approx(sums[f"{figure}_seconds"], abs=0.01)]
        )


def test_a_gpu_job_waits_for_a_node_whose_gpus_are_proven(owner, cluster):
    """This gives the nodes a stand-in driver, so it comes last."""

    def install_driver(worker, numbers):
        Gpus(cluster.workers[worker], numbers)
        labels = {"tardis/gpu-driver": "580.1", "tardis/gpu-Stand-in-9-80GB": "true"}.items()
        cluster.wait(
            lambda: labels <= cluster.get("node", worker)["metadata"]["labels"].items(), "labels", 300
        )

    install_driver("a", (0, 1))
    manifest = owner.manifest("Job", "cuda", container={"securityContext": {"privileged": True}})
    spec = manifest["spec"]["template"]["spec"]
    spec["volumes"].append({"name": "driver", "hostPath": {"path": LIBRARIES}})
    spec["containers"][0]["volumeMounts"].append({"name": "driver", "mountPath": LIBRARIES, "readOnly": True})
    pod, job, _ = owner.start(manifest)
    training = Training(job)
    assert owner.ask("cuda", "save")["state"] == "Done"
    owner.checkpoint("cuda", lambda it: it.get("successor", {}).get("cpu", {}).get("gpu", {}).get("models"))
    with cluster.only("b"):
        cluster.drain("a", "--pod-selector=app=cuda")
        cluster.wait(lambda: is_waiting(owner, "cuda"), "the pod to wait for a fitting node")
        install_driver("b", (5, 3))
        owner.pod("cuda", after=pod)
    training.check(job)
    assert not owner.logged("create.refused")
