"""A real two-node cluster, set up by the Helm chart."""

import ast
import json
import re

import pytest

from integration import kubernetes_scenes as scenes
from integration.kubernetes_owner import Owner
from integration.kubernetes_scenes import (
    config_of,
    counting,
    id_of,
    logged,
    name_of,
    start,
    status_of,
    stored,
    told,
    wait_for_completion,
    wait_for_restart,
)
from integration.moves import HOLDINGS, serve_sockets
from integration.testbed import workloads
from integration.testbed.cache import CHECKOUT
from integration.testbed.cluster import ADDRESSES, SCRATCH, STORE
from integration.testbed.node import wait_for

pytestmark = scenes.PATIENCE

IN_A_POD = """
    bound_listener workers_connection connected_datagrams remembered_name multipath_or_plain ring_or_none
    scratch_files hosts_file service_token cgroup_limit outside_stream unaccepted_stream outside_datagrams
    finished_listing shared_segment
"""
MAKE_STATE = """
import mmap, socket
Path("/made.txt").write_text(token)
os.remove("/image/delete.txt")
Path("/dev/shm/closed").write_text(token)
with open("/dev/shm/mapped", "w+b") as file:
    file.truncate(4096)
    shared = mmap.mmap(file.fileno(), 4096)
shared[:3] = b"old"
listener = socket.create_server(("0.0.0.0", 8000))
"""


@pytest.fixture(scope="module")
def cluster():
    with scenes.started() as cluster:
        cluster.install_chart(settings={"allowed_host_paths": [STORE]})
        yield cluster


@pytest.fixture(autouse=True)
def tidy(cluster):
    yield
    scenes.clear(cluster)


def test_jobs_with_only_the_runtime_class_and_the_switch_survive_a_drain(cluster):
    manifests = {
        "plain": workloads.plain_job("plain", 2, backoffLimit=0),
        "indexed": workloads.plain_job("indexed", 2, backoffLimit=0, completionMode="Indexed"),
    }
    with cluster.only("a"):
        for manifest in manifests.values():
            cluster.apply(manifest)
        before = {name: counting(cluster, name, "a", 2) for name in manifests}

    cluster.drain("a")

    for name, (old_pods, tokens) in before.items():
        pods, now = counting(cluster, name, "b", 2)
        assert now.keys() == tokens.keys() and len(now) == 2 and all(now.values())
        assert "failed" not in cluster.get("job", name)["status"]
        assert told(cluster, old_pods[0]).keys() == {"StartedAfresh", "Saved"}
        assert re.search(r"Restored .* tardis", cluster.kubectl("describe", "pod", name_of(pods[0])).stdout)
    scenes.clear(cluster)
    with cluster.only("a"):
        cluster.apply(manifests["indexed"])
        assert set(counting(cluster, "indexed", "a", 2)[1].values()) == {0}
    assert "tardis_restores_total" in cluster.control.run("curl", "-sSm30", f"{ADDRESSES['b']}:9479").stdout
    assert cluster.get("node", "a")["metadata"]["labels"]["tardis/x86-64-v2"] == "true"


def test_an_owner_sees_and_steers_a_job_with_kubectl_alone(cluster):
    owner = Owner(cluster)
    pod, job, token = owner.start(owner.manifest("Job", "train"))
    name = name_of(owner.checkpoint("train", state="running", node="a", workload="Job/train", atRisk=False))
    assert owner.ask("train", "check")["message"] == "The job would survive a move"
    for step in 1, 2:
        job.do(f"steps.append({step})")
        assert owner.ask("train", "save")["state"] == "Done"
    status = owner.checkpoint("train", lambda it: len(it.get("checkpoints", ())) == 2)["status"]
    row = owner.kubectl("get", "checkpoints").stdout.splitlines()[1]
    assert re.fullmatch(rf"{name} +Job/train +running +a +\d+s +[\d.]+ MiB +false +Done", row)
    assert "first_start" in owner.kubectl("describe", "checkpoint", name).stdout
    for mistake, cause in (
        ("sav\x1be", "is none of check, save"),
        ("recover=gen-99", "has no checkpoint gen-99"),
    ):
        answer = owner.ask("train", mistake)
        assert answer["state"] == "Failed" and cause in answer["message"] and answer["asked"].isprintable()

    assert owner.ask("train", f"recover={status['checkpoints'][1]['name']}")["state"] == "Done"
    pod = owner.pod("train", after=pod)
    assert job.ask("token, steps") == (token, [1])
    owner.checkpoint("train", pod=name_of(pod), node=pod["spec"]["nodeName"])
    assert owner.ask("train", "afresh")["state"] == "Done"
    pod = owner.pod("train", after=pod)
    assert name_of(owner.checkpoint("train", pod=name_of(pod))) == name
    assert job.token() != token and "failed" not in owner.get("job", "train")["status"]

    def refusal(user, *words):
        return cluster.kubectl(f"--as={user}", *words, check=False).stderr

    here = f"--namespace={owner.namespace}"
    assert not refusal("viewer", "get", "checkpoints", here)
    assert "forbidden" in refusal("viewer", "annotate", "checkpoint", name, "tardis/request=afresh", here)
    assert "forbidden" in refusal(owner.namespace, "get", "checkpoints", "--namespace=default")
    other = json.dumps({"status": {"job": "k8s.io/default_set-0_worker"}})
    change = "patch", "checkpoint", name, "--subresource=status", "--type=merge", "--patch", other, here
    assert "forbidden" in refusal(owner.namespace, *change)
    job.exit(0)
    cluster.wait(lambda: "completionTime" in owner.get("job", "train")["status"], "the Job to complete")
    owner.leave()


def test_a_fresh_install_has_a_key_and_takes_no_checkpoint_in_the_clear(cluster):
    for node in cluster.workers.values():
        settings = node.path("/etc/tardis/config.toml").read_text()
        assert "encryption_key_file" in settings and "allow_unencrypted" not in settings
        assert node.path("/etc/tardis/keys").stat().st_mode & 0o77 == 0


def test_the_packages_python_has_every_call_that_the_source_makes(cluster):
    """It is built for old systems, and lacks some that the Python of the other tests has."""
    trees = (ast.parse(path.read_text()) for path in CHECKOUT.glob("tardis/**/*.py"))
    calls = {ast.unparse(it.func) for tree in trees for it in ast.walk(tree) if isinstance(it, ast.Call)}
    modules = "os", "fcntl", "select", "signal", "socket", "time"
    used = [each for each in calls if re.fullmatch(rf"({'|'.join(modules)})\.\w+", each)]
    assert len(used) > 50
    script = f"import {', '.join(modules)}; {', '.join(used)}"
    cluster.workers["a"].run("/opt/tardis-node/bin/python", "-c", script)


def test_a_reporter_is_held_to_its_own_node(cluster):
    pods = {each["spec"]["nodeName"]: name_of(each) for each in cluster.reporters()}
    token = ["create", "token", "tardis", "--namespace=tardis"]
    of_a = cluster.kubectl(*token, "--bound-object-kind=Pod", f"--bound-object-name={pods['a']}").stdout

    def refusal(method, path, body, token=of_a):
        kind = "merge-patch+json" if method == "PATCH" else "json"
        answer = cluster.control.run(
            *("curl", "-sSm30", "--cacert", "/etc/kubernetes/certificate.pem", "-X", method),
            *("-H", f"Authorization: Bearer {token.strip()}", "-H", f"Content-Type: application/{kind}"),
            *("-d", json.dumps(body), f"https://{cluster.address}:6443/api/v1/{path}?dryRun=All"),
        )
        return found["message"] if (found := json.loads(answer.stdout))["kind"] == "Status" else ""

    def requests(node):
        pod, cordon = f"namespaces/tardis/pods/{pods[node]}", {"spec": {"unschedulable": True}}
        event = {"metadata": {"name": "told"}, "involvedObject": {"kind": "Node"}, "source": {"host": node}}
        return [
            ("PATCH", f"nodes/{node}", cordon | {"metadata": {"labels": {"tardis/ready": None}}}),
            ("PATCH", f"{pod}/status", {"status": {"message": "going"}}),
            ("DELETE", pod, {"dryRun": ["All"]}),
            ("POST", "namespaces/default/events", event),
        ]

    assert [refusal(*each) for each in requests("a")] == [""] * 4
    assert all("only on its own node" in refusal(*each) for each in requests("b"))
    assert "only on its own node" in refusal(*requests("a")[0], cluster.kubectl(*token).stdout)
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pods["b"]}}
    assert "forbidden" in refusal("POST", f"namespaces/tardis/pods/{pods['b']}/eviction", eviction)
    for labels in {"trusted": "yes"}, {"kubernetes.io/os": None}:
        assert "only the labels" in refusal("PATCH", "nodes/a", {"metadata": {"labels": labels}})
    taints = [{"key": "mine", "effect": "NoSchedule"}]
    assert "only the taint" in refusal("PATCH", "nodes/a", {"spec": {"taints": taints}})


def test_a_drained_pod_keeps_all_that_it_holds_and_what_its_first_init_container_left(cluster):
    scratch = {"name": "scratch", "mountPath": "/scratch"}
    worker = workloads.named_by_pod("whole.0", TARDIS_JOB="whole")
    worker["volumeMounts"].append(scratch)
    prepare = "cd /scratch; hostname >pod; hostname >$(hostname); echo seed >changed"
    first = {
        "name": "first",
        "image": worker["image"],
        "command": ["sh", "-c", prepare],
        "volumeMounts": [scratch],
    }
    manifest = workloads.job("whole")
    del manifest["spec"]["completionMode"]  # so that each pod has another host name
    spec = manifest["spec"]["template"]["spec"]
    spec |= {"containers": [worker], "initContainers": [first]}
    spec["volumes"].append({"name": "scratch", "emptyDir": {}})
    (cluster.scratch / "control").mkdir(exist_ok=True)
    serve_sockets(cluster.workers["a"], f"{SCRATCH}/control")
    [old] = start(cluster, manifest)
    token = (job := cluster.job("whole.0")).token()
    job.do(HOLDINGS)
    job.do(f"hold(*{IN_A_POD.split()}); Path('/scratch/changed').write_text(token)")

    cluster.drain("a", "--delete-emptydir-data")

    [new] = cluster.running("whole", "b")
    assert (job.token(), job.ask("broken()")) == (token, {})
    assert job.ask("[Path('/scratch', name).read_text() for name in ('changed', 'pod')]") == [
        token,
        f"{name_of(old)}\n",
    ]
    assert {name_of(old), name_of(new)} & set(job.ask("os.listdir('/scratch')")) == {name_of(old)}
    cluster.workers["b"].sh(f"echo hello >/dev/tcp/{new['status']['podIP']}/7100")
    assert job.ask("bound.accept()[0].recv(5)") == b"hello"
    cluster.kubectl("uncordon", "a")


def test_a_drain_moves_a_job_and_a_stateful_set_with_memory_files_and_shm(cluster):
    start(cluster, workloads.job("batch", workers=2, TARDIS_WORKDIR_CONTAINER_PATH="/work"), count=2)
    start(cluster, workloads.stateful_set("set"))
    jobs = [cluster.job(name) for name in ("batch.0", "batch.1", "set")]
    for job in jobs:
        job.do(MAKE_STATE)
    jobs[0].do("Path('result').write_text(token)")
    tokens = [job.token() for job in jobs]

    cluster.drain("a")

    pods = [*cluster.running("batch", "b", 2), *cluster.running("set", "b")]
    assert [job.token() for job in jobs] == tokens
    assert stored(cluster, "batch") == ["default_batch.0_worker", "default_batch.1_worker"]
    assert stored(cluster, "set") == ["default_set-0_worker"]
    assert [job.ask("os.listdir()") for job in jobs[:2]] == [["result"], []]
    for job, token, pod in zip(jobs, tokens, pods, strict=True):
        assert not job.ask("os.path.exists('/image/delete.txt')")
        job.do("shared[3:6] = b'new'")
        files = "cat /made.txt /dev/shm/closed; head -c 6 /dev/shm/mapped"
        assert cluster.kubectl("exec", name_of(pod), "--", "sh", "-c", files).stdout == f"{token * 2}oldnew"
        hostname = cluster.kubectl("exec", name_of(pod), "--", "cat", "/etc/hostname").stdout.strip()
        assert job.ask("socket.gethostname()") == hostname
        cluster.workers["b"].sh(f"echo hello >/dev/tcp/{pod['status']['podIP']}/8000")
        assert job.ask("listener.accept()[0].recv(5)") == b"hello"

    for job in jobs[:2]:
        job.exit(0)
    wait_for_completion(cluster, "batch")
    assert "failed" not in cluster.get("job", "batch")["status"]
    cluster.wait(lambda: not stored(cluster, "batch"), "the finished Job's checkpoints to go")
    assert (cluster.store / "work/k8s.io/default_batch.0_worker/result").read_text() == tokens[0]
    assert [
        line for node in cluster.workers.values() for line in node.log() if line["level"] == "ERROR"
    ] == []


def test_a_new_pod_waits_for_one_that_has_not_gone_yet(cluster):
    manifest = workloads.job("eager")
    # Kubernetes' defaults: the next pod comes while this one is still in its preStop hook.
    del manifest["spec"]["podReplacementPolicy"], manifest["spec"]["podFailurePolicy"]
    # Or else the chart would put both back.
    manifest["spec"]["template"]["spec"]["restartPolicy"] = "OnFailure"
    hook = {"exec": {"command": ["sh", "-c", "until [ -e /control/eager.0/go ]; do sleep 0.1; done"]}}
    manifest["spec"]["template"]["spec"]["containers"][0]["lifecycle"] = {"preStop": hook}
    start(cluster, manifest)
    job = cluster.job("eager.0")
    token = job.token()

    drain = cluster.control.spawn("kubectl", "drain", "a", "--ignore-daemonsets", "--pod-selector=app=eager")
    cluster.wait(lambda: logged(cluster, "b", "eager", "claim.waiting"), "the new pod to wait")
    job.do("last_words = 'said on a'")
    (job.control / "go").touch()

    assert drain.wait() == 0
    cluster.running("eager", "b")
    assert job.ask("token, last_words") == (token, "said on a")


@pytest.mark.slow
def test_a_stateful_sets_pod_that_is_deleted_by_force_moves_too(cluster):
    start(cluster, workloads.stateful_set("forced"))
    token = cluster.job("forced").token()
    with cluster.only("b"):
        cluster.kubectl("delete", "pod", "forced-0", "--force", "--grace-period=0")
        cluster.running("forced", "b")
    assert cluster.job("forced").token() == token


@pytest.mark.slow
def test_a_container_that_restarts_resumes_from_its_last_checkpoint(cluster):
    [pod] = start(cluster, workloads.pod("crash", restartPolicy="OnFailure"))
    job = cluster.job("crash")
    token = job.token()
    [agent] = cluster.reporters("--field-selector=spec.nodeName=a")
    tardis = ["exec", "--namespace=tardis", name_of(agent), "--", "tardis-node", "tardis"]
    for step in ("first", "last", "lost"):
        job.do(f"step = {step!r}; Path('/step').write_text(step); Path('/dev/shm/step').write_text(step)")
        if step != "lost":
            cluster.kubectl(*tardis, "checkpoint", "--leave-running", "default_crash_worker")

    job.exit(3)
    wait_for_restart(cluster, pod)
    assert job.ask("token, step, open('/step').read(), open('/dev/shm/step').read()") == (
        token,
        *["last"] * 3,
    )


def test_only_the_enabled_containers_of_a_pod_are_touched(cluster):
    enabled = [workloads.named_by_pod(f"mixed.{name}", name) for name in ("one", "two")]
    plain = workloads.container("mixed.plain", "plain") | {"env": []}
    manifest = workloads.stateful_set("mixed", *enabled, plain)
    [pod] = start(cluster, manifest)
    jobs = {name: cluster.job(f"mixed.{name}") for name in ("one", "two", "plain")}
    tokens = {name: job.token() for name, job in jobs.items()}
    jobs["plain"].do("""
        import signal
        signal.signal(signal.SIGTERM, lambda *_: (Path("/control/mixed.plain/term").touch(), os._exit(0)))
    """)

    cluster.drain("a", "--pod-selector=app=mixed")

    [moved] = cluster.running("mixed", "b")
    assert [name for name, job in jobs.items() if job.token() == tokens[name]] == ["one", "two"]
    assert (jobs["plain"].control / "term").exists()
    assert stored(cluster, "mixed") == ["default_mixed-0_one", "default_mixed-0_two"]
    for worker, each in {"a": pod, "b": moved}.items():
        seen = {line["container"] for line in logged(cluster, worker, "mixed")}
        assert seen == {id_of(each, "one"), id_of(each, "two")}
    config = config_of(cluster, "b", id_of(moved, "one"))
    sandbox = config_of(cluster, "b", config["annotations"]["io.kubernetes.cri.sandbox-id"])
    assert "TARDIS_ENABLE=1" in sandbox["process"]["env"]
    configs = [config, sandbox, config_of(cluster, "b", id_of(moved, "plain"))]
    assert ["org.criu.config" in each["annotations"] for each in configs] == [True, False, False]
    jobs["plain"].do("signal = __import__('signal'); signal.signal(signal.SIGTERM, lambda *_: os._exit(0))")


@pytest.mark.slow
def test_the_kubelets_checkpoint_api_works_as_it_does_with_runc(cluster):
    node, members = cluster.workers["a"], {}
    for name, runtime in {"api-runc": None, "api-tardis": "tardis"}.items():
        start(cluster, workloads.pod(name, runtimeClassName=runtime, terminationGracePeriodSeconds=1))
        cluster.job(name).do("Path('/made.txt').touch()")
        token = cluster.job(name).token()
        url = f"/api/v1/nodes/a/proxy/checkpoint/default/{name}/worker"
        [archive] = json.loads(cluster.kubectl("create", f"--raw={url}", "--filename=/dev/null").stdout)[
            "items"
        ]
        members[name] = node.run("tar", "-tf", archive).stdout.split()
        assert token in node.sh(f"tar -xOf {archive} checkpoint/pages-1.img | grep -ao {token}").stdout
        assert "made.txt" in node.sh(f"tar -xOf {archive} rootfs-diff.tar | tar -tz").stdout
        assert cluster.job(name).token() == token

    # These names carry a number that differs from one container to the next.
    shapes = [sorted(name.translate(dict.fromkeys(b"0123456789")) for name in it) for it in members.values()]
    assert shapes[0] == shapes[1]
    assert stored(cluster, "api") == []

    cluster.kubectl("delete", "pod", "api-tardis")
    start(cluster, workloads.pod("api-tardis"), "b")
    assert cluster.job("api-tardis").token() == token


def test_a_failed_restore_is_loud_and_leaves_the_new_pods_hostname(cluster):
    def pod(name):
        return workloads.pod(name, workloads.named_by_pod("hosts", TARDIS_JOB="hosts", TARDIS_RESTORE="auto"))

    start(cluster, pod("old"))
    job = cluster.job("hosts")
    job.do("held = open('/control/needed', 'w'); Path('/made.txt').touch(); Path('/dev/shm/made').touch()")
    token = job.token()
    cluster.kubectl("delete", "pod", "old")
    (cluster.scratch / "control/needed").unlink()

    [new] = start(cluster, pod("a-longer-name"), "b")
    assert job.token() != token
    assert job.ask("os.uname().nodename, os.path.exists('/made.txt'), os.listdir('/dev/shm')") == (
        "a-longer-name",
        False,
        [],
    )
    [failure] = logged(cluster, "b", "hosts", "restore.failed")
    assert failure["level"] == "ERROR" and "/control/needed" in failure["message"]
    assert "/control/needed" in cluster.wait(lambda: told(cluster, new).get("StartedAfresh"), "an Event")


@pytest.mark.parametrize("path", ["/var/tmp/elsewhere", "/mnt/tardis/../scratch"])
def test_a_pod_may_only_name_allowed_host_paths(cluster, name, path):
    cluster.apply(workloads.pod(name, workloads.named_by_pod(name, TARDIS_NETWORKFS_HOST_PATH=path)))

    def ended():
        return status_of(cluster.get("pod", name)).get("state", {}).get("terminated")

    assert "not in allowed_host_paths" in cluster.wait(ended, "the pod to fail")["message"]
    assert not any(node.path(f"{path}/checkpoint").exists() for node in cluster.workers.values())


@pytest.mark.slow
def test_a_job_name_does_not_reach_into_another_namespace(cluster):
    manifest = workloads.pod("twin", workloads.named_by_pod("twin", TARDIS_JOB="twin"))
    start(cluster, manifest)
    token = cluster.job("twin").token()
    cluster.kubectl("delete", "pod", "twin")

    cluster.kubectl("create", "namespace", "other")
    cluster.wait(lambda: cluster.get("serviceaccounts", "--namespace=other")["items"], "the namespace")
    start(cluster, manifest | {"metadata": manifest["metadata"] | {"namespace": "other"}})
    assert cluster.job("twin").token() != token
    cluster.kubectl("delete", "pod", "twin", "--namespace=other")
    assert stored(cluster, "twin") == ["default_twin_worker", "other_twin_worker"]


def test_a_moved_container_has_the_new_pods_volumes_and_limits(cluster):
    cluster.kubectl("create", "configmap", "words", "--from-literal=word=old")
    manifest = workloads.stateful_set("dressed")
    spec = manifest["spec"]["template"]["spec"]
    spec["volumes"] += [{"name": "words", "configMap": {"name": "words"}}, {"name": "empty", "emptyDir": {}}]
    [container] = spec["containers"]
    container["resources"] = {"limits": {"memory": "256Mi", "cpu": "500m"}}
    container["securityContext"] = {"seccompProfile": {"type": "RuntimeDefault"}}
    container["volumeMounts"] += [
        {"name": "words", "mountPath": "/words"},
        {"name": "words", "mountPath": "/etc/word", "subPath": "word"},
        {"name": "empty", "mountPath": "/empty"},
    ]
    start(cluster, manifest)
    job = cluster.job("dressed")
    job.do("Path('/empty/made').touch(); word = open('/words/word')")
    token = job.token()
    account = "Path('/var/run/secrets/kubernetes.io/serviceaccount/token').read_text()"
    old_account = job.ask(account)
    cluster.kubectl("patch", "configmap", "words", "--patch", json.dumps({"data": {"word": "new"}}))
    # Any change to a pod has the kubelet bring its volumes up to date.
    cluster.kubectl("annotate", "pod", "dressed-0", "touched=yes")
    wait_for(lambda: "word//deleted" in job.ask("open('/proc/self/mountinfo').read()"), "the update", 150)

    cluster.drain("a", "--pod-selector=app=dressed", "--delete-emptydir-data")

    [pod] = cluster.running("dressed", "b")
    assert job.token() == token
    assert job.ask("open('/words/word').read(), open('/etc/word').read()") == ("new", "new")
    assert job.ask("os.listdir('/empty')") == ["made"]
    assert job.ask("word.read()") == "new"
    assert job.ask(account) != old_account
    node = cluster.workers["b"]
    state = json.loads(node.path(f"/run/containerd/runc/k8s.io/{id_of(pod)}/state.json").read_text())
    paths = state["cgroup_paths"]
    cgroup, limit = (
        (paths["memory"], "memory.limit_in_bytes") if "memory" in paths else (paths[""], "memory.max")
    )
    assert str(state["init_process_pid"]) in node.run("cat", f"{cgroup}/cgroup.procs").stdout.split()
    assert int(node.run("cat", f"{cgroup}/{limit}").stdout) == 256 << 20
