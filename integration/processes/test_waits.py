"""Sleeps, polls and timed waits end when they would have, whatever checkpoints and restores come between."""

import time
from pathlib import Path

import pytest

from integration.cycles import complaints, cycles, pid_of
from integration.moves import HOLDINGS, Mover
from integration.processes.test_kernel_state import KERNEL_HOLDINGS
from integration.testbed.containerd import Containerd
from integration.testbed.node import wait_for

WAITERS = Path(__file__).with_name("waiters.py").read_text()
# The job has waited this long at its first checkpoint. A wait that started over would be later than that.
HEAD_START = 4
RING = "_call(425, 8, ctypes.create_string_buffer(120))"
THREAD_FILE = "os.open(f'/proc/1/task/{_threads[\"poll\"].native_id}/stat', 0)"
# Under cgroup v1, `runc pause` thaws the container for a moment when a freeze is slow. That ends these.
CUT_BY_A_THAW = dict.fromkeys(
    ("epoll_wait", "epoll_pwait2", "semtimedop", "accept with SO_RCVTIMEO"), "returned EINTR"
)
FREEZE = """
import pathlib, sys
from tardis.linux import process
from tardis.runc import status
running = status.read(pathlib.Path("/run/containerd/runc/default"), sys.argv[1])
running.freeze()
assert process.wait_until(running.frozen, 20)
"""


def begin(job, span):
    job.do(WAITERS)
    job.do(f"begin({span}); time.sleep({HEAD_START})")


def untimely(job, span):
    outcomes = job.ask(f"outcomes({span + 10})", timeout=span + 60)
    return {
        name: late
        for name, late in outcomes.items()
        if isinstance(late, str) or not -0.01 < late < HEAD_START - 1
    }


def test_waits_end_on_time_in_a_job_that_runs_on(containerd, node, name):
    job, span = containerd.start_job(name), 16
    began = time.monotonic()
    begin(job, span)
    node.run("tardis", "checkpoint", "--leave-running", name)
    node.run("tardis", "check", name)
    # One that CRIU fails halfway, and one that Tardis refuses before CRIU has begun.
    for obstacle in RING, THREAD_FILE:
        job.do(f"held = {obstacle}")
        assert node.run("tardis", "checkpoint", "--leave-running", name, check=False).returncode
        job.do("os.close(held)")
    while time.monotonic() - began < span:
        node.run("tardis", "checkpoint", "--leave-running", name)
    assert untimely(job, span) == {}
    assert not node.log(name, "job.waits_restarted")
    containerd.remove(name)


@pytest.mark.usefixtures("no_container_is_left")
def test_waits_end_on_time_after_a_move(docker, name):
    it, span = Mover(docker, name, {"TARDIS_CHECKPOINT_ON_STOP": "1"}), 16
    begin(it.job, span)
    it.save()
    it.stop()
    it.restore()
    assert untimely(it.job, span) == {}
    assert it.complaints() == []


def test_a_signal_that_comes_during_a_checkpoint_ends_the_call_that_it_would_have(containerd, node, name):
    job = containerd.start_job(name)
    job.do(WAITERS)
    job.do("children = interrupted_by_a_signal()")
    children = node.run("pgrep", "-P", pid_of(containerd, name)).stdout.split()
    wait_for(lambda: node.run("ps", "-os=", *children).stdout.split() == ["S"] * 3, "the calls")
    containerd.ctr("tasks", "pause", name)
    node.run("kill", "-USR1", *children)
    node.run("tardis", "checkpoint", "--leave-running", name)
    assert containerd.status(name) == "PAUSED"
    containerd.ctr("tasks", "resume", name)
    assert job.ask("[os.waitpid(child, 0)[1] for child in children]") == [0] * 3
    assert complaints(node, name) == []
    containerd.remove(name)


def test_a_sleep_outlasts_the_engines_own_checkpoint(containerd, node, name):
    job = containerd.start_job(name)
    job.do(WAITERS)
    job.do("begin(600)")
    for _ in cycles(containerd, name):
        assert job.ask("time.sleep(0.3) or ended()").items() <= CUT_BY_A_THAW.items()
    assert complaints(node, name) == []
    containerd.remove(name)


def test_every_wait_outlasts_the_checkpoint_of_a_frozen_container(containerd, node, name):
    job = containerd.start_job(name)
    token = job.token()
    job.do(WAITERS)
    job.do("begin(600); time.sleep(0.3)")
    node.run("/opt/tardis/bin/python", "-c", FREEZE, name)
    node.run("tardis", "checkpoint", name)
    containerd.wait_stopped(name), containerd.remove(name)
    assert containerd.start_job(name).ask("token, time.sleep(0.3) or ended()") == (token, {})
    containerd.remove(name)


@pytest.mark.slow
def test_waits_and_a_paused_worker_under_the_freezer_of_cgroup_v2(fresh_node, name):
    """Where the host has v1, the node's v2 has no controllers. Freezing needs none."""
    fresh_node.sh("umount -R /sys/fs/cgroup; mount -t cgroup2 cgroup2 /sys/fs/cgroup")
    containerd, flags, span = Containerd(fresh_node).start(), ["--cpu-shares=0"], 20
    job = containerd.start_job(name, flags=flags)
    token = job.token()
    job.do(HOLDINGS), job.do(KERNEL_HOLDINGS), job.do("hold('paused_worker')")
    begin(job, span)
    fresh_node.run("tardis", "checkpoint", "--leave-running", name)
    fresh_node.run("tardis", "checkpoint", name)
    containerd.wait_stopped(name), containerd.remove(name)
    assert containerd.start_job(name, flags=flags).token() == token
    assert (untimely(job, span), job.ask("broken()")) == ({}, {})
