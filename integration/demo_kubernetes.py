"""`kubectl drain` moves the example Job to the other node of a real cluster, and it counts on."""

import sys

from integration.testbed import bucket, cluster_programs
from integration.testbed.cache import BuildError
from integration.testbed.cluster import Cluster
from integration.testbed.host import CommandError

SELECTOR = "--selector=job-name=count"
LINES = 3


def main() -> int:
    try:
        cluster_programs.prepare()
        say("Starting etcd, an API server, a scheduler, a controller manager, and the nodes a and b.")
        with Cluster(shared=False) as cluster:
            say("The nodes share no file system. Installing Tardis, with a bucket on a real S3 server.")
            print(
                f"$ helm install tardis deploy/helm/tardis --set store.url={bucket.URL}/cluster ...",
                flush=True,
            )
            cluster.install_chart()
            return drain(cluster)
    except (BuildError, CommandError, TimeoutError) as error:
        print(f"demo: {error}", file=sys.stderr)
        return 1


def drain(cluster: Cluster) -> int:
    say("Two workers start on node a. Each prints a count, and a random token that is only in its memory.")
    with cluster.only("a"):
        show(cluster, "apply", "-f", "/src/deploy/helm/example-job.yaml")
        before = [show(cluster, "logs", f"--tail={LINES}", pod)[-1] for pod in counting(cluster, "a")]

    show_checkpoints(cluster, "a")

    say("Draining node a.")
    show(cluster, "drain", "a", "--ignore-daemonsets")

    say("Kubernetes makes new pods on node b.")
    after = [show(cluster, "logs", pod)[0] for pod in counting(cluster, "b")]

    for old, new in zip(map(str.split, sorted(before)), map(str.split, sorted(after)), strict=True):
        if old[0] != new[0] or int(new[1]) <= int(old[1]):
            print(
                f"demo: a worker started afresh. Node b logged:\n{cluster.workers['b'].log_text()}",
                file=sys.stderr,
            )
            return 1
    show_checkpoints(cluster, "b")
    show(
        cluster,
        "get",
        "events",
        "--field-selector=source=tardis",
        "-o",
        "custom-columns=EVENT:.reason,WHAT:.message",
    )
    say("The tokens are the same and the counts go on: these are the processes that ran on node a.")
    return 0


def counting(cluster: Cluster, worker: str) -> list[str]:
    """The names of the two pods, once both have printed some lines on that node."""

    def found() -> list[str]:
        pods = cluster.pods(SELECTOR, f"--field-selector=status.phase=Running,spec.nodeName={worker}")
        names = sorted(pod["metadata"]["name"] for pod in pods)
        ready = [name for name in names if cluster.kubectl("logs", name).stdout.count("\n") >= LINES]
        return ready if len(ready) == 2 else []

    names = cluster.wait(found, f"the workers to count on {worker}", 300)
    show(cluster, "get", "pods", SELECTOR, "-o", "custom-columns=POD:.metadata.name,NODE:.spec.nodeName")
    return names


def show_checkpoints(cluster: Cluster, worker: str) -> None:
    def count() -> int:
        found = (each.get("status", {}) for each in cluster.get("checkpoints")["items"])
        return sum((each.get("workload"), each.get("node")) == ("Job/count", worker) for each in found)

    cluster.wait(lambda: count() == 2, f"the Checkpoints to name {worker}")
    show(cluster, "get", "checkpoints")


def show(cluster: Cluster, *arguments: str) -> list[str]:
    print(f"$ kubectl {' '.join(arguments).replace('/src/', '')}", flush=True)
    lines = cluster.kubectl(*arguments, timeout=300).stdout.splitlines()
    print(*(f"  {line}" for line in lines), sep="\n", flush=True)
    return lines


def say(text: str) -> None:
    print(f"\n{text}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
