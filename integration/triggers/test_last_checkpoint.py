"""A stop, a notice or a shutdown is the job's last chance. No passing fault or other work may cost it."""

import contextlib
import errno
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.scenes import checkpoint, generations, metrics, patched, reasons
from integration.testbed.bundle import Bundle, slow_dumps
from integration.testbed.containerd import Containerd
from integration.testbed.metadata import Metadata
from integration.testbed.netfs import NetFs
from integration.testbed.node import wait_for

ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}
SPAWN = """
import subprocess, threading
def spawn():
    while True:
        subprocess.run(["sh", "-c", "true"])
spawners = [threading.Thread(target=spawn, daemon=True) for _ in range(3)]
for each in spawners: each.start()
"""
# A timed checkpoint's upload lasts for as long as this file is there.
SLOW_UPLOAD = """
def finish(*arguments, finish=Assembly.finish, **options):
    import os, sys, tardis.linux.worker
    while "interval" in sys.argv and os.path.exists("/run/uploading"):
        open("/run/uploading", "r+").write("now")
        tardis.linux.worker.pulse(); time.sleep(0.05)
    return finish(*arguments, **options)
Assembly.finish = finish
"""


def stopped(containerd, id):
    containerd.ctr("tasks", "kill", id)
    containerd.wait_stopped(id)
    containerd.remove(id)


def complaints(node, id):
    return [line["message"] for line in node.log(id) if line["level"] != "INFO"]


@contextlib.contextmanager
def slow_uploads(node):
    """Yields a function that waits for one to begin."""
    node.write("/run/uploading", "")
    with patched(node, "tardis.checkpoint.packs.assembly", SLOW_UPLOAD):
        try:
            yield lambda: wait_for(node.path("/run/uploading").read_text, "an upload")
        finally:
            node.path("/run/uploading").unlink()


@pytest.mark.parametrize(("number", "reason"), [(errno.EROFS, "read_only"), (errno.ENOSPC, "disk_full")])
def test_a_store_that_fails_for_a_while(containerd, node, name, number, reason):
    mount = NetFs(node, f"/var/tmp/{name}", f"/mnt/{name}")
    env = ON_STOP | {"TARDIS_NETWORKFS_HOST_PATH": f"/mnt/{name}"}
    token = containerd.start_job(name, env).token()
    mount.fail_with(number)
    stopping = node.spawn("ctr", "tasks", "kill", name)
    wait_for(lambda: reasons(node, name, "checkpoint.retrying").count(reason) > 1, "two tries")
    mount.fail_with(None)
    assert stopping.wait() == 0
    containerd.remove(name)
    assert containerd.start_job(name, env).token() == token
    assert not node.log(name, "checkpoint.failed")
    containerd.remove(name)


def test_a_store_that_keeps_failing_is_named_at_the_deadline(containerd, node, name, configure):
    configure(stop_timeout="4s")
    mount = NetFs(node, f"/var/tmp/{name}", f"/mnt/{name}")
    job = containerd.start_job(name, ON_STOP | {"TARDIS_NETWORKFS_HOST_PATH": f"/mnt/{name}"})
    job.do("import signal; signal.signal(15, lambda *_: os._exit(9))")
    mount.fail_with(errno.EROFS)
    containerd.ctr("tasks", "kill", name)
    mount.fail_with(None)
    containerd.wait_stopped(name)
    assert (containerd.remove(name), reasons(node, name, "checkpoint.failed")) == (9, ["read_only"])


def test_what_cannot_pass_is_tried_once(containerd, node, name):
    job = containerd.start_job(name, ON_STOP | {"TARDIS_BLOCK_UNSAVEABLE": "0"})
    job.do("import ctypes; ring = ctypes.CDLL(None).syscall(425, 4, ctypes.create_string_buffer(120))")
    containerd.ctr("tasks", "kill", name)
    assert len(node.log(name, "call.modified")) == 1 and job.token()
    containerd.remove(name)


@pytest.mark.parametrize("rounds", [4, pytest.param(30, marks=pytest.mark.slow)])
def test_a_job_that_is_always_in_vfork(containerd, node, name, rounds):
    job = containerd.start_job(name, ON_STOP)
    token = job.token()
    job.do(SPAWN)
    for turn in range(rounds):
        # The engine's own checkpoint comes with the container frozen already.
        (stopped if turn % 4 else checkpoint)(containerd, name)
        job = containerd.start_job(name, ON_STOP)
        assert job.ask("token, all(each.is_alive() for each in spawners)") == (token, True)
    containerd.remove(name)
    assert "freeze_timeout" not in reasons(node, name, "checkpoint.retrying")


def test_stops_share_the_nodes_limit(containerd, node, name, configure):
    configure(concurrent_checkpoints=2)
    ids = [f"{name}-{number}" for number in range(3)]
    tokens = [containerd.start_job(id, ON_STOP).token() for id in ids]
    with slow_dumps(node, 1), ThreadPoolExecutor(5) as pool:
        stops, most = [pool.submit(containerd.ctr, "tasks", "kill", id) for id in ids], 0
        while not all(stop.done() for stop in stops):
            most = max(
                most, len(node.run("pgrep", "-f", "^[^ ]*/runc .* checkpoint ", check=False).stdout.split())
            )
    assert most == 2
    for id, token in zip(ids, tokens, strict=True):
        containerd.remove(id)
        assert containerd.start_job(id, ON_STOP).token() == token
        containerd.remove(id)


def test_a_notice_waits_neither_for_a_timed_upload_nor_for_the_image(fresh_node):
    node, env = fresh_node, {"TARDIS_CHECKPOINT_INTERVAL": "2s"}
    containerd, service = Containerd(node).start(), Metadata(node, "aws").start()
    node.configure(cloud="aws", metadata_url=service.url)
    with slow_uploads(node) as await_upload:
        job = containerd.start_job("job", env)
        token = job.token()
        await_upload()
        job.do("newest = True")
        with patched(node, "tardis.layer.image", "identify = lambda *_: __import__('signal').pause()"):
            service.preempt()
            [done] = wait_for(lambda: node.log(event="notice.done"), "the checkpoint", 45)
    assert done["saved"] == ["default/job"] and not node.log("job", "checkpoint.failed")
    containerd.remove("job")
    node.run("rm", "/var/lib/tardis/state/doomed")
    assert containerd.start_job("job").ask("token, newest") == (token, True)


@pytest.mark.parametrize(("program", "says"), [("systemctl", "stopping"), ("busctl", "b true")])
def test_a_term_on_a_node_that_is_shutting_down(containerd, node, name, program, says):
    token = containerd.start_job(name).token()
    node.write(f"/usr/local/sbin/{program}", f"#!/bin/sh\necho {says}\n", 0o755)
    try:
        stopped(containerd, name)
    finally:
        node.path(f"/usr/local/sbin/{program}").unlink()
    assert [line["trigger"] for line in node.log(name, "checkpoint.succeeded")] == ["shutdown"]
    assert containerd.start_job(name).token() == token
    containerd.remove(name)


def test_a_term_that_comes_before_the_agent_has_seen_the_notice(fresh_node):
    node = fresh_node
    containerd, service = Containerd(node).start(), Metadata(node, "google").start()
    node.configure(cloud="google", metadata_url=service.url)
    with patched(node, "tardis.agent.notices", "_POLL = 600"):
        jobs = {id: containerd.start_job(id) for id in ("early", "job")}
    for job in jobs.values():
        job.do("import signal; signal.signal(15, lambda *_: os._exit(1))")
    token = jobs["job"].token()
    stopped(containerd, "early")
    service.preempt()
    stopped(containerd, "job")
    assert [(line["container"], line["trigger"]) for line in node.log(event="checkpoint.succeeded")] == [
        ("job", "notice")
    ]
    [done] = wait_for(lambda: node.log(event="notice.done"), "the agent's own round")
    assert done["failed"] == []
    node.run("rm", "/var/lib/tardis/state/doomed")
    assert containerd.start_job("job").token() == token


@pytest.mark.parametrize("file", ["runc.conf", "default.conf"])
def test_no_option_of_the_nodes_damages_a_checkpoint(containerd, node, name, file):
    token = containerd.start_job(name, ON_STOP).token()
    options = "log-file=x\nlog-pid\nauto-dedup\nstream\ntcp-close\n"
    node.write(f"/etc/criu/{file}", options + "images-d /tmp\nverbosity=0\n" * (file == "runc.conf"))
    try:
        stopped(containerd, name)
        for _ in range(2):
            assert containerd.start_job(name, ON_STOP).token() == token
            containerd.remove(name)
    finally:
        node.path(f"/etc/criu/{file}").unlink()


def test_a_bug_in_a_checkpoint_does_not_end_the_job(node, name):
    bundle = Bundle(node, name)
    bundle.detach()
    token = bundle.job.token()
    for module, bug in (
        ("tardis.checkpoint.facts", "gather"),
        ("tardis.bundle.engine", "builds_its_own_archive"),
    ):
        with patched(node, module, f"{bug} = lambda *_: 1 / 0"):
            said = bundle.runc("checkpoint", "--image-path", f"/var/tmp/{name}", name, check=False)
        assert said.returncode == 1 and "no checkpoint was taken: division by zero" in said.stderr
        assert bundle.job.token() == token
    bundle.runc("delete", "--force", name)


@pytest.mark.parametrize("during", ["the dump", "the upload"])
def test_a_pause_during_a_timed_checkpoint_holds(containerd, node, name, during):
    with slow_dumps(node, 2) if during == "the dump" else slow_uploads(node) as await_upload:
        job = containerd.start_job(name, {"TARDIS_CHECKPOINT_INTERVAL": "3s"})
        await_upload() if await_upload else wait_for(lambda: node.log(name, "call.modified"), "the dump")
        containerd.ctr("tasks", "pause", name)
    wait_for(lambda: node.log(name, "checkpoint.succeeded"), "the checkpoint")
    with pytest.raises(TimeoutError):
        job.token(timeout=1)
    containerd.ctr("tasks", "resume", name)
    assert job.token()
    containerd.remove(name)


def test_a_timed_checkpoint_that_races_the_jobs_end_has_not_failed(containerd, node, name):
    with slow_dumps(node, 2):
        job = containerd.start_job(name, {"TARDIS_CHECKPOINT_INTERVAL": "2s"})
        wait_for(lambda: node.log(name, "call.modified"), "the dump")
        job.exit(0)
        wait_for(lambda: node.log(name, "checkpoint.skipped"), "the checkpoint to end")
    assert containerd.remove(name) == 0
    assert (complaints(node, name), generations(node, name)) == ([], [])
    counts = [line for line in metrics(node).splitlines() if 'trigger="interval"' in line]
    assert counts and not [line for line in counts if "failed" in line]
