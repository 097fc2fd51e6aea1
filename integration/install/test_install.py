"""`tardis install` on a node: the real engines, systemd-analyze and logrotate read what it writes."""

import json
import tomllib

import pytest

from integration.testbed import images
from integration.testbed.containerd import Containerd
from integration.testbed.node import wait_for

CONTAINERD = "/etc/containerd/config.toml"
DAEMON_JSON = "/etc/docker/daemon.json"
UNIT = "/etc/systemd/system/tardis-agent.service"
WRAPPER = "/usr/local/bin/tardis-runc"
BUSYBOX = "tardis.test/busybox:latest"
RUNC = """\
# Our nodes use systemd's cgroups.
version = {version}
[plugins."{plugin}".containerd.runtimes.runc]
runtime_type = "io.containerd.runc.v2"
options.SystemdCgroup = true
"""
FILES = "find /etc /usr/local -type f -exec sha256sum {} + -o -printf '%p %m %l\\n' | sort"


@pytest.fixture(autouse=True)
def clean(node):
    """A node as `pipx install` leaves it: the commands are not yet in /usr/local/bin."""
    node.sh("rm -f /usr/local/bin/tardis*")
    node.configure(log_all_calls=True)
    yield
    tardis(node, "uninstall", "--force")


def tardis(node, *arguments, **options):
    return node.run("/opt/tardis/bin/tardis", *arguments, **options)


def wrapper_saw(node, container):
    return container in node.log_text()


def test_uninstall_leaves_the_node_as_it_was(node):
    before = node.sh(FILES).stdout
    assert f"+++ {CONTAINERD}" in tardis(node, "install", "--dry-run").stdout
    assert node.sh(FILES).stdout == before

    tardis(node, "install")
    assert node.run(WRAPPER, "--version").stdout == node.run("runc", "--version").stdout
    assert node.run("tardis", "install").stdout == "Nothing to change.\n"

    node.run("tardis", "uninstall")
    assert node.sh(FILES).stdout == before


def test_a_user_who_is_not_root_is_told_to_use_sudo(node):
    result = node.run("setpriv", "--reuid=65534", "/opt/tardis/bin/tardis", "install", check=False)
    assert result.returncode and "sudo" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    "config",
    [
        None,
        "debian",
        "default",
        '# disabled_plugins = ["cri"]\n',
        RUNC.format(version=2, plugin="io.containerd.grpc.v1.cri"),
        RUNC.format(version=3, plugin="io.containerd.cri.v1.runtime"),
    ],
    ids=["no file", "debian's", "containerd's default", "no version", "version 2", "version 3"],
)
def test_containerd_gains_the_runtime_and_nothing_else(node, config):
    def effective():
        dump = tomllib.loads(node.run("containerd", "config", "dump").stdout)
        return dump, dump["plugins"]["io.containerd.cri.v1.runtime"]["containerd"]["runtimes"]

    debian = node.path(CONTAINERD).read_text()
    node.path(CONTAINERD).unlink()
    if config:
        default = node.run("containerd", "config", "default").stdout
        node.write(CONTAINERD, {"debian": debian, "default": default}.get(config, config))
    before, _ = effective()

    tardis(node, "install", "--engine=containerd")
    after, runtimes = effective()
    tardis(node, "uninstall")
    node.write(CONTAINERD, debian)

    ours, runc = runtimes.pop("tardis"), runtimes["runc"]
    assert (ours["runtime_type"], ours["options"]["BinaryName"]) == ("io.containerd.runc.v2", WRAPPER)
    assert ours["options"].get("SystemdCgroup", False) == runc["options"].get("SystemdCgroup", False)
    assert after == before


def test_a_running_docker_takes_the_runtime_on_reload(node):
    def runtimes():
        answer = node.run("docker", "info", "--format={{json .Runtimes}}", check=False)
        return answer.returncode == 0 and json.loads(answer.stdout)

    node.write(DAEMON_JSON, '{\n  "bridge": "none",\n  "iptables": false,\n  "ip6tables": false\n}\n')
    dockerd = node.spawn("dockerd", log="/var/log/dockerd.log")
    assert "tardis" not in wait_for(runtimes, "dockerd", 120)
    images.load(node, "busybox", "docker", "load", "--input")

    assert "send SIGHUP to dockerd" in tardis(node, "install").stdout
    node.run("pkill", "-HUP", "--pidfile", "/run/docker.pid")
    wait_for(lambda: "tardis" in runtimes(), "Docker to list the runtime")
    container = node.run("docker", "run", "-d", "--runtime=tardis", BUSYBOX, "sleep", "600").stdout.strip()
    assert wrapper_saw(node, container)
    assert container in tardis(node, "uninstall", check=False).stderr

    node.run("docker", "rm", "--force", container)
    tardis(node, "uninstall")
    node.run("dockerd", "--validate")
    dockerd.stop()


@pytest.mark.parametrize("runtime", ["tardis", "tardis-runc"])
def test_podman_takes_the_runtime_by_name(node, runtime):
    podman = ["podman", "--cgroup-manager=cgroupfs", "--events-backend=file"]
    limits = ["--ulimit=nofile=1024:1024", "--ulimit=nproc=4096:4096"]
    images.load(node, "busybox", *podman, "load", "--input")
    assert node.run(*podman, f"--runtime={runtime}", "info", check=False).returncode

    tardis(node, "install")
    run = [*podman, f"--runtime={runtime}", "run", "-d", "--name=sleeper", "--network=none", *limits]
    container = node.run(*run, BUSYBOX, "sleep", "600").stdout.strip()
    assert wrapper_saw(node, container)
    assert "podman/sleeper" in tardis(node, "uninstall", check=False).stderr
    node.run(*podman, "rm", "--force", "--time=0", container)


def test_uninstall_waits_for_containerds_containers(fresh_node):
    tardis(fresh_node, "install")
    containerd = Containerd(fresh_node).start()
    containerd.run("sleeper", ["sleep", "600"], image="busybox")
    assert "default/sleeper" in tardis(fresh_node, "uninstall", check=False).stderr
    containerd.remove("sleeper")
    tardis(fresh_node, "uninstall")


def test_systemd_accepts_the_unit(node):
    node.configure(allowed_host_paths=["/mnt/our nfs-1"])
    tardis(node, "install")
    verified = node.run("systemd-analyze", "verify", "--man=no", "--recursive-errors=no", UNIT)
    assert "tardis" not in verified.stdout + verified.stderr
    assert node.run("systemctl", "--root=/", "is-enabled", "tardis-agent").stdout == "enabled\n"
    mount = node.run("systemd-escape", "--path", "--suffix=mount", "/mnt/our nfs-1").stdout.strip()
    assert mount in node.path(UNIT).read_text().split()

    unit = node.path(UNIT).read_text()
    node.write("/tmp/tardis-agent.service", unit.replace("/opt/tardis", "/opt/gone"))
    assert node.run("systemd-analyze", "verify", "/tmp/tardis-agent.service", check=False).returncode


@pytest.mark.parametrize("log", ["/var/log/tardis/tardis.log", '/var/log/our "logs"/[a]*.log'])
def test_logrotate_rotates_the_log(node, log):
    node.configure(log_all_calls=True, log_file=log)
    tardis(node, "install")
    node.run(WRAPPER, "state", "before-rotation", check=False)
    node.run("logrotate", "--force", "--state=/tmp/logrotate.state", "/etc/logrotate.d/tardis")
    node.run(WRAPPER, "state", "after-rotation", check=False)

    old, new = node.path(f"{log}.1").read_text(), node.path(log).read_text()
    assert "before-rotation" in old and "after-rotation" not in old
    assert "after-rotation" in new and "before-rotation" not in new
