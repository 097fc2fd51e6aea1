"""Jobs on managed EBS under real containerd and CRIU, on real file systems, with a stand-in for EC2."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.scenes import checkpoint, reasons
from integration.testbed.node import wait_for

EBS = {"TARDIS_ENABLE_MANAGED_EBS": 1, "TARDIS_MANAGED_EBS_SIZE_GB": 1}
WORK = EBS | {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"}


def start(instance, name, env=WORK):
    return instance.containerd.start_job(name, env)


def refusal(instance, name, env=WORK):
    made = instance.containerd.run(name, env={"TARDIS_ENABLE": 1, **env}, check=False)
    assert made.returncode
    instance.containerd.remove(name)
    return made.stderr


def finish(instance, job, name, code=0):
    job.exit(code)
    instance.containerd.wait_stopped(name)
    assert instance.containerd.remove(name) == code


def complaints(instance, name):
    return [line["message"] for line in instance.node.log(name) if line["level"] != "INFO"]


def test_a_job_moves_from_a_to_b_and_back_with_its_work_directory(cloud, a, far, name):
    job = start(a, name)
    token = job.token()
    job.do(
        "diary = open('diary', 'w', buffering=1); print('a', file=diary); Path('/layer').write_text('kept')"
    )
    [volume] = cloud.volumes(name)
    assert (volume["type"], volume["encrypted"], volume["gib"], volume["holder"]) == ("gp3", True, 1, a.id)
    assert a.file(name, f"work/default/{name}/diary").read_text() == "a\n"

    for old, new, gib in (a, far, 1), (far, a, 2):
        assert checkpoint(old.containerd, name) == 137
        job = start(new, name, WORK | {"TARDIS_MANAGED_EBS_SIZE_GB": gib})
        assert job.token() == token
        job.do(f"print('{new.node.name}', file=diary)")
        assert [(each["holder"], each["gib"]) for each in cloud.volumes(name)] == [(new.id, gib)]
        assert cloud.snapshots(name) == []
        assert not old.node.path(old.mount_point(name)).exists()

    assert job.ask("Path('/work/diary').read_text(), Path('/layer').read_text()") == ("a\nfar\na\n", "kept")
    assert job.ask("os.statvfs('.').f_blocks * os.statvfs('.').f_frsize") > 1.8 * 2**30
    assert complaints(a, name) + complaints(far, name) == []


@pytest.mark.slow
def test_a_job_is_taken_over_from_an_instance_that_was_terminated(cloud, a, name):
    doomed = cloud.launch("doomed")
    job = start(doomed, name)
    token = job.token()
    job.do("Path('result').write_text('42')")
    doomed.node.run("tardis", "checkpoint", "--leave-running", name)
    doomed.die(stuck=True)

    job = start(a, name)
    assert job.token() == token
    assert job.ask("Path('result').read_text()") == "42"
    assert doomed.id in a.node.log(name, "ebs.taken_over")[0]["message"]


@pytest.mark.slow
def test_a_job_that_runs_keeps_its_volume(cloud, a, far, name):
    job = start(a, name)
    token = job.token()
    far.configure(claim_wait=1)
    assert f"is attached to the instance {a.id}, which is running" in refusal(far, name)
    assert "is held by container" in refusal(a, f"{name}-2", WORK | {"TARDIS_JOB": name})

    assert not {"DetachVolume", "CreateSnapshot"} & set(cloud.calls())
    checkpoint(a.containerd, name)
    assert start(a, name).token() == token


@pytest.mark.slow
def test_the_volume_goes_when_the_job_finishes_unless_it_holds_results(cloud, a, name):
    job = start(a, name)
    job.do("Path('result').write_text('42')")
    finish(a, job, name)
    wait_for(lambda: a.node.log(name, "ebs.kept"), "the volume to be kept")
    [volume] = cloud.volumes(name)
    assert volume["holder"] is None
    listed = a.node.run("tardis", "gc", "--dry-run", env={"COLUMNS": "250"}).stdout
    assert volume["id"] in listed and "it holds a work directory" in listed

    env = WORK | {"TARDIS_WORKDIR_CLEANUP": "delete"}
    assert start(a, name, env).ask("Path('result').read_text()") == "42"
    checkpoint(a.containerd, name)
    finish(a, start(a, name, env), name)
    wait_for(lambda: not cloud.volumes(name), "the volume to be deleted")
    assert complaints(a, name) == []


def test_a_job_that_fails_without_writing_anything_leaves_no_volume(cloud, a, name):
    job = start(a, name)
    assert len(cloud.volumes(name)) == 1
    finish(a, job, name, code=3)
    wait_for(lambda: not cloud.volumes(name), "the volume to be deleted")


def test_a_create_that_is_refused_says_why_and_starts_nothing(cloud, a, name):
    assert "TARDIS_MANAGED_EBS_SIZE_GB is not" in refusal(a, name, {"TARDIS_ENABLE_MANAGED_EBS": 1})
    assert "expected a size above zero" in refusal(a, name, EBS | {"TARDIS_MANAGED_EBS_SIZE_GB": "lots"})
    assert cloud.calls() == []
    cloud.fail("CreateVolume", "UnauthorizedOperation", 403)
    assert "Allow ec2:CreateVolume" in refusal(a, name)
    assert reasons(a.node, name, "create.refused") == ["bad_variable", "bad_variable", "ebs_denied"]
    assert a.containerd.output(name) == ""


@pytest.mark.slow
def test_a_create_that_fails_and_is_never_retried_leaves_no_volume(cloud, a, name):
    cloud.control("set", serial="")
    a.configure(ebs_wait=40)
    assert "no disk of this node has its serial" in refusal(a, name)
    wait_for(lambda: a.node.log(name, "ebs.detached"), "the volume to be detached")
    assert [each["holder"] for each in cloud.volumes(name)] == [None]

    cloud.reset()
    assert "cannot be the work directory" in refusal(
        a, name, EBS | {"TARDIS_WORKDIR_CONTAINER_PATH": "/proc"}
    )
    wait_for(lambda: not cloud.volumes(name), "the volume to be deleted")


@pytest.mark.slow
def test_a_create_that_is_killed_leaves_no_volume_attached(cloud, a, name):
    a.containerd.load("python")
    cloud.hold("attach")
    with ThreadPoolExecutor() as pool:
        refused = pool.submit(refusal, a, name)
        wait_for(lambda: "AttachVolume" in cloud.calls(), "the create to reach EC2")
        a.node.run("kill", "-KILL", a.node.log(name, "call.intercepted")[0]["pid"])
        cloud.hold()
        refused.result()
    wait_for(lambda: a.node.log(name, "ebs.detached"), "the volume to be detached", 120)
    assert not any(each["holder"] for each in cloud.volumes(name))


@pytest.mark.slow
def test_a_detach_that_fails_is_tried_again(cloud, a, name):
    start(a, name)
    cloud.fail("DetachVolume", "UnauthorizedOperation", 403, times=1)
    checkpoint(a.containerd, name)
    wait_for(lambda: a.node.log(name, "ebs.detached"), "the volume to be detached")
    assert reasons(a.node, name, "storage.release_failed") == ["ebs_denied"]


@pytest.mark.slow
def test_housekeeping_detaches_only_what_no_container_has(cloud, a, name):
    job = start(a, name)
    a.do("attach", f"{name}-left")
    a.file(f"{name}-left").write_text("42")
    a.node.run("/opt/tardis/bin/python", "-m", "tardis.agent.housekeeping")
    assert [each["holder"] for each in cloud.volumes(f"{name}-left") + cloud.volumes(name)] == [None, a.id]
    assert job.ask("Path('result').write_text('42')") == 2
