"""The bulk of a checkpoint is sent while the job runs."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.memory.scene import let_all_in, start
from integration.scenes import events, patched
from integration.testbed.node import wait_for

# A thread rewrites pages without a pause, and notes the checksum of each MiB.
BUSY = """
    import random, threading, zlib
    memory = [bytearray(os.urandom(1 << 20)) for _ in range(200)]
    sums, lock = list(map(zlib.crc32, memory)), threading.Lock()
    def work():
        while True:
            with lock:
                n, at = random.randrange(200), random.randrange(256) << 12
                memory[n][at : at + 4096] = os.urandom(4096); sums[n] = zlib.crc32(memory[n])
            time.sleep(0.002)
    threading.Thread(target=work, daemon=True).start()
    def is_whole():
        with lock: return list(map(zlib.crc32, memory)) == sums
"""
# Each pack is noted, and beyond 150 MiB they wait while /run/narrow is there.
NARROW = """
    def _write(self, name, frames, write=Packer._write):
        import time
        with open('/run/packs', 'a') as noted: print(sum(map(len, frames)), file=noted)
        while os.path.exists('/run/narrow') and self._total > 150 << 20: time.sleep(0.05)
        return write(self, name, frames)
    Packer._write = _write
"""


def sent(node):
    return list(map(int, node.sh("cat /run/packs || true").stdout.split()))


@pytest.mark.parametrize("how", ["stop", "timed, then stop"])
def test_the_job_runs_while_the_bulk_is_sent_and_nothing_is_sent_twice(a, b, name, how):
    env = {"TARDIS_CHECKPOINT_ON_STOP": 1}
    (job := start(a, name, env)).do(BUSY)
    token = job.token()
    a.node.sh("touch /run/narrow; rm -f /run/packs")
    with patched(a.node, "tardis.checkpoint.packs.packer", NARROW), ThreadPoolExecutor() as pool:
        calls = []
        if how != "stop":
            words = (
                "/run/containerd/runc/default",
                name,
                run_of(a.node, name),
                "checkpoint",
                "interval",
                600,
                True,
            )
            calls.append(
                pool.submit(a.node.run, "/opt/tardis/bin/python", "-m", "tardis.lifecycle.run_task", *words)
            )
            wait_for(lambda: sum(sent(a.node)) > 150 << 20, "the timed checkpoint to be under way")
        calls.append(pool.submit(a.ctr, "tasks", "kill", name))
        wait_for(lambda: sum(sent(a.node)) > 150 << 20, "packs to be on their way")
        if how != "stop":
            wait_for(
                lambda: any(a.node.path("/var/lib/tardis/state").glob(f"**/*{name}*/*/hurry")), "the stop"
            )
        job.do("later = 7")
        a.node.run("rm", "/run/narrow")
        for call in calls:
            call.result()
    assert "checkpoint.sent_ahead" in events(a.node, name) and "checkpoint.skipped" not in events(
        a.node, name
    )
    assert 200 << 20 < sum(sent(a.node)) < 240 << 20
    a.wait_stopped(name)
    a.remove(name)
    job = start(b, name, env)
    assert job.ask("token, later, is_whole()") == (token, 7, True)
    let_all_in(b, name)


def run_of(node, name):
    [path] = node.path("/var/lib/tardis/state/containers").glob(f"*{name}*/record.json")
    return json.loads(path.read_text())["run"]


def test_reading_ahead_leaves_shared_pages_shared(a, name):
    (job := start(a, name)).do("""
        data = os.urandom(160 << 20)
        for _ in range(3): os.fork() or time.sleep(1000)
        def pss():
            return int(Path('/proc/self/smaps_rollup').read_text().split('Pss_Anon:')[1].split()[0]) >> 10
    """)
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    [ahead] = a.node.log(name, "checkpoint.sent_ahead")
    assert ahead["bytes"] < 180 << 20 and job.ask("pss()") < 60
