"""A Kubernetes cluster of throwaway nodes: a control plane and two workers, on a bridge with no route out."""

import contextlib
import itertools
import json
import secrets
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Self, TypeVar

from deploy.package import archives
from integration.testbed import bucket, cache, cluster_programs, images
from integration.testbed.cache import TestbedError
from integration.testbed.job import Job
from integration.testbed.node import Node, Process, wait_for

T = TypeVar("T")

ADDRESSES = {"control": "10.77.0.1", "a": "10.77.0.2", "b": "10.77.0.3"}
STORE = "/mnt/tardis"
SCRATCH = "/mnt/scratch"
KUBECONFIG = "/root/.kube/config"
CHART = "/src/deploy/helm/tardis"

# Every move meets both awkward sandboxes: one with no process.env at all, and one that seems to opt in.
SANDBOX_VARIABLES = {"a": [], "b": ["TARDIS_ENABLE=1"]}

# The host may withhold CAP_SYS_RESOURCE and the hugetlb controller.
CONTAINERD = """\
version = 3

[plugins."io.containerd.cri.v1.images".pinned_images]
sandbox = "tardis.test/pause:latest"

[plugins."io.containerd.cri.v1.runtime"]
restrict_oom_score_adj = true
disable_hugetlb_controller = true
disable_apparmor = true
cni.bin_dirs = ["/usr/lib/cni"]
"""
KUBELET = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
    "authorization": {"mode": "AlwaysAllow"},
    "cgroupDriver": "cgroupfs",
    "cgroupsPerQOS": False,
    "enforceNodeAllocatable": [],
    "evictionHard": {"memory.available": "1Mi"},
    "imageGCHighThresholdPercent": 100,  # the disk is the host's, and no image can be pulled again
    "failSwapOn": False,
    "featureGates": {"KubeletInUserNamespace": True, "KubeletCrashLoopBackOffMax": True},
    "crashLoopBackOff": {"maxContainerRestartPeriod": "2s"},
    "makeIPTablesUtilChains": False,
    "oomScoreAdj": 0,
    "resolvConf": "",
}
# The kubelet sets these at its start, and no namespace confines them.
MACHINE_WIDE = [
    *("vm/overcommit_memory", "vm/panic_on_oom", "kernel/panic", "kernel/panic_on_oops"),
    *("kernel/keys/root_maxkeys", "kernel/keys/root_maxbytes"),
]
# A node has no systemd. This does for containerd and the agent what systemd would, and notes every call.
SYSTEMCTL = """\
#!/bin/sh
echo "$*" >>/var/log/systemctl.log
case "$*" in
is-system-running) echo running ;;
*restart*containerd.service)
  old=$(cat /run/containerd.pid)
  kill "$old"
  while [ "$(cat /run/containerd.pid)" = "$old" ]; do sleep 0.1; done
  timeout 120 sh -c 'until ctr version; do sleep 0.1; done' >/dev/null 2>&1
  ;;
*start\\ tardis-agent.service)
  touch /run/start-agent
  timeout 120 sh -c 'while [ -e /run/start-agent ]; do sleep 0.1; done'
  ;;
esac
"""
SUPERVISE_AGENT = """
while sleep 0.2; do
  [ -e /run/start-agent ] || continue
  tardis agent --replace &
  until grep -qs "agent.started.*\\"pid\\": $!," /var/log/tardis/tardis.log; do sleep 0.1; done
  rm /run/start-agent
done
"""
SUPERVISE_CONTAINERD = "while :; do containerd & echo $! >/run/containerd.pid; wait; sleep 0.2; done"


class Cluster:
    """A context manager. The workers start without Tardis, for `install_chart` to add.

    With `shared`, every node sees the host's `store` at STORE, as it would a network file system, and
    `scratch` at SCRATCH.
    """

    address = ADDRESSES["control"]

    def __init__(self, shared: bool = True, binds: Mapping[Path, str] | None = None) -> None:
        self._shared, self._binds, self._has_bucket = shared, binds or {}, False
        self._daemons: dict[str, Process] = {}

    def __enter__(self) -> Self:
        layers = cluster_programs.layers()
        with contextlib.ExitStack() as stack:
            top = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=cache.directory("clusters"))))
            self.store, self.scratch = top / "store", top / "scratch"
            self.store.mkdir()
            self.scratch.mkdir()
            binds = {self.store: STORE, self.scratch: SCRATCH} if self._shared else {}
            self.workers = {
                name: stack.enter_context(Node(name, {**binds, **self._binds}, layers=layers, tardis=False))
                for name in ADDRESSES
            }
            self.control = self.workers.pop("control")
            self._connect()
            self._start_control_plane()
            self._on_workers(self._start_worker)
            self.wait(self._ready, "the nodes to be ready", 300)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def install_chart(self, **values: object) -> None:
        self.load_node_image()
        self.helm_install(**values)
        self.wait_for_daemonset()
        self.wait_for_controller()

    def helm_install(self, **values: object) -> str:
        """Or upgrade. The store is a bucket on the control plane's node."""
        self.start_bucket()
        variables = bucket.variables(self.address)
        secret = {name: variables.pop(name) for name in list(variables) if "KEY" in name}
        self.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "tardis"}})
        self.apply_secret("bucket", secret)
        store = {"url": f"{bucket.URL}/cluster", "credentialsSecret": "bucket", "variables": variables}
        # There is no kube-proxy.
        values = {"store": store, "apiServer": f"{self.address}:6443", **values}
        return self.helm(
            "upgrade", "--install", "tardis", CHART, "--values=-", input=json.dumps(values)
        ).stdout

    def start_bucket(self) -> None:
        if not self._has_bucket:
            bucket.serve(self.control)
            self.proxy, self._has_bucket = bucket.Proxy(self.control, self.address), True

    def apply_secret(self, name: str, content: dict[str, str]) -> None:
        metadata = {"name": name, "namespace": "tardis"}
        self.apply({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": content})

    def helm(self, *args: object, **options) -> subprocess.CompletedProcess[str]:
        return self.control.run("helm", "--namespace=tardis", *args, **options)

    def load_node_image(self, build: str = "") -> None:
        """Give the workers the image that `./run package` writes, with an import in place of a registry."""
        image = images.Image("tardis-node", archives.image(build), (), ())
        self._on_workers(lambda node: images.load(node, image, *ctr("images", "import", "--local")))

    def wait_for_daemonset(self) -> None:
        def rolled_out() -> bool:
            daemonset = self.get("daemonset", "tardis", "--namespace=tardis")
            status = daemonset["status"]
            counts = {status.get(key) for key in ("updatedNumberScheduled", "numberReady")}
            current = status.get("observedGeneration") == daemonset["metadata"]["generation"]
            return current and counts == {len(self.workers)}

        self.wait(rolled_out, "the DaemonSet", 300)

    def wait_for_controller(self) -> None:
        def is_up() -> bool:
            found = self.get("deployment", "tardis-controller", "--namespace=tardis")
            counts = {found["status"].get(key) for key in ("replicas", "readyReplicas", "updatedReplicas")}
            return counts == {found["spec"]["replicas"]}

        self.wait(is_up, "the controller", 300)

    def reporters(self, *args: object) -> list[dict]:
        return self.pods("--namespace=tardis", "--selector=app.kubernetes.io/name=tardis", *args)

    def kubectl(self, *args: object, **options) -> subprocess.CompletedProcess[str]:
        """Run `kubectl`, with the options of `Node.run`."""
        return self.control.run("kubectl", *args, **options)

    def get(self, *args: object) -> dict:
        return json.loads(self.kubectl("get", "--output=json", *args).stdout)

    def apply(self, manifest: dict) -> None:
        self.kubectl("apply", "--filename=-", input=json.dumps(manifest))

    def pods(self, *args: object) -> list[dict]:
        return self.get("pods", *args)["items"]

    @contextlib.contextmanager
    def only(self, worker: str) -> Iterator[None]:
        """Meanwhile, new pods can go to no other node."""
        self.kubectl("uncordon", worker)
        self.kubectl("cordon", *(name for name in self.workers if name != worker))
        try:
            yield
        finally:
            self.kubectl("uncordon", *self.workers)

    def drain(self, worker: str, *flags: str) -> None:
        self.kubectl("drain", worker, "--ignore-daemonsets", *flags, timeout=300)

    def crash(self, worker: str) -> None:
        """End all of a worker's processes at once. It does not come back."""
        del self._daemons[f"kubelet on {worker}"]
        self.workers.pop(worker).kill()

    def running(self, name: str, worker: str, count: int = 1, namespace: str = "default") -> list[dict]:
        """Wait for the pods of a workload from `workloads` to run on that node."""

        def found() -> list[dict]:
            where = f"--field-selector=status.phase=Running,spec.nodeName={worker}"
            pods = self.pods(f"--namespace={namespace}", f"--selector=app={name}", where)
            pods = [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]]
            return sorted(pods, key=lambda pod: pod["metadata"]["name"]) if len(pods) == count else []

        return self.wait(found, f"{count} of {name} to run on {worker}")

    def job(self, name: str) -> Job:
        """The handle of the standard job that was given this name, on whichever node it runs."""
        return Job(self.scratch / "control" / name)

    def wait(self, predicate: Callable[[], T], what: str, timeout: float = 120) -> T:
        """Like `wait_for`, but a failure says what the cluster was doing."""

        def check() -> T:
            for name, daemon in self._daemons.items():
                if daemon.poll() is not None:
                    raise TestbedError(f"{name} exited:\n{daemon.output()[-4000:]}")
            if not (found := predicate()):
                time.sleep(0.3)  # kubectl is costly enough to slow what it waits for
            return found

        try:
            return wait_for(check, what, timeout)
        except TimeoutError as error:
            raise TimeoutError(f"{error}\n{self.describe()}") from None

    def describe(self) -> str:
        commands = [
            ["get", "nodes,pods", "--all-namespaces", "--output=wide"],
            ["get", "events", "--all-namespaces", "--field-selector=type=Warning"],
            ["logs", "--namespace=tardis", "--selector=app.kubernetes.io/name=tardis", "--container=install"],
            [
                "logs",
                "--namespace=tardis",
                "--selector=app.kubernetes.io/name=tardis",
                "--container=reporter",
            ],
            ["logs", "--namespace=tardis", "--selector=app.kubernetes.io/name=tardis-controller"],
        ]
        return "\n".join(self.kubectl(*command, check=False).stdout[-4000:] for command in commands)

    def _on_workers(self, action: Callable[[Node], object]) -> None:
        with ThreadPoolExecutor() as pool:
            list(pool.map(action, self.workers.values()))

    def _start(self, node: Node, program: str, *argv: str) -> None:
        self._daemons[f"{program} on {node.name}"] = node.spawn(program, *argv, log=f"/var/log/{program}.log")

    def _connect(self) -> None:
        self.control.sh("ip link add eth0 type bridge")
        for name, node in self.workers.items():
            # Only a process outside both nodes can name the other's network namespace.
            ip = ["nsenter", f"--net={self.control.netns}", "ip"]
            peer = ["peer", "name", "eth0", "netns", str(node.pid)]
            cache.run_tool(*ip, "link", "add", f"to-{name}", "type", "veth", *peer)
            self.control.sh(f"ip link set to-{name} master eth0 up")
        for node in (self.control, *self.workers.values()):
            node.sh(f"ip address add {ADDRESSES[node.name]}/24 dev eth0; ip link set eth0 up")
        for node, other in itertools.product((self.control, *self.workers.values()), self.workers.values()):
            if node is not other:
                node.run("ip", "route", "add", _pods_of(ADDRESSES[other.name]), "via", ADDRESSES[other.name])

    def _start_control_plane(self) -> None:
        control, address, token = self.control, self.address, secrets.token_hex(16)
        key, certificate = "/etc/kubernetes/key.pem", "/etc/kubernetes/certificate.pem"
        control.write("/etc/kubernetes/tokens", f"{token},admin,admin,system:masters\n")
        control.run(
            *("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=cluster"),
            *("-addext", f"subjectAltName=IP:{address}", "-keyout", key, "-out", certificate),
        )
        server = {"server": f"https://{address}:6443", "certificate-authority": certificate}
        kubeconfig = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": server}],
            "users": [{"name": "admin", "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "admin"}}],
            "current-context": "test",
        }
        for node in (control, *self.workers.values()):
            node.write(certificate, control.path(certificate).read_bytes())
            node.write(KUBECONFIG, json.dumps(kubeconfig))
        self._start(control, "etcd", "--data-dir=/run/etcd")
        self._start(
            control,
            "kube-apiserver",
            f"--advertise-address={address}",
            "--etcd-servers=http://127.0.0.1:2379",
            "--watch-cache=false",  # it needs a newer etcd than conda-forge has
            "--allow-privileged",
            "--enable-aggregator-routing",  # to a webhook's pod, since there is no kube-proxy
            "--authorization-mode=RBAC",
            "--feature-gates=MutatingAdmissionPolicy=true",
            "--runtime-config=admissionregistration.k8s.io/v1beta1=true",
            "--kubelet-preferred-address-types=InternalIP",
            "--token-auth-file=/etc/kubernetes/tokens",
            f"--tls-cert-file={certificate}",
            f"--tls-private-key-file={key}",
            f"--service-account-key-file={key}",
            f"--service-account-signing-key-file={key}",
            "--service-account-issuer=https://cluster.test",
            "--service-cluster-ip-range=10.96.0.0/24",
        )
        self.wait(lambda: not self.kubectl("get", "--raw=/readyz", check=False).returncode, "the API", 300)
        client = [f"--kubeconfig={KUBECONFIG}", "--leader-elect=false", "--secure-port=0"]
        self._start(control, "kube-scheduler", *client)
        self._start(
            control,
            "kube-controller-manager",
            *client,
            f"--service-account-private-key-file={key}",
            f"--root-ca-file={certificate}",
        )

    def _start_worker(self, node: Node) -> None:
        _check_sysctls_are_private(node)
        node.write("/etc/cni/net.d/pods.conflist", pod_network(address := ADDRESSES[node.name]))
        node.write("/etc/containerd/config.toml", CONTAINERD)
        node.write("/etc/kubernetes/kubelet.json", json.dumps(KUBELET))
        node.write("/usr/local/sbin/systemctl", SYSTEMCTL, 0o755)
        # The DaemonSet's Python is thousands of files, and a disk takes long to write and remove them.
        node.sh(
            "for each in /opt /var/lib/containerd; do mount -m -t tmpfs -o mode=755,size=3g fast $each; done"
        )
        node.spawn("sh", "-c", SUPERVISE_AGENT)
        node.spawn("sh", "-c", SUPERVISE_CONTAINERD, log="/var/log/containerd.log")
        wait_for(lambda: not node.run("ctr", "version", check=False).returncode, "containerd", 120)
        sandbox = cluster_programs.sandbox_image(SANDBOX_VARIABLES[node.name])
        for image in (sandbox, cluster_programs.example_image()):
            images.load(node, image, *ctr("images", "import", "--local"))
        config = "--config=/etc/kubernetes/kubelet.json"
        self._start(node, "kubelet", config, f"--kubeconfig={KUBECONFIG}", f"--node-ip={address}")

    def _ready(self) -> bool:
        untainted = [node for node in self.get("nodes")["items"] if not node["spec"].get("taints")]
        return len(untainted) == len(self.workers) and bool(self.get("serviceaccounts")["items"])


def _pods_of(address: str) -> str:
    return f"10.88.{address.rpartition('.')[2]}.0/24"


def pod_network(address: str) -> str:
    routes = [{"dst": "10.88.0.0/16"}, {"dst": f"{ADDRESSES['control']}/32"}]
    addresses = {"type": "host-local", "subnet": _pods_of(address), "routes": routes}
    bridge = {"type": "bridge", "bridge": "cni0", "isGateway": True, "ipam": addresses}
    return json.dumps({"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]})


def _check_sysctls_are_private(node: Node) -> None:
    for key in MACHINE_WIDE:
        if (
            node.run("stat", "--file-system", "--format=%T", f"/proc/sys/{key}", check=False).stdout
            == "proc\n"
        ):
            raise TestbedError(f"a kubelet on {node.name} would change the host's {key}")


def ctr(*args: str) -> list[str]:
    """A `ctr` command for the kubelet's containers."""
    return ["ctr", "--namespace=k8s.io", *args]
