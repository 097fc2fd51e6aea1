"""The testbed itself, on plain runc: what every other integration test takes for granted."""

import os
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from integration.testbed import cache, images
from integration.testbed.bundle import make_bundle
from integration.testbed.containerd import Containerd
from integration.testbed.job import Job, JobError
from integration.testbed.machine import Rack
from integration.testbed.node import CommandError, Node, wait_for

PLAIN = {"runtime": "runc", "enable": False}
NFS_MOUNT = ["--mount", "type=bind,src=/mnt/nfs,dst=/nfs,options=rbind:rw"]


def traces(name):
    """The directories and cgroups that nodes of this name have on the host."""
    find = ["find", "/sys/fs/cgroup", "-name", f"tardis-testbed-{name}-*"]
    cgroups = subprocess.run(find, capture_output=True, text=True).stdout.split()
    return [*cgroups, *cache.directory("nodes").glob(f"{name}-*")]


def test_a_node_shares_no_namespace_with_the_host_and_has_no_route(node):
    for kind in ("mnt", "pid", "net", "ipc", "uts", "cgroup"):
        link = f"/proc/self/ns/{kind}"
        assert node.run("readlink", link).stdout.strip() != os.readlink(link)
    assert node.run("ip", "route").stdout == ""
    assert node.run("cat", "/proc/self/cgroup").stdout == node.run("cat", "/proc/1/cgroup").stdout
    assert "Read-only" in node.run("touch", "/src/file", check=False).stderr


def test_a_command_gets_its_input_and_a_clean_environment(node):
    assert node.run("cat", input="text").stdout == "text"
    names = {line.split("=")[0] for line in node.run("env", env={"EXTRA": "1"}).stdout.splitlines()}
    assert names == {"PATH", "HOME", "LANG", "EXTRA"}


def test_a_command_hears_signals_that_the_test_run_ignores(node):
    before = signal.signal(signal.SIGQUIT, signal.SIG_IGN)
    try:
        masks = node.run("grep", "-E", "^Sig(Ign|Blk)", "/proc/self/status").stdout
    finally:
        signal.signal(signal.SIGQUIT, before)
    assert [int(mask, 16) for mask in masks.split()[1::2]] == [0, 0]


def test_a_failure_shows_what_the_command_said(node):
    with pytest.raises(CommandError, match=r"(?s)exited 3.*stdout\nout.*stderr\nerr"):
        node.sh("echo out; echo err >&2; exit 3")


def test_a_command_that_overruns_is_ended(node):
    with pytest.raises(TimeoutError, match="sleep 601"):
        node.run("sleep", "601", timeout=0.5)
    wait_for(lambda: "sleep 601" not in node.run("ps", "-eo", "args").stdout, "the command to end")


def test_a_daemon_does_not_hold_up_its_command_and_is_reaped(node):
    pid = node.sh("sleep 600 & echo $!").stdout.strip()
    node.run("kill", pid)
    wait_for(lambda: not node.path(f"/proc/{pid}").exists(), "the orphan to be reaped")


def test_a_background_command_can_be_read_and_signalled(node):
    process = node.spawn("sh", "-c", "echo up; exec sleep 600", log="/var/log/sleeper.log")
    wait_for(lambda: process.output() == "up\n", "its output")
    assert process.stop() == -signal.SIGTERM


def test_paths_follow_links_inside_the_node(node):
    node.write("/var/run/marker", "here")
    assert node.run("cat", "/run/marker").stdout == "here"


def test_settings_log_and_files_outlast_a_kill(fresh_node):
    fresh_node.configure(runc=Path("/x"), table={"on": True})
    fresh_node.write("/var/log/tardis/tardis.log", '{"container": "a"}\n{"container": "b"}\n{"conta')
    process = fresh_node.spawn("sleep", "600")
    fresh_node.kill()
    assert process.wait() != 0
    assert fresh_node.log(container="b") == [{"container": "b"}]
    settings = tomllib.loads(fresh_node.path("/etc/tardis/config.toml").read_text())
    assert settings == {"runc": "/x", "table": {"on": True}}


def test_nodes_can_share_a_directory_and_a_network(node, tmp_path):
    with Node("b", binds={tmp_path: "/mnt/shared"}, netns=node.netns) as other:
        other.sh("readlink /proc/self/ns/net >/mnt/shared/net")
    assert (tmp_path / "net").read_text().strip() == os.readlink(node.netns)


def test_nothing_is_left_of_a_node_whose_owner_is_killed(name):
    script = f"""
from integration.testbed.bundle import make_bundle
from integration.testbed.node import Node
with Node({name!r}) as node:
    make_bundle(node, "/tmp/b", "pause")
    node.sh("runc run --detach --bundle /tmp/b frozen; runc pause frozen; truncate -s 1M /tmp/{name}")
    print(node.pid, node.run("losetup", "--find", "--show", "/tmp/{name}").stdout.strip(), flush=True)
    input()
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], cwd=cache.CHECKOUT, **pipes) as owner:
        pid, loop = owner.stdout.readline().split()
        assert traces(name)
        owner.kill()
    wait_for(lambda: not traces(name), "the node's cgroups and files to go")
    assert not Path(f"/proc/{pid}/root").exists()
    wait_for(lambda: name not in subprocess.getoutput(f"losetup {loop}"), "the loop device to be free")


def test_a_node_runs_the_checkout(node):
    front = (cache.CHECKOUT / "tardis/wrapper/tardis-runc").read_text()
    assert node.sh('cat "$(command -v tardis-runc)"').stdout == front
    cached = node.run("/opt/tardis/bin/python", "-c", "import tardis; print(tardis.__spec__.cached)").stdout
    assert node.path(cached.strip()).exists()


def test_the_job_keeps_names_and_reports_errors_and_a_fresh_one_has_another_token(containerd, name):
    job = containerd.start_job(name, **PLAIN)
    token = job.token()
    job.do("numbers = [1, 2]")
    assert job.ask("numbers + [3]") == [1, 2, 3]
    with pytest.raises(JobError, match="ZeroDivisionError"):
        job.ask("1 / 0")
    job.exit(3)
    containerd.wait_stopped(name)
    assert containerd.remove(name) == 3
    assert containerd.start_job(name, **PLAIN).token() != token
    wait_for(lambda: containerd.output(name) == "job started\n" * 2, "the output of both")
    containerd.remove(name)
    assert containerd.status(name) is None


def test_a_job_outlives_a_restart_of_containerd(containerd, name):
    job = containerd.start_job(name, flags=["--user", "1000", "--read-only"], **PLAIN)
    token = job.token()
    containerd.restart()
    assert containerd.status(name) == "RUNNING"
    assert (job.token(), job.ask("os.getuid()")) == (token, 1000)
    containerd.remove(name)


def test_a_derived_image_has_both_sets_of_files(containerd, name):
    image = images.derive("python", "derived", {"/extra/file": "more"})
    job = containerd.start_job(name, image=image, **PLAIN)
    assert job.ask("open('/extra/file').read(), open('/image/keep.txt').read()") == ("more", "keep\n")
    containerd.remove(name)


@pytest.mark.parametrize("overlay", [True, False])
def test_plain_runc_checkpoints_and_restores_the_job(node, name, overlay):
    bundle = f"/var/lib/bundles/{name}"
    make_bundle(node, bundle, overlay=overlay)
    job = Job(node.path(f"{bundle}/control"))
    node.sh(f"runc run --detach --bundle {bundle} {name} &>/dev/null")
    token = job.token()
    node.run("runc", "checkpoint", "--image-path", f"{bundle}/images", name)
    assert name not in node.run("runc", "list", "--quiet").stdout
    node.run("runc", "restore", "--detach", "--image-path", f"{bundle}/images", "--bundle", bundle, name)
    assert job.token() == token
    node.run("runc", "delete", "--force", name)


@pytest.mark.slow
def test_the_programs_of_the_debian_image_run(containerd, name):
    job = containerd.start_job(name, image="debian", **PLAIN)
    job.do("""
        import subprocess
        Path("/tmp/Sum.java").write_text("void main() { System.out.println(6 * 7); }")
    """)
    for command, expected in {
        "redis-server --version": "Redis server",
        "nginx -t": "successful",
        "node -p 6*7": "42",
        "java /tmp/Sum.java": "42",
        "setpriv --reuid postgres initdb /tmp/db": "Success",
    }.items():
        assert expected in job.ask(f"subprocess.getoutput({command!r})", timeout=120)
    containerd.remove(name)


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(1800)
def test_machines_share_real_nfs_and_one_can_lose_power():
    with Rack() as rack:
        server, client = rack.boot("server"), rack.boot("client")
        server.serve_nfs("/srv/nfs")
        client.mount_nfs(server, "/mnt/nfs")
        assert client.sh("stat -fc %T /mnt/nfs /sys/fs/cgroup").stdout.split() == ["nfs", "cgroup2fs"]
        job = Containerd(client).start().start_job("job", flags=NFS_MOUNT, **PLAIN)
        job.do("""
            Path("/nfs/closed").write_text("sent")
            cached = open("/nfs/open", "wb", buffering=0)
            cached.write(b"lost")
        """)
        client.power_cut()
        assert server.path("/srv/nfs/closed").read_text() == "sent"
        assert server.path("/srv/nfs/open").read_text() == ""


NODE_ON_CGROUP_V2 = """
import json, pathlib
from integration.testbed import debian
from integration.testbed.bundle import make_bundle
from integration.testbed.node import Node
debian.root = lambda: pathlib.Path("/run/root")
with Node(tardis=False) as node:
    config = make_bundle(node, "/tmp/b", "pause")
    config["linux"].update(cgroupsPath="/limited", resources={"memory": {"limit": 2**26}})
    node.write("/tmp/b/config.json", json.dumps(config))
    node.sh("runc run --detach --bundle /tmp/b frozen; runc pause frozen")
    print(node.run("cat", "/sys/fs/cgroup/limited/memory.max").stdout)
"""


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(1800)
def test_a_node_works_on_a_host_with_cgroup_v2():
    with Rack() as rack:
        host = rack.boot("host")
        for folder in "integration/testbed", "deploy/package":
            for file in filter(Path.is_file, (cache.CHECKOUT / folder).iterdir()):
                host.write(f"/run/src/{folder}/{file.name}", file.read_bytes())
        script = """
            mount --mkdir --bind --make-private / /run/root
            cd /sys/fs/cgroup
            mkdir -p user.slice/session.scope
            echo +memory +pids >cgroup.subtree_control
            echo +memory +pids >user.slice/cgroup.subtree_control
            echo $$ >user.slice/session.scope/cgroup.procs
            cd /run/src
            /opt/tardis/bin/python -
        """
        result = host.sh(script, input=NODE_ON_CGROUP_V2, env={"TARDIS_TESTBED": "/run/testbed"})
        assert int(result.stdout) == 2**26
        assert host.run("find", "/sys/fs/cgroup", "-name", "tardis-*").stdout == ""
