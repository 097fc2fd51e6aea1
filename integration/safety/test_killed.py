"""`kill -9` of the wrapper or a hook at each step: the next call recovers, and nothing stays frozen."""

import itertools

import pytest

from integration.scenes import STATE, STORE, change_files, checkpoint, create, files_of, generations
from integration.testbed.node import wait_for
from integration.testbed.tripwire import Tripwire

WRAPPER, HOOK = "tardis-runc-python", "tardis-hook-rootfs"
pytestmark = pytest.mark.timeout(1500)


@pytest.fixture(params=[pytest.param(19, id="some"), pytest.param(1, id="each", marks=pytest.mark.slow)])
def stride(request):
    return request.param


@pytest.fixture(scope="module")
def tripwire(node):
    return Tripwire(node)


def each_step(tripwire, program, word, stride, action, before=lambda: None, within=""):
    """Yields after each `action` that was killed, one step later each time, and after one that was not."""
    for step in itertools.count(min(stride, 4), stride):
        before()
        tripwire.arm(program, word, step, within)
        action()
        fired = tripwire.disarm()
        print(f"step {step}: {fired}")
        assert fired or step > stride, "the tripwire never fired"
        yield
        if not fired:
            return


def test_a_checkpoint(containerd, node, name, tripwire, stride):
    job = containerd.start_job(name)
    token = job.token()
    change_files(job)
    files = files_of(job)
    checkpoint(containerd, name)
    containerd.start_job(name)

    def action():
        containerd.ctr("tasks", "checkpoint", name, check=False)

    def settled():
        try:
            return containerd.status(name) == "STOPPED" or job.token(timeout=0.5) == token
        except TimeoutError:
            return False

    for _ in each_step(tripwire, WRAPPER, "checkpoint", stride, action):
        wait_for(settled, "the job to run on, or to have ended")
        containerd.remove(name)
        assert containerd.start_job(name).token() == token
        assert files_of(job) == files
    checkpoint(containerd, name)
    assert len(generations(node, name)) <= 2


def test_a_criu_that_outlives_its_wrapper_does_not_leave_the_job_frozen(containerd, node, name):
    """ctr pauses the container first, and resumes it as soon as the wrapper has died."""
    job = containerd.start_job(name)
    token = job.token()
    job.do("ballast = os.urandom(512 << 20)")
    dumping = f"{STORE}/default/.jobs/{name}/claim-*/*/gen-1/pages-1.img"
    wrapper = f"grep 'call.modified.*{name}' /var/log/tardis/tardis.log | grep -oP '\"pid\": \\K[0-9]+'"
    node.sh(f"ctr tasks checkpoint {name} & until [ -e {dumping} ]; do :; done; kill -9 $({wrapper}); wait")
    wait_for(lambda: node.run("pgrep", "criu", check=False).returncode, "CRIU to end")
    assert job.token() == token
    containerd.remove(name)


def test_a_restore(containerd, node, name, tripwire, stride):
    job = containerd.start_job(name)
    token = job.token()
    change_files(job)
    files = files_of(job)
    checkpoint(containerd, name)

    def jobs():
        return node.run("pgrep", "-f", "^python3 -u /job.py", check=False).stdout

    others = jobs()
    for _ in each_step(tripwire, WRAPPER, "create", stride, lambda: create(containerd, name)):
        if containerd.status(name) != "RUNNING":
            containerd.start_job(name)
        assert job.token() == token
        assert files_of(job) == files
        containerd.remove(name)
        assert jobs() == others


@pytest.mark.parametrize(
    ("program", "word", "within"),
    [(WRAPPER, "create", "put_in"), (HOOK, "poststop", "")],
    ids=["standby", "poststop"],
)
def test_the_hook_of_a_restore_that_fails(containerd, node, name, tripwire, stride, program, word, within):
    job = containerd.start_job(name)
    token, untouched = job.token(), files_of(job)
    change_files(job)
    job.do("Path('/control/needed').touch(); needed = open('/control/needed')")
    checkpoint(containerd, name)
    (job.control / "needed").unlink()
    for _ in each_step(tripwire, program, word, stride, lambda: containerd.start_job(name), within=within):
        assert job.token() != token
        assert files_of(job) == untouched
        containerd.remove(name)
        node.run("ln", "-s", f".jobs/{name}/gen-1", f"{STORE}/default/{name}")
    (job.control / "needed").touch()
    assert containerd.start_job(name).token() == token


def test_a_hook_that_dies_before_it_asks_for_the_files_costs_one_create(containerd, name, tripwire):
    job = containerd.start_job(name)
    token = job.token()
    change_files(job)
    files = files_of(job)
    checkpoint(containerd, name)
    tripwire.arm(HOOK, "prestart", 1)
    assert create(containerd, name, {"TARDIS_RESTORE": "required"}).returncode
    assert "socket.connect" in tripwire.disarm()
    assert containerd.start_job(name).token() == token
    assert files_of(job) == files


def test_a_restore_onto_a_layer_that_is_used_again(containerd, node, name, tripwire, stride):
    """The layer outlives the killed call, so whatever was half done to it has to be undone."""
    job = containerd.start_job(name, {"TARDIS_CHECKPOINT_INTERVAL": "1h"})
    token, untouched = job.token(), job.ask(of_the_image := "os.lstat('/bin/ls').st_ctime_ns")
    change_files(job)
    files = files_of(job)
    node.run("tardis", "checkpoint", "--leave-running", name)

    def start():
        return containerd.ctr(
            "tasks", "start", "--detach", "--log-uri", "file:///dev/null", name, check=False
        )

    def crash_and_start():
        job.do("Path('/newer').write_text('newer')")
        containerd.ctr("tasks", "delete", "--force", name)
        start()

    for rounds, _ in enumerate(each_step(tripwire, WRAPPER, "create", stride, crash_and_start), 1):
        if containerd.status(name) != "RUNNING":
            assert start().returncode == 0
        assert (job.token(), job.ask(of_the_image)) == (token, untouched)
        assert files_of(job) == files
        saved = node.sh(
            f"for f in {STORE}/default/.jobs/{name}/saved-*/layer.tar.zst; do tar -tf $f; done || true"
        )
        assert saved.stdout.count("./newer\n") >= rounds


def test_a_delete_removes_no_file_through_the_mount_that_a_killed_restore_has_left(containerd, node, name):
    """The job may still run when the engine deletes it. That is a race, so the mount is made here."""
    containerd.start_job(name).do("Path('/result').write_text('1')")
    rootfs = f"/run/containerd/io.containerd.runtime.v2.task/default/{name}/rootfs"
    node.run("mount", "--mkdir", "--bind", rootfs, f"/run/containerd/runc/default/{name}/criu-root")
    node.run("tardis-runc", "--root=/run/containerd/runc/default", "delete", "--force", name, check=False)
    assert node.run("cat", f"{rootfs}/result").stdout == "1"
    containerd.remove(name)


def test_a_delete(containerd, node, name, tripwire, stride):
    def finish():
        containerd.start_job(name)
        checkpoint(containerd, name)
        containerd.start_job(name).exit(0)
        containerd.wait_stopped(name)

    def delete():
        containerd.ctr("tasks", "delete", name, check=False)

    for _ in each_step(tripwire, WRAPPER, "delete", (stride * 2 + 1) // 3, delete, before=finish):
        containerd.remove(name)
        assert not node.path(f"{STORE}/default/{name}").is_symlink()
        assert generations(node, name) == []
        assert not list(node.path(f"{STATE}/containers").glob(f"default_{name}_*/record.json"))
    assert not node.log(name, "restore.failed")
