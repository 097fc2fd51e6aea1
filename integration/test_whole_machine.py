"""On a whole machine: cgroup v2, and a user that is not root with no user namespace around it."""

import pytest

from integration.cycles import cycles, memory_limit_holds
from integration.testbed.containerd import Containerd
from integration.testbed.machine import Rack

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3000)]


@pytest.fixture(scope="module")
def containerd():
    with Rack() as rack:
        machine = rack.boot("a")
        machine.configure(checkpoint_timeout=900, restore_timeout=900)
        yield Containerd(machine).start()


def test_a_confined_user_that_is_not_root(containerd, name):
    flags = ["--user", "1000:1000", "--seccomp"]
    assert containerd.node.path("/sys/fs/cgroup/cgroup.controllers").exists()
    job = containerd.start_job(name, flags=flags)
    job.do("mine = open('/tmp/mine', 'w', buffering=1)")
    for number in cycles(containerd, name, flags=flags):
        assert job.ask("os.getresuid(), os.stat('/tmp/mine')[4:6]") == ((1000,) * 3, (1000, 1000))
        assert "Seccomp:\t2" in job.ask("Path('/proc/self/status').read_text()")
        assert not job.ask("os.access('/', os.W_OK)")
        job.do(f"print({number}, file=mine)")
    assert job.ask("Path('/tmp/mine').read_text()") == "1\n2\n"
    containerd.remove(name)


def test_the_memory_limit_holds_under_cgroup_v2(containerd, name):
    memory_limit_holds(containerd, name)
