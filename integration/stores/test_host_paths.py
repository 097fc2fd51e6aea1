"""Host paths and names come from a container's author. tests/storage/test_policy.py has the full table."""

import pytest

from integration.scenes import STORE, checkpoint, create


@pytest.mark.parametrize(
    "path", ["/etc/tardis", "/var/tmp/../../etc", "/var/tmp/link", "/var/lib/containerd/x"]
)
def test_a_system_directory_fails_the_create(containerd, node, name, path):
    node.run("ln", "-sfn", "/etc", "/var/tmp/link")
    made = create(containerd, name, {"TARDIS_CHECKPOINT_HOST_PATH": path})
    assert made.returncode and "is refused" in made.stderr and "allowed_host_paths" in made.stderr
    assert not node.path(f"{path.replace('/var/tmp/link', '/etc')}/default/.jobs").exists()


def test_a_store_that_the_container_can_write_to(containerd, name):
    made = create(containerd, name, {"TARDIS_CHECKPOINT_HOST_PATH": f"/var/tmp/control/{name}/store"})
    assert "the container can write to it, through its /control" in made.stderr


def test_allowed_host_paths(containerd, name, configure):
    configure(allowed_host_paths=["/var/tmp/allowed/"])
    assert (
        "not in allowed_host_paths"
        in create(containerd, name, {"TARDIS_CHECKPOINT_HOST_PATH": "/var/tmp/allowed2"}).stderr
    )
    assert create(containerd, name, {"TARDIS_CHECKPOINT_HOST_PATH": "/var/tmp/allowed/team"}).returncode == 0


def test_a_network_path_that_is_missing_or_local(containerd, node, name):
    made = create(containerd, name, {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/missing"})
    assert "/mnt/missing, and this node has no such directory" in made.stderr
    assert not node.path("/mnt/missing").exists()
    containerd.start_job(name, {"TARDIS_NETWORKFS_HOST_PATH": "/mnt"})
    assert [line["level"] for line in node.log(name, "storage.not_network")] == ["WARNING"]


def test_a_relative_path_is_not_replaced_by_the_default(containerd, name):
    assert (
        "expected an absolute path" in create(containerd, name, {"TARDIS_NETWORKFS_HOST_PATH": "nfs"}).stderr
    )


@pytest.mark.parametrize(
    ("job", "stored"),
    [("../../x", "%2E.%2F..%2Fx"), (".jobs", "%2Ejobs"), ("$(x) \x1b[2Jé", "%24%28x%29%20%1B%5B2J%C3%A9")],
)
def test_a_job_name_stays_in_its_directory(containerd, node, name, job, stored):
    token = containerd.start_job(name, {"TARDIS_JOB": job, "TARDIS_WORKDIR_CONTAINER_PATH": "/w"}).token()
    checkpoint(containerd, name)
    assert node.path(f"{STORE}/default/{stored}/manifest.json").exists()
    assert node.path(f"/var/lib/tardis/work/default/{stored}").is_dir()
    assert (
        containerd.start_job(f"{name}-2", {"TARDIS_JOB": job, "TARDIS_WORKDIR_CONTAINER_PATH": "/w"}).token()
        == token
    )


def test_a_directory_that_tardis_did_not_make_is_left_alone(containerd, node, name):
    node.write(f"/var/tmp/mine/default/{name}/thesis.txt", "mine")
    made = create(containerd, name, {"TARDIS_CHECKPOINT_HOST_PATH": "/var/tmp/mine"})
    assert "it is something else" in made.stderr
    assert node.path(f"/var/tmp/mine/default/{name}/thesis.txt").read_text() == "mine"


def test_a_result_file_swapped_for_a_link_is_not_followed(containerd, node, name):
    env = {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
    containerd.start_job(name, env).do("out = open('out', 'w')")
    checkpoint(containerd, name)
    node.write("/var/tmp/precious", "precious")
    node.run("ln", "-sf", "/var/tmp/precious", f"/var/lib/tardis/work/default/{name}/out")
    containerd.start_job(name, env)
    assert node.path("/var/tmp/precious").read_text() == "precious"
    assert "/work/out" in node.log(name, "restore.failed")[0]["message"]
