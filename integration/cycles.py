"""Taking the standard job through checkpoints and restores."""

from integration.scenes import checkpoint


def cycles(containerd, name, count=2, **options):
    """Checkpoint the running job, delete it, and create it with the options of `start_job`. Yields each time.

    Asserts that it is the same process.
    """
    token = containerd.job(name).token()
    for number in range(1, count + 1):
        checkpoint(containerd, name)
        assert containerd.start_job(name, **options).token() == token, f"cycle {number} started afresh"
        yield number


def complaints(node, name):
    return [line["message"] for line in node.log(name) if line["level"] != "INFO"]


def pid_of(containerd, name):
    """Of the container's init, as the node sees it."""
    rows = map(str.split, containerd.ctr("tasks", "list").stdout.splitlines())
    return next(int(row[1]) for row in rows if row[0] == name)


def memory_limit_holds(containerd, name):
    """Each restore is into another cgroup with a lower limit. The last one kills a job that outgrows it."""

    def flags(number):
        return ["--cgroup", f"/{name}-{number}", "--memory-limit", (400 - 100 * number) << 20]

    job = containerd.start_job(name, flags=flags(0))
    job.do("""
        import subprocess, threading
        held = os.urandom(1 << 20) * 32
        child = subprocess.Popen('cat', stdin=subprocess.PIPE)
        threading.Thread(target=time.sleep, args=[1000]).start()
    """)
    for number in (1, 2):
        for _ in cycles(containerd, name, 1, flags=flags(number)):
            pid = pid_of(containerd, name)
            script = f"cat /proc/{pid}/task/*/cgroup /proc/$(pgrep -P {pid})/cgroup"
            lines = containerd.node.sh(script).stdout.splitlines()
            cgroups = [line.split(":") for line in lines]
            paths = [path for _, kind, path in cgroups if kind == "memory"] or [row[2] for row in cgroups]
            assert paths == [f"/{name}-{number}"] * 3, lines
    job.do("fits = b'x' * (100 << 20)")
    job.do("threading.Timer(0.5, lambda: b'x' * (100 << 20)).start()")
    containerd.wait_stopped(name)
    assert containerd.remove(name) == 137


def user_namespace(node):
    """Flags for ctr. There CRIU can save any user's process, even on a node without CAP_SYS_RESOURCE."""
    # A user namespace may mount /proc only if one is in full view, and the node's has files laid over it.
    node.sh("mkdir -pm 700 /run/plain; cd /run/plain; [ -d proc ] || mount --mkdir -t proc proc proc")
    return ["--uidmap", "0:100000:65536", "--gidmap", "0:100000:65536"]
