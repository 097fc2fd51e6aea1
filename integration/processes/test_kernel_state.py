"""What the kernel keeps for a job comes back, or the checkpoint is refused in words that name the cause."""

import json
from pathlib import Path

import pytest

from integration.moves import HOLDINGS, Mover
from integration.scenes import generations

KERNEL_HOLDINGS = Path(__file__).with_name("kernel_holdings.py").read_text()
KERNEL_OBSTACLES = Path(__file__).with_name("kernel_obstacles.py").read_text()
ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}
WHOLE = """
    paused_worker suspended_worker overdue_timerfd spent_timerfd timerfds_for_a_time profiling_timer
    pinned_workers timer_slack event_semaphore unread_watch inherited_epoll daemon_under_init
    program_on_a_terminal child_with_its_own_mounts main_thread_timer workers_with_timers
    unread_terminal_output pipe_of_another_user
"""
# The kind of finding for each. Those of one row are held together.
FORETOLD = [
    {
        "daemon_under_subreaper": "adopted",
        "traced_child": "traced",
        "sandboxed_child": "namespace",
        "offline_child": "namespace",
        "thread_with_its_own_descriptors": "thread_apart",
        "ended_thread_timer": "timer",
        "main_thread_ended": "main_thread",
    },
    {"shell_on_a_terminal": "terminal"},
    {"epoll_on_a_closed_descriptor": "epoll"},
    {"terminal_full_of_input": "full_terminal", "program_in_memory": "memory_program"},
    {"terminal_full_of_output": "full_terminal"},
    {"fuse_mount": "fuse"},
]

pytestmark = pytest.mark.usefixtures("no_container_is_left")


def start(docker, name):
    """With what it takes to choose pids, make namespaces and mount."""
    options = {"cap_add": ["SYS_ADMIN"], "devices": ["/dev/fuse"], "security_opt": ["seccomp=unconfined"]}
    it = Mover(docker, name, ON_STOP, **options)
    it.job.do(HOLDINGS)
    it.job.do(KERNEL_HOLDINGS)
    return it


def test_it_comes_back(docker, node, name):
    it = start(docker, name)
    it.job.do(f"hold(*{WHOLE.split()})")
    it.save()
    for _ in range(2):
        it.stop()
        it.restore()
        assert it.job.ask("broken()") == {}
    it.save()
    assert it.job.ask("broken().keys() - {'unread_watch'}") == set()
    assert it.complaints() == []


def test_a_checkpoint_does_not_end_a_terminal_that_waits_for_its_slave(docker, name):
    it = start(docker, name)
    it.job.do("hold('terminal_without_a_slave_yet')")
    it.save()
    assert it.job.ask("broken()") == {}


def test_it_is_foretold_and_the_job_is_none_the_worse(docker, node, name):
    it = start(docker, name)
    it.job.do(KERNEL_OBSTACLES)
    for row in FORETOLD:
        it.job.do(f"hold(*{[*row]})")
        [answer] = json.loads(node.run("tardis", "check", name, "--json", check=False, timeout=30).stdout)
        assert sorted(each["kind"] for each in answer["findings"]) == sorted(row.values()), answer
        assert all(each["verdict"] == "refused" and each["pid"] for each in answer["findings"])
        done = node.run("tardis", "checkpoint", name, check=False, timeout=30)
        assert done.returncode and answer["findings"][0]["remedy"] in " ".join(done.stderr.split())
        assert it.job.ask("broken()") == {}
        it.job.do(f"for each in {[*row]}: release(each)")
    assert generations(node, name, namespace="moby") == []
    it.stop()
    it.restore()


def test_no_checkpoint_is_taken_from_which_the_job_would_go_wrong(docker, node, name):
    """Here it would find files that are newer than its memory, in a mount below a saved volume."""
    volume = f"/var/tmp/{name}"
    node.run("mount", "--mkdir", "-t", "tmpfs", "-o", "size=1m", "inner", f"{volume}/inner")
    it = Mover(docker, name, {"TARDIS_SAVE_MOUNTS": "/out"}, volumes=[f"{volume}:/out"])
    assert "would go wrong" in node.run("tardis", "check", name, check=False).stdout
    done = node.run("tardis", "checkpoint", name, check=False)
    assert done.returncode and "/out/inner" in done.stderr
    assert (it.job.token(), generations(node, name, namespace="moby")) == (it.token, [])
