"""A bucket on the node's loopback, beside the library's own transfer of the same bytes."""

import contextlib
import json
from functools import cache

from integration.bench.contestants import Saved
from integration.bench.stage import REFERENCE, Stage
from integration.testbed import bucket

STORE, JOBS = f"{bucket.URL}/bench", 1000
# As many requests at once as Tardis has at most, and objects as large as its largest.
BARE = """
import json, os, sys, time
from concurrent.futures import ThreadPoolExecutor
from obstore.store import S3Store
store, data = S3Store("jobs", prefix="bare", client_options={"allow_http": True}), os.urandom(16 << 20)
sizes = [min(len(data), int(sys.argv[1]) - start) for start in range(0, int(sys.argv[1]), len(data))]
def timed(work):
    start = time.monotonic()
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(work, range(len(sizes))))
    return time.monotonic() - start
up = timed(lambda n: store.put(str(n), data[: sizes[n]], use_multipart=False))
print(json.dumps([up, timed(lambda n: len(store.get(str(n)).bytes()))]))
store.delete(list(map(str, range(len(sizes)))))
"""
FILL = f"""
from tardis import store
from tardis.bundle.job import Job
from tardis.linux.process import Process
from tardis.store.model import Holder
def add(number):
    job = store.open_job("{bucket.URL}/many", Job("default", str(number)), 60)
    lease = job.acquire(Holder("a", "a", "a", Process.current(), 30), lambda _: False, 0, 0)[0]
    lease.write(draft := lease.begin(), lambda blobs: blobs.put("manifest.json", b"{{}}"))
    lease.commit(draft, keep=None)
    lease.release()
store.open_store("{bucket.URL}/many", 60).each(add, range({JOBS}))
"""


@cache
def _proxy(stage: Stage) -> bucket.Proxy:
    bucket.serve(stage.node)
    return bucket.Proxy(stage.node)


@contextlib.contextmanager
def _reached(stage: Stage, delay: float):
    """Yields the variables. The proxy costs time of its own, so it is there only to add a delay."""
    proxy, where = _proxy(stage), {} if delay else {"port": bucket.DIRECT_PORT}
    stage.node.write(bucket.ENV_FILE, bucket.env_file(**where), 0o600)
    with stage.configured(**proxy.settings, store_url=STORE), proxy.fault("delay", seconds=delay):
        yield bucket.variables(**where)


def transfer(stage: Stage, delay: float) -> dict:
    with _reached(stage, delay) as variables:
        job = Saved(stage, REFERENCE, STORE)
        figures = {"checkpoint": job.end(), "restore": job.restore()}
        figures["bytes"] = stage.node.log(job.name, "checkpoint.succeeded")[-1]["bytes"]
        fetch = stage.timed("tardis", "verify", job.name)
        job.finish()
        stage.settle()
        bare = stage.node.run(
            "/opt/tardis/bin/python", "-c", BARE, figures["bytes"], env=variables, timeout=600
        )
    up, down = json.loads(bare.stdout)
    figures |= {"verify": fetch, "bare upload": up, "bare download": down}
    ratios = {"checkpoint": up, "verify": down}
    return figures | {f"{name} / transfer": figures[name] / bare for name, bare in ratios.items()}


def transfer_over_a_link(stage: Stage, delay: float) -> dict:
    """Without a limit the server takes both cores, which a real one would leave to Tardis."""
    stage.node.sh("tc qdisc add dev lo root tbf rate 1gbit burst 4mb latency 500ms")
    try:
        return transfer(stage, delay)
    finally:
        stage.node.sh("tc qdisc del dev lo root")


def listing(stage: Stage, delay: float) -> dict:
    _fill(stage)
    with _reached(stage, delay):
        return {"list": stage.timed("sh", "-c", f"tardis list --json --store {bucket.URL}/many >/dev/null")}


@cache
def _fill(stage: Stage) -> None:
    with _reached(stage, 0):
        stage.node.run("/opt/tardis/bin/python", "-c", FILL, timeout=900)
