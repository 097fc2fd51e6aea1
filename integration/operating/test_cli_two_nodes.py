"""The `tardis` command across nodes. The shared store is a FUSE stand-in for NFS."""

import contextlib
import json

import pytest

from integration.scenes import change_files, checkpoint, files_of
from integration.testbed.containerd import Containerd
from integration.testbed.netfs import NetFs
from integration.testbed.node import Node

ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/net"}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    server = tmp_path_factory.mktemp("export")
    with contextlib.ExitStack() as stack:
        nodes = [stack.enter_context(Node(name, {server: "/srv/export"})) for name in "ab"]
        engines = [Containerd(node).start() for node in nodes]
        for engine in engines:
            engine.mount = NetFs(engine.node, "/srv/export")
        yield engines


@pytest.mark.slow
def test_a_job_is_carried_by_hand(pair, name):
    a, b = pair
    job = a.start_job(name)
    change_files(job)
    token, files = job.token(), files_of(job)
    checkpoint(a, name)
    a.node.sh(f"set -o pipefail; tardis export {name} - | zstd >/srv/export/job.tar.zst")
    b.node.sh(f"set -o pipefail; zstd -d </srv/export/job.tar.zst | tardis import - --as {name}-2")
    job = b.start_job(f"{name}-2")
    assert (job.token(), files_of(job)) == (token, files)
    again = b.node.sh(
        f"zstd -d </srv/export/job.tar.zst | tardis import - --as {name}-2 --set-aside", check=False
    )
    assert again.returncode == 5 and f"container {name}-2 on b" in again.stderr


def test_another_node_sees_the_holder_and_leaves_its_checkpoint(pair, name):
    a, b = pair
    token = a.start_job(name, ENV).token()
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    [job] = json.loads(b.node.run("tardis", "list", "--store", "/mnt/net", "--json").stdout)
    assert (job["state"], job["holder"]["host"]) == ("running", "a")
    refused = b.node.run("tardis", "rm", name, "--store", "/mnt/net", check=False)
    assert refused.returncode == 5 and f"container {name} on a" in refused.stderr
    b.node.run("tardis", "gc", "--store", "/mnt/net", "--max-age=1ms", "--max-size=1b")
    assert a.job(name).token() == token
    a.remove(name)
    assert b.start_job(name, ENV).token() == token
    b.remove(name)


@pytest.mark.slow
def test_a_stalled_store_is_named_and_the_others_are_listed(pair, name):
    a, _ = pair
    for id, env in ((name, {}), (f"{name}-net", ENV)):
        a.start_job(id, env)
        checkpoint(a, id)
    a.node.configure(store_timeout=3)
    a.mount.cut_off()
    try:
        listed = a.node.run("tardis", "list", check=False)
        a.node.configure(store_timeout=3, checkpoint_dir="/mnt/net/checkpoint")
        by_default = a.node.run("tardis", "list", check=False)
    finally:
        a.mount.reconnect()
        a.node.configure()
    for done in (listed, by_default):
        assert done.returncode == 7 and f"default/{name} " in done.stdout
        assert done.stderr.count("/mnt/net/checkpoint did not answer for 3s") == 1
