"""Two whole machines on the kernel's NFS, with cgroup v2, through a drain and through a power cut."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.scenes import checkpoint
from integration.testbed.containerd import Containerd
from integration.testbed.machine import Rack
from integration.testbed.node import wait_for

ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/nfs", "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
HOME = "/srv/nfs/checkpoint/default/.jobs/job"
HOLD = """#!/bin/sh
[ "$CRTOOLS_SCRIPT_ACTION" != post-dump ] || while [ -e /etc/criu/runc.conf ]; do sleep 1; done
"""
SPAWN = """
import subprocess, threading
def spawn():
    while True:
        subprocess.run("true")
spawner = threading.Thread(target=spawn, daemon=True)
spawner.start()
"""


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(2400)
def test_there_and_back_and_a_power_cut():
    with Rack() as rack:
        server, *machines = (rack.boot(name) for name in ("server", "a", "b"))
        server.serve_nfs("/srv/nfs")
        for machine in machines:
            machine.mount_nfs(server, "/mnt/nfs")
            machine.configure(restore_timeout="10m", store_timeout="2m")
        a, b = (Containerd(machine).start() for machine in machines)
        b.node.run("date", "--set", "+3 hours")

        job = a.start_job("job", ENV)
        token = job.token()
        job.do("out = open('results', 'w', buffering=1); print('a', file=out)")
        checkpoint(a, "job")
        job = b.start_job("job", ENV)
        assert job.token() == token
        job.do("print('b', file=out)")
        checkpoint(b, "job")
        job = a.start_job("job", ENV)
        assert job.token() == token

        job.do("print('lost', file=out); os.fsync(out.fileno()); ballast = os.urandom(96 << 20)", timeout=600)
        a.node.spawn("tardis", "checkpoint", "job")
        partial = "find /srv/nfs -name 'pack-*' -path '*/claim-*' -links 1 -size +1M"
        wait_for(lambda: server.sh(partial).stdout, "the checkpoint to reach the server", 600)
        a.node.power_cut()

        job = b.start_job("job", ENV, timeout=900)
        assert job.ask("token, 'ballast' in dir(), Path('results').read_text()") == (token, False, "a\nb\n")
        assert b.node.log("job", "claim.expired")
        assert not b.node.log("job", "storage.not_network")
        assert server.sh("cat /srv/nfs/.tardis-writes/*/undone-*/1").stdout.endswith("lost\n")
        checkpoint(b, "job")
        assert server.sh("cd /srv/nfs/checkpoint/default/.jobs/job; echo gen-*/").stdout == "gen-2/ gen-3/\n"


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(2400)
def test_a_drain_in_its_real_order():
    """The new container is created as soon as the old one is told to stop, which is deleted only later."""
    env = ENV | {"TARDIS_CHECKPOINT_ON_STOP": "1"}
    with Rack() as rack:
        server, *machines = (rack.boot(name) for name in ("server", "a", "b"))
        server.serve_nfs("/srv/nfs")
        for machine in machines:
            machine.mount_nfs(server, "/mnt/nfs")
            machine.configure(restore_timeout="10m", store_timeout="2m", stop_timeout="10m", claim_wait="10m")
        here, there = (Containerd(machine).start() for machine in machines)
        there.load("python")
        job = here.start_job("job", env)
        token = job.token()
        job.do(SPAWN + "out = open('results', 'w', buffering=1)")
        for turn in range(3):
            job.do(f"print({turn}, file=out); Path('made-{turn}').touch()")
            here.node.write("/etc/criu/hold", HOLD, mode=0o755)
            here.node.write("/etc/criu/runc.conf", "action-script /etc/criu/hold\n")
            waits = len(there.node.log("job", "claim.waiting"))
            stopping = here.node.spawn("ctr", "tasks", "kill", "job")
            wait_for(lambda: "running" not in server.sh(f"cat {HOME}/claim-*/phase").stdout, "the stop", 300)
            with ThreadPoolExecutor(1) as pool:
                starting = pool.submit(there.start_job, "job", env, timeout=900)
                wait_for(lambda: len(there.node.log("job", "claim.waiting")) > waits, "the create", 300)  # noqa: B023
                here.node.path("/etc/criu/runc.conf").unlink()
                job = starting.result()
            assert job.ask(f"token, os.path.exists('made-{turn}'), os.path.exists('made-{turn + 1}')") == (
                token,
                True,
                False,
            )
            assert stopping.wait() == 0
            here.remove("job")
            here, there = there, here
        assert job.ask("Path('results').read_text(), spawner.is_alive()") == ("0\n1\n2\n", True)
        assert [line for machine in machines for line in machine.log("job") if line["level"] == "ERROR"] == []
