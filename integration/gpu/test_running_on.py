"""A job that is not to end, or whose checkpoint fails, has its GPU afterwards. The driver is a stand-in."""

import functools
import itertools
import json

import pytest

from integration.gpu.training import Training
from integration.groups.members import Group
from integration.scenes import checkpoint, reasons
from integration.testbed.docker import Docker
from integration.testbed.gpu import LIBRARIES
from integration.testbed.node import wait_for
from integration.testbed.tripwire import Tripwire

RUNC = "tardis-runc", "--root=/run/containerd/runc/default"


def refusal(a, name):
    done = a.tardis("checkpoint", name, check=False)
    assert done.returncode
    return done.stderr


@pytest.mark.parametrize(
    ("change", "code", "said"),
    [
        ({"driver": "570.9"}, "", "its driver, 570.9, is older than 580"),
        ({"driver": "590.2"}, "", "`tardis doctor` tried the driver 580.1, and this node now has 590.2"),
        ({"is_split": True}, "", "split with MIG"),
        ({"has_mps": True}, "", "through MPS"),
        ({"faults": {"management": {"status": 18}}}, "", "version mismatch"),
        ({}, "cuda.cuMemAllocManaged()", "managed memory"),
        ({}, "cuda.cuIpcOpenMemHandle_v2()", "shares GPU memory between processes"),
        (
            {},
            "import subprocess; it = subprocess.Popen([sys.executable, '-c', 'input()'], stdin=-1, "
            "stdout=os.open('/dev/nvidia0', os.O_RDWR))",
            "in another way than by CUDA",
        ),
    ],
    ids=["old", "untried", "mig", "mps", "broken", "managed", "shared", "other"],
)
def test_what_the_driver_cannot_save_is_foretold_and_left_alone(a, name, change, code, said):
    training = Training(job := a.start(name))
    job.do(code)
    with a.gpus.changed(**change):
        assert said in " ".join(a.tardis("check", name, check=False).stdout.split())
        assert said in refusal(a, name)
    training.check(job)
    assert not a.node.log(name, "gpu.emptied")


def test_a_memory_limit_with_no_room_for_the_gpus_memory_is_foretold(a, name):
    training = Training(job := a.start(name, flags=[f"--memory-limit={80 << 20}"]), 24 << 20)
    assert "Raise the container's memory limit by" in refusal(a, name)
    training.check(job)


def test_a_node_saves_gpu_jobs_only_while_its_trial_stands(a, name):
    training = Training(job := a.start(name))
    a.node.run("rm", "/var/lib/tardis/state/gpu-proof.json")
    assert "`tardis doctor` has not tried this node's GPUs" in refusal(a, name)
    with a.gpus.changed(faults={"restore": {"status": 999}}):
        assert a.prove()["status"] == "warning"
    assert "this node has failed the trial" in refusal(a, name)
    assert "on another Stand-in 9 80GB" in a.prove()["message"]
    with a.gpus.changed(memory=1 << 20):
        assert "an earlier trial with the driver 580.1 stands" in a.prove()["message"]
    a.tardis("checkpoint", "--leave-running", name)
    training.check(job)


def test_a_checkpoint_that_fails_in_the_driver_or_after_it(a, name):
    training = Training(job := a.start(name))
    with a.gpus.changed(faults={"checkpoint": {"status": 999}}):
        assert "CUDA_ERROR_UNKNOWN" in refusal(a, name)
    training.check(job)
    job.do("ring = ctypes.CDLL(None).syscall(425, 8, ctypes.create_string_buffer(120))")
    assert "io_uring" in refusal(a, name) and a.node.log(name, "gpu.emptied")
    training.check(job)


def test_work_that_does_not_end_in_time(a, name):
    training = Training(job := a.start(name))
    job.do("import threading; threading.Thread(target=cuda.standInWork, args=[12]).start()")
    a.node.configure(checkpoint_timeout="8s")
    try:
        assert "did not come to an end" in refusal(a, name)
    finally:
        a.node.configure()
    training.check(job)


def test_a_paused_container_stays_paused(a, name):
    training = Training(job := a.start(name))
    a.containerd.ctr("tasks", "pause", name)
    assert "the container is paused" in a.tardis("checkpoint", "--leave-running", name, check=False).stderr
    with a.gpus.changed(faults={"checkpoint": {"status": 999}}):
        assert "CUDA_ERROR_UNKNOWN" in a.node.run(*RUNC, "checkpoint", name, check=False).stderr
    assert json.loads(a.node.run(*RUNC, "state", name).stdout)["status"] == "paused"
    a.containerd.ctr("tasks", "resume", name)
    training.check(job)


def test_it_waits_for_memory_that_another_has_taken_meanwhile(a, name):
    training = Training(job := a.start(name))
    with a.gpus.changed(memory=0):
        saving = a.node.spawn("tardis", "checkpoint", "--leave-running", name)
        wait_for(lambda: a.node.log(name, "gpu.emptied"), "the GPU to be empty")
        with pytest.raises(TimeoutError):
            job.ask("time.sleep(3) or cuda.standInWork(0)", 5)
    assert saving.wait() == 0
    training.check(job)


def test_a_job_that_cannot_have_its_gpu_back_is_ended_with_its_checkpoint(a, name):
    training = Training(a.start(name))
    with a.gpus.changed(faults={"restore": {"status": 999}}):
        a.tardis("checkpoint", "--leave-running", name, check=False)
        a.containerd.wait_stopped(name)
    assert a.containerd.remove(name) == 137 and reasons(a.node, name, "gpu.lost") == ["gpu_failed"]
    training.check(a.start(name))


@pytest.mark.parametrize("call", ["checkpoint", "restore"])
def test_a_kill_while_the_driver_is_at_work(a, name, call):
    training = Training(job := a.start(name))
    with a.gpus.changed(faults={call: {"seconds": 2}}):
        a.node.spawn("tardis", "checkpoint", "--leave-running", name)
        a.gpus.await_call(call)
        a.node.run("kill", "-9", a.node.log(name, "call.modified")[-1]["pid"])
    training.check(job)


@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    "stride", [pytest.param(13, id="some"), pytest.param(1, id="each", marks=pytest.mark.slow)]
)
def test_a_kill_at_any_step(a, name, stride):
    training, tripwire = Training(job := a.start(name)), Tripwire(a.node)
    job.do("import multiprocessing; loader = multiprocessing.get_context('fork').Pool(1)")
    for step in itertools.count(min(stride, 4), stride):
        tripwire.arm("-P", "checkpoint", step)  # as the process of a checkpoint is started
        a.tardis("checkpoint", "--leave-running", name, check=False)
        fired = tripwire.disarm()
        training.check(job)
        if not fired:
            break
    assert step > 2 * stride and job.ask("loader.apply(abs, [-1])") == 1
    checkpoint(a.containerd, name)
    training.check(a.start(name))


def test_the_estimate_of_a_last_checkpoint_has_the_gpu_in_it(a, name):
    def estimate():
        return json.loads(a.tardis("check", "--json", name).stdout)[0]["last_checkpoint_seconds"]

    job = a.start(name, env={"TARDIS_CHECKPOINT_ON_STOP": "1"})
    before = estimate()
    Training(job, 256 << 20)
    assert estimate() >= before + 0.2
    a.containerd.remove(name)


@pytest.fixture(scope="module")
def on_gpus(a):
    class OnGpus(Group):
        options = {"volumes": [f"{LIBRARIES}:{LIBRARIES}:ro"], "devices": a.gpus.devices(0)}  # noqa: RUF012

    return functools.partial(OnGpus, Docker(a.node).start())


@pytest.mark.slow
def test_a_member_without_a_gpu_waits_for_one_that_is_slow_to_empty(a, on_gpus, name):
    group = on_gpus(name)
    training = Training(group.jobs[0])
    with a.gpus.changed(faults={"checkpoint": {"seconds": 35}}):
        group.save(1, timeout=200)
    group.kill(0)
    group.remove(1)
    group.neighbour()
    group.start(0, 1)
    group.ring.check()
    training.check(group.jobs[0])


def test_a_member_that_has_waited_for_its_group(on_gpus, name):
    group = on_gpus(name)
    trainings = [Training(each) for each in group.jobs]
    group.stop(0)
    group.neighbour()
    group.start(0)
    group.ring.check()
    for training, job in zip(trainings, group.jobs, strict=True):
        training.check(job)
    assert not group.log(1, "restore.succeeded") and group.complaints() == []
