"""Whatever is wrong with a node, it starts no second copy of a job, and loses none that it has."""

import contextlib
import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.scenes import STATE, agent_pid, checkpoint, create, full_disk, metrics, patched, reasons
from integration.testbed.bundle import slow_dumps
from integration.testbed.containerd import Containerd
from integration.testbed.netfs import NetFs
from integration.testbed.node import Node, wait_for

ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/net", "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
ON_STOP = ENV | {"TARDIS_CHECKPOINT_ON_STOP": "1"}
SETTINGS = {"claim_lease": "8s", "claim_wait": "40s"}


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    server = tmp_path_factory.mktemp("export")
    with contextlib.ExitStack() as stack:
        engines = [
            Containerd(stack.enter_context(Node(name, {server: "/srv/export"}))).start() for name in "ab"
        ]
        for engine in engines:
            engine.node.run("mount", "--mkdir", "-t", "tmpfs", "-o", "size=64m,mode=700", "small", STATE)
            engine.mount = NetFs(engine.node, "/srv/export")
        yield engines


@pytest.fixture
def pair(nodes):
    for engine in nodes:
        engine.node.configure(**SETTINGS)
    yield nodes
    for engine in nodes:
        for id in engine.ctr("containers", "list", "--quiet").stdout.split():
            engine.remove(id)


def restart_agent(node):
    node.run("kill", "-9", old := agent_pid(node))
    wait_for(lambda: agent_pid(node) != old, "a new agent")


@contextlib.contextmanager
def configured(node, **more):
    node.configure(**SETTINGS | more)
    yield
    node.configure(**SETTINGS)


def await_checkpoint(node):
    wait_for(lambda: "checkpointing" in node.run("tardis", "list", "--store=/mnt/net").stdout, "a checkpoint")


KILL_WORKER = "acquire = lambda *_: os.kill(os.getpid(), 9)"
FAULTS = {
    "No space left": lambda node: full_disk(node, STATE),
    "is held by": lambda node: configured(node, log_levl="debug"),
    "did you mean allowed_host_paths": lambda node: configured(node, alowed_host_paths=["/mnt"]),
    "was killed": lambda node: patched(node, "tardis.store.posix.claim", KILL_WORKER),
    "division by zero": lambda node: patched(node, "tardis.bundle.job", "identify = lambda *_: 1 / 0"),
}


def test_a_node_in_trouble_starts_no_second_copy(pair, name):
    a, b = pair
    token = a.start_job(name, ENV).token()
    for said, fault in FAULTS.items():
        with fault(b.node):
            made = create(b, name, ENV)
        assert made.returncode and said in made.stderr, made.stderr
    assert b.output(name).count("job started") == 0
    checkpoint(a, name)
    with configured(b.node, log_levl="debug"):
        assert b.start_job(name, ENV).ask("token, os.getcwd()") == (token, "/work")
    assert "did you mean log_level" in b.node.log(name, "settings.invalid")[-1]["message"]


def test_a_full_state_dir_does_not_lose_a_running_job(pair, name):
    a, b = pair
    token = a.start_job(name, ENV).token()
    with full_disk(a.node, STATE):
        for _ in range(2):
            [outcome] = json.loads(a.node.run("tardis", "checkpoint", "--all", "--json", check=False).stdout)
            assert outcome["reason"] == "disk_full"
        restart_agent(a.node)
        assert "is held by" in create(b, name, ENV).stderr
    a.node.run("tardis", "checkpoint", "--all")
    assert b.start_job(name, ENV).token() == token


def test_a_container_created_during_each_checkpoint_of_a_drain_carries_on(pair, name):
    """The first finds a link where it has just seen none. Later ones find that link replaced."""
    here, there = pair
    token = here.start_job(name, ON_STOP).token()
    for turn in range(3):
        here.job(name).do(f"Path('{turn}').touch()")
        with slow_dumps(here.node, 2), ThreadPoolExecutor(1) as pool:
            waits = len(there.node.log(name, "claim.waiting"))
            stopping = pool.submit(here.ctr, "tasks", "kill", name)
            await_checkpoint(there.node)
            assert there.start_job(name, ON_STOP).token() == token
            stopping.result()
        assert len(there.node.log(name, "claim.waiting")) > waits
        assert there.job(name).ask(f"os.path.exists('{turn}'), os.path.exists('{turn + 1}')") == (True, False)
        here.remove(name)
        here, there = there, here


def test_the_stand_in_caches_as_nfs_does(pair, name):
    a, b = (engine.node for engine in pair)
    look = f"readlink /mnt/net/{name} || true"
    for before, now in ("", "one"), ("one", "two"):
        assert b.sh(look).stdout.strip() == before
        a.run("ln", "-sfn", now, f"/mnt/net/{name}")
        assert b.sh(look).stdout.strip() == before
        assert b.sh(f": </mnt/net; {look}").stdout.strip() == now


def test_a_restore_that_outlasts_its_claim_neither_starts_nor_touches_the_results(pair, name):
    a, b = pair
    job = a.start_job(name, ENV)
    token = job.token()
    job.do("out = open('results', 'w', buffering=1); print(1, file=out)")
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    job.do("print('old', file=out)")
    a.remove(name)
    hold = (
        '[ "$CRTOOLS_SCRIPT_ACTION" != post-restore ] || while [ -e /etc/criu/runc.conf ]; do sleep .1; done'
    )
    a.node.write("/etc/criu/hold", f"#!/bin/sh\n{hold}\n", mode=0o755)
    a.node.write("/etc/criu/runc.conf", "action-script /etc/criu/hold\n")
    with ThreadPoolExecutor(1) as pool:
        late = pool.submit(create, a, name, ENV)
        try:
            wait_for(lambda: a.node.log(name, "restore.files_in"), "the cut")
            a.mount.cut_off()
            job = b.start_job(name, ENV)
            job.do("print(2, 3, 4, 5, file=out)")
        finally:
            a.mount.reconnect()
            a.node.path("/etc/criu/runc.conf").unlink()
        assert "has been taken over" in late.result().stderr
    assert job.ask("token, Path('results').read_text()") == (token, "1\n2 3 4 5\n")
    [undone] = b.node.log(name, "restore.writes_undone")
    assert b.node.run("cat", f"{undone['path']}/1").stdout.endswith("old\n")


def test_a_stop_of_a_frozen_container_waits_for_the_claim_and_a_pause_outlasts_the_freeze(pair, name):
    a, b = pair
    env, paused = {key: value for key, value in ON_STOP.items() if "WORKDIR" not in key}, f"{name}-paused"
    token = a.start_job(name, env).token()
    a.start_job(paused, env)
    a.ctr("tasks", "pause", paused)
    a.mount.cut_off()
    try:
        wait_for(lambda: all(a.node.log(id, "claim.frozen") for id in (name, paused)), "the freeze")
        assert "stays frozen" in a.ctr("tasks", "resume", paused, check=False).stderr
        stopping = a.node.spawn("ctr", "tasks", "kill", name)
        wait_for(lambda: a.node.log(name, "claim.waiting"), "the checkpoint to wait")
    finally:
        a.mount.reconnect()
    assert stopping.wait() == 0
    assert b.start_job(name, env).token() == token
    wait_for(lambda: a.node.log(paused, "claim.thawed"), "the renewal")
    with pytest.raises(TimeoutError):
        a.job(paused).token(timeout=1)
    a.ctr("tasks", "resume", paused)
    assert a.job(paused).token()


def test_an_agent_that_takes_long_to_start_fails_no_create(pair, name):
    a, _ = pair
    if a.node.log(event="agent.started"):
        a.node.run("kill", old := agent_pid(a.node))
        wait_for(lambda: not a.node.path(f"/proc/{old}").exists(), "the agent to stop")
    with patched(a.node, "tardis.agent.main", "time.sleep(25)"):
        assert a.start_job(name, ENV).token()
    assert [line for line in a.node.log(name) if line["level"] != "INFO"] == []


@contextlib.contextmanager
def without_criu(node):
    node.sh("mv $(command -v criu) /criu")
    yield
    node.run("mv", "/criu", "/usr/sbin/criu")


@pytest.mark.parametrize("reason", ["criu_missing", "memory_limit", "disk_full"])
def test_a_restore_that_fails_for_the_nodes_sake_is_named_kept_and_seen_everywhere(pair, name, reason):
    a, b = pair
    job = a.start_job(name, ENV)
    token = job.token()
    job.do("ballast = b'x' * (40 << 20)")
    if reason == "disk_full":
        job.do("Path('/large').write_bytes(2 * ballast)")
    a.node.run("mount", "-o", "remount,size=256m", STATE)
    with patched(a.node, "tardis.node.record", "Record.progress = 86400.0"):
        checkpoint(a, name)
    a.node.run("mount", "-o", "remount,size=64m", STATE)
    with without_criu(b.node) if reason == "criu_missing" else contextlib.nullcontext():
        flags = ["--memory-limit", 30 << 20] if reason == "memory_limit" else []
        fresh = b.start_job(name, ENV, flags=flags).token()
    assert fresh != token and reasons(b.node, name, "restore.failed") == [reason]
    checkpoint(b, name)

    assert a.start_job(name, ENV).token() == fresh
    a.node.run("tardis", "gc", "--max-size=1b", "--max-age=1ms")
    assert re.search(f"{name} .* 1 left-behind", a.node.run("tardis", "list").stdout)
    carried_on, behind = json.loads(a.node.run("tardis", "why", name, "--json").stdout)["findings"]
    assert (carried_on["reason"], behind["reason"]) == (None, "left_behind") and "on b" in behind["cause"]
    if reason == "criu_missing":
        wait_for(lambda: f'tardis_job_left_behind{{tardis_job="default/{name}"}} 1' in metrics(a.node), "it")
    a.remove(name)
    a.node.run("tardis", "recover", name)
    a.node.run("mount", "-o", "remount,size=256m", STATE)
    assert a.start_job(name, ENV).token() == token
    a.node.run("mount", "-o", "remount,size=64m", STATE, check=False)
