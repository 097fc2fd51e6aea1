"""Checkpoints that take themselves: on stop, on a timer, by hand."""

import json

import pytest

from integration.scenes import STORE, checkpoint, generations, reasons
from integration.testbed.node import wait_for

ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}
HEAR = "import signal; heard = []; [signal.signal(n, lambda n, _: heard.append(n)) for n in (1, 10, 15)]"
COUNT = """
import threading
def count(mode):
    with open('results', mode, buffering=1) as out:
        for number in range(10**9):
            print(number, file=out)
            time.sleep(0.005)
            if stop: return
stop = False
counter = threading.Thread(target=count, args=['{mode}']); counter.start()
"""


def stop(containerd, id, signal="TERM", **options):
    return containerd.ctr("tasks", "kill", "--signal", f"SIG{signal}", id, **options)


def test_stop_then_create_again(containerd, node, name):
    token = containerd.start_job(name, ON_STOP).token()
    for _ in range(2):
        stop(containerd, name)
        containerd.wait_stopped(name)
        assert containerd.remove(name) == 137
        assert containerd.start_job(name, ON_STOP).token() == token
    assert [line["trigger"] for line in node.log(name, "checkpoint.succeeded")] == ["stop"] * 2


def test_a_nodes_defaults_enable_a_container_that_has_no_variable(containerd, node, name, configure):
    configure(defaults={"TARDIS_ENABLE": "1", **ON_STOP})
    token = containerd.start_job(name, enable=False).token()
    stop(containerd, name)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert containerd.start_job(name, enable=False).token() == token


def test_only_the_stop_signal_takes_a_checkpoint(containerd, node, name):
    job = containerd.start_job(name, {**ON_STOP, "TARDIS_STOP_SIGNAL": "usr1"})
    job.do(HEAR)
    stop(containerd, name, "HUP")
    stop(containerd, name, "TERM")
    wait_for(lambda: job.ask("heard") == [1, 15], "both signals")
    assert generations(node, name) == []
    stop(containerd, name, "USR1")
    containerd.wait_stopped(name)
    assert generations(node, name) == ["gen-1"]


def test_a_stop_whose_checkpoint_fails_delivers_the_signal(containerd, node, name):
    job = containerd.start_job(name, ON_STOP | {"TARDIS_BLOCK_UNSAVEABLE": "0"})
    job.do(
        f"{HEAR}; import ctypes; ring = ctypes.CDLL(None).syscall(425, 4, ctypes.create_string_buffer(120))"
    )
    stop(containerd, name)
    wait_for(lambda: job.ask("heard") == [15], "the signal")
    assert reasons(node, name, "checkpoint.failed") == ["unsupported"]


def test_a_stop_that_runs_out_of_time_delivers_the_signal(containerd, node, name, configure):
    job = containerd.start_job(name, ON_STOP)
    job.do(f"{HEAR}; ballast = os.urandom(256 << 20)")
    configure(stop_timeout="100ms")
    stop(containerd, name)
    wait_for(lambda: job.ask("heard") == [15], "the signal")
    assert reasons(node, name, "checkpoint.failed") == ["timeout"]


def test_the_engines_sigkill_waits_for_the_checkpoint(containerd, node, name):
    job = containerd.start_job(name, ON_STOP)
    token = job.token()
    job.do("ballast = os.urandom(256 << 20)")
    stopping = node.spawn("ctr", "tasks", "kill", name)
    wait_for(lambda: node.log(name, "call.modified"), "the checkpoint to begin")
    stop(containerd, name, "KILL", check=False)
    assert stopping.wait() == 0
    containerd.remove(name)
    assert containerd.start_job(name, ON_STOP).token() == token
    containerd.remove(name)


def test_a_container_killed_in_the_middle_keeps_its_last_checkpoint(containerd, node, name):
    job = containerd.start_job(name, ON_STOP)
    token = job.token()
    checkpoint(containerd, name)
    containerd.start_job(name, ON_STOP).do("ballast = os.urandom(512 << 20)")
    pid = json.loads(node.run("runc", "--root", "/run/containerd/runc/default", "state", name).stdout)["pid"]
    home = f"{STORE}/default/.jobs/{name}"
    killer = node.spawn(
        "sh", "-c", f"until [ -e {home}/claim-*/*/gen-2/pages-1.img ]; do :; done; kill -9 {pid}"
    )
    stop(containerd, name, check=False)
    killer.wait()
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert containerd.start_job(name, ON_STOP).token() == token
    containerd.remove(name)


def test_a_job_that_exits_0_when_told_to_stop_keeps_its_checkpoint(containerd, name):
    job = containerd.start_job(name)
    token = job.token()
    job.do("import signal; signal.signal(15, lambda *_: os._exit(0))")
    checkpoint(containerd, name)
    containerd.start_job(name)
    stop(containerd, name)
    containerd.wait_stopped(name)
    assert containerd.remove(name) == 0
    assert containerd.start_job(name).token() == token


@pytest.mark.parametrize(
    ("mode", "same_layer"), [("w", False), ("a", True)], ids=["new container", "same container"]
)
def test_a_kill_between_timed_checkpoints_loses_and_doubles_no_result(
    containerd, node, name, mode, same_layer
):
    env = {"TARDIS_CHECKPOINT_INTERVAL": "3s", "TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
    job = containerd.start_job(name, env)
    token, results = job.token(), node.path(f"/var/lib/tardis/work/default/{name}/results")
    job.do(COUNT.format(mode=mode))
    wait_for(lambda: len(node.log(name, "checkpoint.succeeded")) >= 2, "two timed checkpoints")
    size = results.stat().st_size
    job.do("Path('/later').write_text('later'); Path('closed').write_text('later')")
    wait_for(lambda: results.stat().st_size > size + 100, "more results")
    stop(containerd, name, "KILL")
    containerd.wait_stopped(name)
    written = results.read_text()
    if same_layer:
        containerd.restart_task(name)
    else:
        containerd.remove(name)
        containerd.start_job(name, env)
    assert job.token() == token
    wait_for(lambda: results.stat().st_size > len(written), "the job to pass where it was")
    job.do("stop = True; counter.join()")
    numbers = results.read_text().split()
    assert numbers == [str(number) for number in range(len(numbers))]
    assert not job.ask("Path('closed').exists()")
    saved = node.path(f"{STORE}/default/.jobs/{name}").glob("saved-*")
    assert len(list(saved)) == same_layer
    containerd.remove(name)


@pytest.mark.slow
def test_timed_checkpoints_never_overlap(containerd, node, name):
    ids = [f"{name}-{number}" for number in range(3)]
    for id in ids:
        containerd.start_job(id, {"TARDIS_CHECKPOINT_INTERVAL": "1s"})
    wait_for(
        lambda: all(len(node.log(id, "checkpoint.succeeded")) >= 2 for id in ids), "two checkpoints each"
    )
    steps = [line for line in node.log() if line.get("container") in ids and line["component"] == "task"]
    for id in ids:
        containerd.remove(id)
    steps = [(line["event"], line["container"]) for line in steps]
    for began, ended in zip(steps[::2], steps[1::2], strict=False):
        assert (began[0], ended) == ("call.modified", ("checkpoint.succeeded", began[1]))


def test_by_hand(containerd, node, name):
    job = containerd.start_job(name, {"TARDIS_JOB": f"job-{name}"})
    token = job.token()
    assert "runs on" in node.run("tardis", "checkpoint", "--leave-running", f"job-{name}").stdout
    assert job.token() == token
    missing = node.run("tardis", "checkpoint", f"jbo-{name}", check=False)
    assert missing.returncode and f"Did you mean default/job-{name}?" in missing.stderr
    job.do("ballast = os.urandom(128 << 20)")
    on_terminal = node.run(
        "python3",
        "-c",
        "import pty, sys; pty.spawn(sys.argv[1:])",
        "tardis",
        "checkpoint",
        name,
        env={"TERM": "xterm"},
    )
    assert "MiB" in on_terminal.stdout.split("saved")[0]
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert containerd.start_job(name, {"TARDIS_JOB": f"job-{name}"}).token() == token


def test_a_stop_during_a_checkpoint_is_not_saved_with_the_process(containerd, node, name):
    job = containerd.start_job(name)
    token = job.token()
    job.do(f"{HEAR}; ballast = os.urandom(256 << 20)")
    command = node.spawn("tardis", "checkpoint", name)
    wait_for(lambda: node.log(name, "call.modified"), "the checkpoint to begin")
    stop(containerd, name, check=False)
    assert command.wait() == 0
    containerd.remove(name)
    assert containerd.start_job(name).ask("token, heard") == (token, [])
    containerd.remove(name)
