"""Steps and questions that many tests share."""

STORE = "/var/lib/tardis/checkpoint"
STATE = "/var/lib/tardis/state"


def checkpoint(containerd, id):
    """Checkpoint a container through its engine, delete it, and return its exit code."""
    containerd.ctr("tasks", "checkpoint", id)
    containerd.wait_stopped(id)
    return containerd.remove(id)


def generations(node, job, store=STORE, namespace="default"):
    home = node.path(f"{store}/{namespace}/.jobs/{job}")
    return sorted(path.name for path in home.glob("gen-*") if path.is_dir())


def events(node, id):
    return [line["event"] for line in node.log(id)]


def reasons(node, id, event):
    return [line["reason"] for line in node.log(id, event)]
