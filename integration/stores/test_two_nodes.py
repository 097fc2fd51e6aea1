"""A job outlives its node, and never runs on two. The store is a FUSE stand-in: test_nfs.py has real NFS."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.scenes import checkpoint, create, generations, reasons
from integration.testbed.containerd import Containerd
from integration.testbed.netfs import NetFs
from integration.testbed.node import Node, wait_for

ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/net", "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
SETTINGS = {"claim_lease": "6s", "claim_wait": "20s"}


@contextlib.contextmanager
def joined(name, server):
    with Node(name, {server: "/srv/export"}) as node:
        node.configure(**SETTINGS)
        containerd = Containerd(node).start()
        containerd.load("python")
        containerd.mount = NetFs(node, "/srv/export")
        yield containerd


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    return tmp_path_factory.mktemp("export")


@pytest.fixture(scope="module")
def a(server):
    with joined("a", server) as containerd:
        yield containerd


@pytest.fixture(scope="module")
def b(server):
    with joined("b", server) as containerd:
        yield containerd


@pytest.fixture
def mortal(server):
    with joined("mortal", server) as containerd:
        yield containerd


def test_a_job_moves_there_and_back(a, b, name):
    job = a.start_job(name, ENV)
    token = job.token()
    job.do("out = open('results', 'w', buffering=1)")
    for turn, (here, there) in enumerate([(a, b), (b, a)]):
        here.job(name).do(f"print({turn}, file=out); Path('/layer{turn}').touch()")
        checkpoint(here, name)
        assert there.start_job(name, ENV).token() == token
    assert job.ask("Path('results').read_text(), os.path.exists('/layer1')") == ("0\n1\n", True)
    assert [line for each in (a, b) for line in each.node.log(name) if line["level"] != "INFO"] == []


def test_a_node_checkpoints_and_dies_without_a_delete(mortal, b, name):
    job = mortal.start_job(name, ENV)
    token = job.token()
    job.do("Path('result').write_text('42')")
    mortal.ctr("tasks", "checkpoint", name)
    mortal.node.kill()
    assert b.start_job(name, ENV).ask("token, Path('result').read_text()") == (token, "42")
    assert not b.node.log(name, "claim.expired")


def test_a_dead_nodes_claim_expires(mortal, b, name):
    token = mortal.start_job(name, ENV).token()
    mortal.node.run("tardis", "checkpoint", "--leave-running", name)
    mortal.node.kill()
    assert b.start_job(name, ENV).token() == token
    assert "on mortal" in b.node.log(name, "claim.expired")[0]["message"]


@pytest.mark.parametrize("local", [False, True], ids=["network", "local"])
def test_a_second_create_names_the_holder(a, b, name, local):
    env = {"TARDIS_JOB": name} | ({} if local else ENV)
    job = a.start_job(name, env)
    made = create(a if local else b, f"{name}-2", env)
    assert f"held by container {name} on a, which is running" in made.stderr
    job.exit(3)
    a.wait_stopped(name)
    assert create(a if local else b, f"{name}-2", env).returncode == 0


def test_a_second_create_waits_for_a_holder_that_is_leaving(a, b, name):
    job = a.start_job(name, ENV)
    token = job.token()
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    job.do("import signal; signal.signal(15, lambda *_: (time.sleep(8), os._exit(0)))")
    a.ctr("tasks", "kill", name)
    assert b.start_job(name, ENV).token() == token
    assert "leaving" in b.node.log(name, "claim.waiting")[0]["message"]


def test_a_holder_that_is_cut_off_freezes_and_thaws(a, name):
    job = a.start_job(name, {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/net"})
    token = job.token()
    a.mount.cut_off()
    try:
        wait_for(lambda: a.node.log(name, "claim.frozen"), "the freeze")
        with pytest.raises(TimeoutError):
            job.token(timeout=1)
    finally:
        a.mount.reconnect()
    assert job.token() == token
    wait_for(lambda: a.node.log(name, "claim.thawed"), "the thaw")


def test_a_node_that_comes_back_late_cannot_touch_the_newer_checkpoint(mortal, b, server, name):
    old = mortal.start_job(name, ENV)
    token = old.token()
    mortal.node.run("tardis", "checkpoint", "--leave-running", name)
    mortal.mount.cut_off()
    job = b.start_job(name, ENV)
    [frozen], [expired] = mortal.node.log(name, "claim.frozen"), b.node.log(name, "claim.expired")
    assert frozen["time"] < expired["time"]
    job.do("newer = True")
    checkpoint(b, name)

    mortal.mount.reconnect()
    mortal.wait_stopped(name)
    assert reasons(mortal.node, name, "claim.lost") == ["claim_lost"]
    mortal.remove(name)
    assert b.start_job(name, ENV).ask("token, newer") == (token, True)


@pytest.mark.parametrize("late", ["checkpoint", pytest.param("finish", marks=pytest.mark.slow)])
def test_the_epoch_is_checked_at_commit_and_delete(mortal, b, name, late):
    """With its agent stopped, nothing freezes the old holder. It runs on, unaware."""
    old = mortal.start_job(name, ENV)
    token = old.token()
    mortal.node.run("tardis", "checkpoint", "--leave-running", name)
    agent = mortal.node.log(event="agent.started")[0]["pid"]
    mortal.node.run("kill", "-STOP", agent)
    job = b.start_job(name, ENV)
    job.do("newer = True")
    checkpoint(b, name)
    if late == "checkpoint":
        assert "has been taken over" in mortal.ctr("tasks", "checkpoint", name, check=False).stderr
    else:
        old.exit(0)
        mortal.wait_stopped(name)
    mortal.node.run("kill", "-CONT", agent)
    mortal.wait_stopped(name)
    mortal.remove(name)
    assert generations(b.node, name, "/srv/export/checkpoint") == ["gen-1", "gen-2"]
    assert b.start_job(name, ENV).ask("token, newer") == (token, True)


@pytest.mark.parametrize("races", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_races_each_end_with_one_running(a, b, name, races):
    for each in a, b:
        each.node.configure(**SETTINGS | {"claim_wait": "200ms", "claim_lease": "3s"})
    token = a.start_job(name, ENV | {"TARDIS_JOB": name}).token()
    checkpoint(a, name)
    try:
        for race in range(races):
            runners = [(a, f"{name}-1"), (b if race % 2 else a, f"{name}-2")]
            with ThreadPoolExecutor(2) as pool:
                said = list(
                    pool.map(lambda runner: create(*runner, ENV | {"TARDIS_JOB": name}).stderr, runners)
                )
            [(winner, id)] = [runner for runner in runners if runner[0].status(runner[1]) == "RUNNING"]
            assert "is held by" in "".join(said)
            assert winner.job(id).token() == token
            winner.remove(id)
    finally:
        for each in a, b:
            each.node.configure(**SETTINGS)
