"""A real S3 server, SeaweedFS, and for each node a proxy on its own loopback that can go wrong.

with Bucket() as bucket, Node("a", bucket.binds) as a:
    proxy = Proxy(a)
    a.configure(**proxy.settings, store_url=f"{URL}/test")
    with proxy.fault("reset", "PUT .*_heads", times=1): ...
"""

import base64
import contextlib
import json
import os
import tempfile
from pathlib import Path

from integration.testbed import bucket_proxy, cache, conda
from integration.testbed.cache import TestbedError
from integration.testbed.node import Node, wait_for

URL = "s3://jobs"
KEY, SECRET = "TESTACCESSKEY", "the-secret-that-no-log-may-have"
ENV_FILE = "/etc/tardis/store.env"
# The same on every node, since a bucket is not used without a key.
KEY_FILE, KEYS = "/etc/tardis/keys", base64.b64encode(b"a key for tests only".ljust(32)).decode() + "\n"
SOCKET = "/mnt/bucket/s3.sock"
DIRECT_PORT = 8333
# For `Proxy.fault`: a gateway that has lost its backend, and a server that has lost sight of an object.
BARE_404 = {"fault": "page", "status": 404, "body": "404 page not found"}
FALSE_ABSENCE = {"fault": "status", "status": 404, "code": "NoSuchKey", "match": "^(GET|HEAD) [^?]*$"}
_ALL = ["Admin", "Read", "Write", "List"]
USERS = [
    {"name": "node", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": _ALL},
    {
        "name": "reader",
        "credentials": [{"accessKey": "READER", "secretKey": SECRET}],
        "actions": ["Read", "List"],
    },
    {"name": "anonymous", "actions": _ALL},
]


def layer() -> Path:
    return conda.programs("seaweedfs", ["seaweedfs"], ["weed"])


def variables(address: str = "127.0.0.1", port: int = bucket_proxy.PORT, **changes: str) -> dict[str, str]:
    endpoint = {
        "AWS_ENDPOINT_URL": f"http://{address}:{port}",
        "AWS_ALLOW_HTTP": "true",
        "AWS_REGION": "us-east-1",
    }
    return endpoint | {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET} | changes


def env_file(**options) -> str:
    return "".join(f"{name}={value}\n" for name, value in variables(**options).items())


def give_access(node, address: str = "127.0.0.1") -> dict[str, str]:
    """Write the node's variables and its key. Returns the settings that name them."""
    node.write(ENV_FILE, env_file(address=address), 0o600)
    node.write(KEY_FILE, KEYS, 0o600)
    return {"store_env_file": ENV_FILE, "encryption_key_file": KEY_FILE}


def serve(node) -> None:
    """Start the server, with one empty bucket, on a node that has `layer`."""
    node.write("/etc/weed-users.json", json.dumps({"identities": USERS}))
    node.run("mkdir", "-p", "/var/tmp/weed", os.path.dirname(SOCKET))
    server = node.spawn(
        *(
            "weed",
            "server",
            "-dir=/var/tmp/weed",
            "-ip=127.0.0.1",
            "-volume.max=100",
            "-volume.minFreeSpace=0",
        ),
        *(
            "-master.volumeSizeLimitMB=1024",
            "-s3",
            "-s3.port.iceberg=0",
            "-s3.config=/etc/weed-users.json",
            f"-s3.localSocket={SOCKET}",
        ),
    )

    def put(path: str) -> bool:
        if server.poll() is not None:
            raise TestbedError(f"SeaweedFS exited:\n{server.output()[-4000:]}")
        return not request(
            node, path, "-XPUT", "--data-binary", "ready" if "/" in path else "", check=False
        ).returncode

    wait_for(lambda: put("jobs"), "SeaweedFS to make a bucket", 120)
    wait_for(lambda: put("jobs/ready"), "SeaweedFS to take an object", 120)


def request(node, path: str, *flags: str, **options):
    """Past the proxy and its faults."""
    return node.run("curl", "-sSfm30", "--unix-socket", SOCKET, *flags, f"http://server/{path}", **options)


class Bucket:
    """The server on a node of its own. A node that is made with `binds` can have a `Proxy`."""

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            shared = stack.enter_context(tempfile.TemporaryDirectory(dir=cache.directory("buckets")))
            self.binds = {shared: os.path.dirname(SOCKET)}
            self.node = stack.enter_context(Node("bucket", self.binds, layers=[layer()], tardis=False))
            serve(self.node)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def keys(self, prefix: str) -> list[str]:
        """The first thousand below that prefix, and without it."""
        listing = request(self.node, f"jobs?list-type=2&prefix={prefix}/").stdout
        return [each.partition("<")[0] for each in listing.split(f"<Key>{prefix}/")[1:]]


class Proxy:
    """Also gives the node a store_env_file that leads to it, and a key."""

    def __init__(self, node, address: str = "127.0.0.1") -> None:
        self.node, self._directory, self._rules = node, "/run/bucket-proxy", []
        self.settings = give_access(node, address)
        self._write_rules()
        node.spawn(
            "python3", "-IS", "/src/integration/testbed/bucket_proxy.py", self._directory, SOCKET, address
        )
        wait_for(node.path(f"{self._directory}/requests").exists, "the bucket's proxy")

    @contextlib.contextmanager
    def fault(self, fault: str, match: str = "", *, times: int = -1, share: float = 1, **more):
        """In this block, for requests whose "METHOD PATH" has `match`, and for that share of them.

        `fault` is status (with `status` and `code`), page (with `status` and `body`), reset, lose answer,
        cut short, stall, hold, unconditional, delay (with `seconds`), narrow (with a `rate`: bytes a
        second for all requests together), or throttle, which lets one request a second to each object pass.
        """
        rule = {
            "id": os.urandom(4).hex(),
            "fault": fault,
            "match": match,
            "times": times,
            "share": share,
            **more,
        }
        self._rules.insert(0, rule)
        self._write_rules()
        try:
            yield
        finally:
            self._rules.remove(rule)
            self._write_rules()

    def requests(self) -> list[str]:
        """Each as "METHOD PATH", and then the fault that it met."""
        return self.node.path(f"{self._directory}/requests").read_text().splitlines()

    def _write_rules(self) -> None:
        self.node.write(f"{self._directory}/rules", json.dumps(self._rules))
