"""On a whole machine: cgroup v2, and a user that is not root with no user namespace around it."""

import json

import pytest

from integration.cycles import cycles, memory_limit_holds
from integration.moves import HOLDINGS
from integration.testbed import docker, images
from integration.testbed.containerd import Containerd
from integration.testbed.machine import Rack
from integration.testbed.node import wait_for

pytestmark = [pytest.mark.slow, pytest.mark.alone, pytest.mark.timeout(3000)]


@pytest.fixture(scope="module")
def containerd():
    with Rack() as rack:
        machine = rack.boot("a")
        machine.configure(checkpoint_timeout=900, restore_timeout=900, stop_timeout=900)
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


def test_under_docker_a_cgroup_namespace_shows_the_new_containers_limits(containerd, name):
    machine, job = containerd.node, containerd.job(name)
    machine.write("/etc/docker/daemon.json", json.dumps(docker.CONFIG))
    machine.run("tardis", "install", "--engine=docker", timeout=600)
    machine.spawn("dockerd", log="/var/log/dockerd.log")
    wait_for(lambda: not machine.run("docker", "version", check=False).returncode, "dockerd", 600)
    image = images.load(machine, "python", "docker", "load", "--input")

    def start(limit):
        variables = ["TARDIS_ENABLE=1", "TARDIS_CHECKPOINT_ON_STOP=1", f"TARDIS_JOB={name}"]
        flags = [
            f"--name={name}",
            f"--memory={limit}m",
            "--cpus=1.5",
            f"--volume=/var/tmp/control/{name}:/control",
        ]
        flags += [f"--env={each}" for each in variables]
        machine.run("docker", "run", "--detach", "--runtime=tardis", *flags, image.name, timeout=900)
        return job.token(300)

    token = start(400)
    job.do(HOLDINGS, 300)
    job.do("hold('cgroup_limit', 'bound_listener', 'remembered_name'); cpu = open('/sys/fs/cgroup/cpu.max')")
    for limit in 300, 200:
        machine.sh(f"docker stop {name}; docker rm {name}", timeout=900)
        assert start(limit) == token
        assert job.ask("broken(), int(Path(memory_limit_path()).read_text())") == ({}, limit << 20)
        assert job.ask("Path('/proc/self/cgroup').read_text()") == "0::/\n"
        assert job.ask("os.pread(cpu.fileno(), 99, 0)") == b"150000 100000\n"
