"""The agent: one per node, there when it is needed, and back after a restart or an upgrade."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import tardis
from integration.scenes import STATE, STORE, agent_pid, checkpoint
from integration.testbed.containerd import Containerd
from integration.testbed.node import wait_for


def finishes(containerd, id):
    """End a job with 0, and return how the agent learnt of that."""
    containerd.job(id).exit(0)
    containerd.wait_stopped(id)
    containerd.remove(id)
    assert not containerd.node.path(f"{STORE}/default/{id}").is_symlink()
    return containerd.node.log(id, "container.exited")[-1]["source"]


def restored(containerd, id, env=None):
    containerd.start_job(id, env)
    checkpoint(containerd, id)
    containerd.start_job(id, env)


def ctr_streams(node):
    return node.run("pgrep", "-f", "ctr --address .* events", check=False).stdout.split()


def test_it_survives_a_restart_of_containerd(containerd, node, name):
    restored(containerd, name)
    before = ctr_streams(node)
    containerd.restart()
    wait_for(lambda: (now := ctr_streams(node)) and now != before, "a new ctr events")
    containerd.start_job(f"{name}-2")
    assert finishes(containerd, name) == "ctr"


def test_a_killed_agent_comes_back_and_picks_up_running_containers(containerd, node, name):
    restored(containerd, name, {"TARDIS_CHECKPOINT_INTERVAL": "3s"})
    old = agent_pid(node)
    node.run("kill", "-9", old)
    wait_for(lambda: agent_pid(node) != old, "a new agent")
    taken = len(node.log(name, "checkpoint.succeeded"))
    wait_for(lambda: len(node.log(name, "checkpoint.succeeded")) > taken, "a timed checkpoint")
    assert finishes(containerd, name) == "ctr"
    assert len(ctr_streams(node)) == 1


def test_without_an_agent_an_exit_code_is_unknown_and_the_checkpoint_stays(containerd, node, name):
    restored(containerd, name)
    node.run("kill", old := agent_pid(node))
    wait_for(lambda: not node.path(f"/proc/{old}").exists(), "the agent to stop")
    containerd.job(name).exit(0)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert node.path(f"{STORE}/default/{name}").is_symlink()


def test_the_kernel_gives_the_code_where_ctr_is_missing(containerd, node, name, configure):
    configure(ctr="/nonexistent")
    agent = node.spawn("tardis", "agent", "--replace")
    try:
        wait_for(
            lambda: (
                node.run("pgrep", "-f", "tardis agent", check=False).stdout.split() == [str(agent_pid(node))]
            ),
            "it",
        )
        assert "an agent is running" in node.run("tardis", "agent", check=False).stderr
        restored(containerd, name)
        assert finishes(containerd, name) == "kernel"
    finally:
        assert agent.stop() == 0


def test_an_execd_process_that_exits_0_does_not_finish_the_job(containerd, node, name):
    restored(containerd, name)
    containerd.ctr("tasks", "exec", "--exec-id", "probe", name, "true")
    containerd.job(name).exit(3)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert node.path(f"{STORE}/default/{name}").is_symlink()


@pytest.mark.timeout(900)
@pytest.mark.parametrize("count", [8, pytest.param(50, marks=pytest.mark.slow)])
def test_many_containers_at_once(fresh_node, count):
    containerd = Containerd(fresh_node).start()
    image = containerd.load("busybox").name

    def run(code):
        command = "run", "--rm", "--runc-binary", "tardis-runc", "--env", "TARDIS_ENABLE=1", image, f"c{code}"
        return containerd.ctr(*command, "sh", "-c", f"exit {code}", check=False, timeout=600).returncode

    with ThreadPoolExecutor(count) as pool:
        assert list(pool.map(run, range(count))) == list(range(count))
    exits = {line["container"]: line["exit_code"] for line in fresh_node.log(event="container.exited")}
    assert exits == {f"c{code}": code for code in range(count)}
    assert len(fresh_node.log(event="agent.started")) == 1
    assert [line for line in fresh_node.log() if line["level"] != "INFO"] == []
    assert not list(fresh_node.path(f"{STATE}/containers").iterdir())


def replace_files(node, text):
    [package] = node.path("/opt/tardis/lib").glob("python3*/site-packages/tardis")
    (package / "new").write_text(text)
    (package / "new").replace(package / "__init__.py")


def test_it_restarts_by_itself_once_newly_installed_code_loads(fresh_node):
    node, containerd = fresh_node, Containerd(fresh_node).start()
    token = containerd.start_job("job", {"TARDIS_CHECKPOINT_INTERVAL": "2s"}).token()
    pid = agent_pid(node)
    replace_files(node, "open('/tmp/tried', 'w'); raise SystemExit('half installed')")
    wait_for(node.path("/tmp/tried").exists, "a try of the broken code")
    replace_files(node, "__version__ = '99'")
    wait_for(lambda: "Tardis 99" in node.log(event="agent.started")[-1]["message"], "the new code")
    taken = len(node.log("job", "checkpoint.succeeded"))
    wait_for(lambda: len(node.log("job", "checkpoint.succeeded")) > taken + 1, "timed checkpoints")
    assert [line["pid"] for line in node.log(event="agent.started")] == [pid, pid]
    assert containerd.job("job").token() == token
    assert finishes(containerd, "job") == "ctr"


@pytest.mark.parametrize("by", ["create", "install"])
def test_one_of_another_version_is_replaced_and_no_claim_lapses(fresh_node, by):
    node, containerd = fresh_node, Containerd(fresh_node).start()
    node.sh("mkdir /mnt/shared")
    node.configure(claim_lease=15)
    token = containerd.start_job("job", {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/shared"}).token()
    script = "import tardis; tardis.__version__ = '0.1.0'; from tardis.cli.main import main; main()"
    old = node.spawn("/opt/tardis/bin/python", "-c", script, "agent", "--replace")
    wait_for(lambda: "Tardis 0.1.0" in node.log(event="agent.started")[-1]["message"], "the old agent")

    if by == "create":
        containerd.start_job("next")
    else:
        assert "Restarted the agent" in node.run("tardis", "install", "--engine=podman").stdout

    assert old.wait() == 0
    assert f"Tardis {tardis.__version__} " in node.log(event="agent.started")[-1]["message"]
    stamp = node.path("/run/containerd/runc/default/.tardis+renewed-job")
    renewed = stamp.stat().st_mtime
    wait_for(lambda: stamp.stat().st_mtime > renewed, "a renewal by the new agent")
    assert containerd.job("job").token() == token
    assert [line["event"] for line in node.log() if line["level"] != "INFO"] == ["storage.not_network"]
    assert finishes(containerd, "job") == "ctr"
