"""The agent's unit checkpoints enabled containers when the system goes down, and only then."""

import re
import shlex

import pytest

from integration.testbed.containerd import Containerd
from integration.testbed.machine import Rack
from integration.testbed.node import wait_for
from integration.testbed.systemd import Systemd

UNIT = "tardis-agent.service"


def saved(node):
    return {line["container"]: line["trigger"] for line in node.log(event="checkpoint.succeeded")}


def test_the_units_stop_command_saves_jobs_only_at_shutdown(node, containerd):
    node.run("tardis", "install")
    [line] = re.findall("^ExecStop=(.*)", node.path(f"/etc/systemd/system/{UNIT}").read_text(), re.M)
    tokens = {name: containerd.start_job(name).token() for name in ("one", "two")}
    plain = containerd.start_job("plain", enable=False)
    plain_token = plain.token()

    def stop_unit(system):
        node.write("/usr/local/sbin/systemctl", f"#!/bin/sh\necho {system}; exit 1\n", 0o755)
        node.run(*shlex.split(line))

    stop_unit("degraded")
    assert saved(node) == {}

    stop_unit("stopping")
    assert saved(node) == {"one": "shutdown", "two": "shutdown"}
    assert plain.token() == plain_token
    for name, token in tokens.items():
        containerd.wait_stopped(name)
        containerd.remove(name)
        assert containerd.start_job(name).token() == token


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(3000)
def test_jobs_outlive_a_real_systemds_shutdown():
    # As a kubelet's containers are, one is in a scope, which systemd itself stops.
    cgroups = {
        "plain": [],
        "scoped": ["--runc-systemd-cgroup", "--cgroup=system.slice:cri-containerd:scoped"],
    }
    with Rack() as rack:
        machine = rack.boot("a")
        with Containerd(machine) as containerd:
            containerd.load("python")
        system = containerd.node = Systemd(machine)
        system.boot()
        system.run("tardis", "install", "--engine=containerd")
        tokens = {}
        for name, flags in cgroups.items():
            job = containerd.start_job(name, flags=flags)
            job.do("import signal; signal.signal(signal.SIGTERM, lambda *_: os._exit(1))")
            tokens[name] = job.token()
        system.run("systemctl", "is-active", "cri-containerd-scoped.scope")

        system.run("systemctl", "restart", UNIT)
        assert saved(machine) == {}

        # A newer agent takes over like this. The unit must still act at shutdown.
        system.run("systemd-run", "tardis", "agent", "--replace")
        state = ["systemctl", "show", "--value", "--property=SubState", UNIT]
        wait_for(lambda: system.run(*state).stdout == "exited\n", "the unit's agent to give way", 300)

        system.shut_down()
        assert saved(machine) == dict.fromkeys(cgroups, "shutdown")

        system.boot()
        system.run("systemctl", "is-active", UNIT)
        for name, token in tokens.items():
            containerd.remove(name)
            assert containerd.start_job(name, flags=cgroups[name]).token() == token
