"""What `./run package` writes, on a stock Debian 12 with its own containerd, runc, Docker and CRIU."""

import json
import re
import subprocess
import sys

import pytest

from integration.scenes import change_files, create, files_of
from integration.testbed import debian, images
from integration.testbed.cache import CHECKOUT
from integration.testbed.containerd import Containerd
from integration.testbed.docker import CONFIG
from integration.testbed.gpu import Gpus
from integration.testbed.node import Node, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]
README = (CHECKOUT / "README.md").read_text()
BUILD, *INSTALL = re.search(r"## Install\n.*?```sh\n(.*?)```", README, re.DOTALL)[1].splitlines()
PRELUDE = 'sudo() { "$@"; }; cd /mnt/clone; '


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    clone = tmp_path_factory.mktemp("clone")
    assert BUILD.split()[:4] == ["sudo", "./run", "package", "dist"]
    subprocess.run([sys.executable, "-m", "deploy.package", clone / "dist"], cwd=CHECKOUT, check=True)
    with Node("stock", {clone: "/mnt/clone"}, tardis=False, root=debian.stock()) as node:
        node.run("umount", "/src")
        node.write("/etc/docker/daemon.json", json.dumps(CONFIG))
        node.said = node.sh(
            PRELUDE + "\n".join(line for line in INSTALL if line.startswith("sudo")), timeout=600
        ).stdout
        yield node


def test_the_readme_leads_to_a_restored_job(node):
    assert "at /opt/tardis-node/criu/criu" in node.said and "This node is ready." in node.said
    dockerd = node.spawn("dockerd", log="/var/log/dockerd.log")
    wait_for(lambda: not node.run("docker", "version", check=False).returncode, "dockerd")
    node.run("docker", "tag", images.load(node, "busybox", "docker", "load", "--input").name, "busybox")
    node.sh("\n".join(line for line in INSTALL if not line.startswith("sudo")))
    assert node.log(event="restore.succeeded")
    before = len(node.run("docker", "logs", "count").stdout.splitlines())
    lines = wait_for(
        lambda: (it := node.run("docker", "logs", "count").stdout.splitlines())[before:] and it, "more"
    )
    assert lines == [f"{lines[0].split()[0]} {number + 1}" for number in range(len(lines))]

    # The image is one that an engine loads, and so can push.
    node.sh("docker load --input /mnt/clone/dist/*.image.tar", timeout=600)
    assert "usage: tardis-node" in node.run("docker", "run", "--rm", "tardis-node", check=False).stderr
    node.run("docker", "rm", "--force", "count")
    dockerd.stop(120)


def test_under_its_containerd_with_the_packages_criu_and_with_its_own(node):
    containerd = Containerd(node, 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri"]\n').start()
    containerd.import_flags = ()
    change_files(job := containerd.start_job("job", flags=["--env=A=1"]))
    job.do("Path('/dev/shm/kept').write_text(token)")
    token, files = job.token(), files_of(job)

    def end():
        containerd.ctr("tasks", "checkpoint", "--image-path=/run/unused", "job")
        containerd.wait_stopped("job")
        containerd.remove("job")

    for incremental in False, True:
        if incremental:
            node.run("tardis", "checkpoint", "--leave-running", "job")
        end()
        containerd.start_job("job", flags=["--env=A=1"])
        assert (job.ask("token, Path('/dev/shm/kept').read_text()"), files_of(job)) == ((token, token), files)
    assert [
        line for line in node.log("job") if line["level"] != "INFO" or "not_streamed" in line["event"]
    ] == []
    assert "3.17" in node.run("criu", "--version").stdout
    end()

    node.configure(criu="/usr/sbin/criu")
    too_old = "CRIU 3.17.1 at /usr/sbin/criu is too old"
    assert too_old in node.run("tardis", "doctor", check=False).stdout
    assert too_old in create(containerd, "job", {"A": 1, "TARDIS_RESTORE": "required"}).stderr
    containerd.start_job("other")
    assert too_old in node.log("other", "job.at_risk")[0]["message"]
    assert too_old in node.run("tardis", "checkpoint", "other", check=False).stderr


def test_every_part_has_its_licence_notice(node):
    notices = {path.name for path in node.path("/opt/tardis-node/licences").glob("*/*")}
    assert {"criu", "libc6", "tar", "iproute2"} <= notices and any(
        name.startswith("python-3") for name in notices
    )


def test_the_package_has_all_that_a_gpus_trial_needs(node):
    """This gives the node a stand-in driver, so it comes last."""
    node.configure()
    Gpus(node, python="/opt/tardis-node/bin/python")
    assert (
        "a CUDA process came back with its GPU's memory" in node.run("tardis", "doctor", check=False).stdout
    )
