"""`python -m integration.record_formats`: add a new format's real checkpoints to tests/formats/.

Those that are there stand for what released versions stored, so they are never written again.
"""

from integration.scenes import STATE, STORE, checkpoint
from integration.testbed.cache import CHECKOUT
from integration.testbed.containerd import Containerd
from integration.testbed.node import Node, wait_for
from tardis.checkpoint import manifest
from tests.checkpoint.test_formats import KEY

SCRIPT = "echo kept >/new; rm /bin/vi; exec 3>results; echo 1 >&3; echo ready; while :; do sleep 1000; done"


def record(containerd: Containerd, encoding: str) -> bytes:
    node, env = containerd.node, {"TARDIS_ENABLE": 1, "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
    env["TARDIS_GROUP"] = "sample"
    node.write("/etc/tardis/key", KEY, 0o600)
    key = {"encryption_key_file": "/etc/tardis/key"} if encoding == "encrypted" else {}
    node.configure(compression="never" if encoding == "identity" else "always", **key)
    containerd.run(encoding, ["sh", "-c", SCRIPT], env, image="busybox")
    wait_for(lambda: "ready" in containerd.output(encoding), "the job")
    node.run("tardis", "checkpoint", "--leave-running", encoding)
    checkpoint(containerd, encoding)
    containerd.run(encoding, ["sh", "-c", SCRIPT], env, image="busybox")
    wait_for(lambda: node.log(encoding, "group.resumed"), "the job to run on")
    node.sh(f"""mkdir /tmp/{encoding}; cd /tmp/{encoding}; cp -a {STORE} store
        cp {STATE}/containers/default_{encoding}_*/record.json .
        tar -czf ../{encoding}.tar.gz store record.json""")
    return node.path(f"/tmp/{encoding}.tar.gz").read_bytes()


if __name__ == "__main__":
    # Format 3 has the encodings of format 2.
    if not (path := CHECKOUT / f"tests/formats/{manifest.VERSION}-encrypted.tar.gz").exists():
        with Node() as node:
            path.write_bytes(record(Containerd(node).start(), "encrypted"))
