"""The right checkpoint: one that is not this container's is refused by name, and set aside."""

import pytest

from integration.scenes import STORE, checkpoint, create, generations, reasons
from integration.testbed import images
from integration.testbed.job import COMMAND


def mount(source, destination="/data", mode="rw"):
    return ["--mount", f"type=bind,src={source},dst={destination},options=rbind:{mode}"]


@pytest.mark.parametrize(
    ("then", "now", "named"),
    [
        ({}, {"command": [*COMMAND, "/control", "secret"]}, "the command differs, from its word 4"),
        ({}, {"flags": ["--user", "1000:1000"]}, "the user was 0:0 and is 1000:1000"),
        ({}, {"flags": mount("/var/tmp")}, "the mounts differ at /data"),
        ({"flags": mount("/var/tmp")}, {"flags": mount("/var/tmp", mode="ro")}, "write access to /data"),
        ({"flags": ["--cap-add", "CAP_SYS_ADMIN"]}, {}, "CAP_SYS_ADMIN"),
    ],
    ids=["command", "user", "mounts", "read-only mount", "capability"],
)
def test_a_difference_is_named_and_the_checkpoint_stays_usable(containerd, node, name, then, now, named):
    token = containerd.start_job(name, **then).token()
    checkpoint(containerd, name)
    assert containerd.start_job(name, **now).token() != token
    [failed] = node.log(name, "restore.failed")
    assert failed["reason"] == "mismatch" and named in failed["message"]
    assert "secret" not in node.log_text()
    containerd.job(name).exit(0)
    containerd.wait_stopped(name)
    containerd.remove(name)

    node.run("tardis", "recover", name)
    assert containerd.start_job(name, **then).token() == token


def test_a_moved_tag_is_caught_and_another_name_is_not(containerd, node, name):
    token = containerd.start_job(name, image=images.derive("python", "app", {"/v": "1"})).token()
    checkpoint(containerd, name)
    assert containerd.start_job(name, image=images.derive("python", "renamed", {"/v": "1"})).token() == token
    checkpoint(containerd, name)
    assert containerd.start_job(name, image=images.derive("python", "app", {"/v": "2"})).token() != token
    assert "the image's content differs" in node.log(name, "restore.failed")[0]["message"]


def test_mounts_are_compared_by_destination(containerd, node, name):
    node.run("mkdir", "-p", "/var/tmp/here", "/var/tmp/there")
    token = containerd.start_job(name, flags=mount("/var/tmp/here")).token()
    checkpoint(containerd, name)
    assert containerd.start_job(name, flags=mount("/var/tmp/there")).token() == token


def test_a_cpu_that_lacks_a_feature(containerd, node, name):
    token = containerd.start_job(name).token()
    checkpoint(containerd, name)
    node.sh(
        "sed -E 's/ (sse4_2|crc32)//' /proc/cpuinfo >/run/cpuinfo; mount --bind /run/cpuinfo /proc/cpuinfo"
    )
    try:
        said = create(containerd, name, {"TARDIS_RESTORE": "required"}).stderr
    finally:
        node.run("umount", "/proc/cpuinfo")
    assert "this CPU lacks features that the job may use" in said
    assert containerd.start_job(name, {"TARDIS_RESTORE": "required"}).token() == token


def test_a_changed_variable_makes_a_new_job_unless_it_may_change(containerd, node, name):
    old, new = {"KEY": "old-value", "GONE": "gone-value", "SAME": "1"}, {"KEY": "new-value", "SAME": "1"}
    token = containerd.start_job(name, old).token()
    checkpoint(containerd, name)
    assert containerd.start_job(name, new | {"TARDIS_IGNORE_VARIABLES": "K*, GONE"}).token() == token
    assert node.log(name, "restore.variables_changed")[0]["variables"] == ["GONE", "KEY"]
    checkpoint(containerd, name)
    job = containerd.start_job(name, new | {"SAME": "other-value"})
    assert job.token() != token and job.ask("os.environ['SAME']") == "other-value"
    assert "these variables differ: SAME" in node.log(name, "restore.failed")[0]["message"]
    assert "-value" not in node.log_text()


def test_never_sets_the_checkpoint_aside(containerd, node, name):
    token = containerd.start_job(name).token()
    checkpoint(containerd, name)
    assert containerd.start_job(name, {"TARDIS_RESTORE": "never"}).token() != token
    assert reasons(node, name, "checkpoint.set_aside") == ["restore_never"]
    assert generations(node, name) == ["gen-1"]


def test_required_fails_the_create_and_keeps_the_checkpoint(containerd, node, name):
    env = {"TARDIS_RESTORE": "required"}
    job = containerd.start_job(name, env)
    token = job.token()
    job.do("Path('/control/needed').touch(); needed = open('/control/needed')")
    checkpoint(containerd, name)
    (job.control / "needed").unlink()
    assert (
        "must be restored, and cannot be: the open file /control/needed"
        in create(containerd, name, env).stderr
    )
    assert node.path(f"{STORE}/default/{name}").is_symlink()
    (job.control / "needed").touch()
    assert containerd.start_job(name, env).token() == token


@pytest.mark.slow
def test_three_crashes_in_a_row_give_the_checkpoint_up(containerd, node, name):
    token = containerd.start_job(name).token()
    checkpoint(containerd, name)
    for ending in ["crash", "crash", "asked", "crash", "crash", "crash"]:
        job = containerd.start_job(name)
        assert job.token() == token
        if ending == "crash":
            job.exit(1)
            containerd.wait_stopped(name)
        containerd.remove(name)
    assert containerd.start_job(name).token() != token
    assert reasons(node, name, "restore.failed") == ["crash_loop"]
    assert generations(node, name) == ["gen-1"]


@pytest.mark.parametrize("make", ["echo $1 >$0", "mkdir $0; echo $1 >$0/f"], ids=["file", "directory"])
def test_a_mount_whose_source_was_replaced_gets_the_new_one(containerd, node, name, make):
    source = f"/var/tmp/{name}"
    node.run("sh", "-c", make, source, "old")
    token = containerd.start_job(name, flags=mount(source)).token()
    node.run("sh", "-c", f"rm -r $0; {make}", source, "new")
    checkpoint(containerd, name)
    job = containerd.start_job(name, flags=mount(source))
    assert job.token() == token
    assert job.ask("open('/data/f' if os.path.isdir('/data') else '/data').read()") == "new\n"
