"""Two whole machines on the kernel's NFS, with cgroup v2, and a power cut in the middle of a checkpoint."""

import pytest

from integration.scenes import checkpoint
from integration.testbed.containerd import Containerd
from integration.testbed.machine import Rack
from integration.testbed.node import wait_for

ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/nfs", "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}


@pytest.mark.slow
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
        partial = "find /srv/nfs -name 'pages-*' -path '*/claim-*' -size +1M"
        wait_for(lambda: server.sh(partial).stdout, "the checkpoint to reach the server", 600)
        a.node.power_cut()

        job = b.start_job("job", ENV, timeout=900)
        assert job.ask("token, 'ballast' in dir(), Path('results').read_text()") == (token, False, "a\nb\n")
        assert b.node.log("job", "claim.expired")
        assert not b.node.log("job", "storage.not_network")
        assert server.sh("cat /srv/nfs/checkpoint/default/.jobs/job/saved-*/tail-1").stdout == "lost\n"
        checkpoint(b, "job")
        assert server.sh("cd /srv/nfs/checkpoint/default/.jobs/job; echo gen-*/").stdout == "gen-3/\n"
