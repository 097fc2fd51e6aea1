"""The EBS provider on its own, with real disks and a stand-in for EC2: guards and errors."""

import pytest

from integration.ebs_scenes import park, read, refused, stall
from integration.testbed.metadata import Metadata
from integration.testbed.node import wait_for

MKFS = "/usr/local/sbin/mkfs.ext4"


@pytest.mark.parametrize(
    ("used", "damage", "holds"),
    [
        (False, "mkswap {}", "holds swap"),
        (True, "dd if=/dev/zero bs=4k count=1 conv=notrunc of={}", "holds no file system"),
    ],
    ids=["another file system", "a lost superblock"],
)
def test_a_disk_that_may_hold_data_is_never_formatted_or_deleted(cloud, a, name, used, damage, holds):
    park(a, name) if used else stall(cloud, a, name, "create", "which is creating")
    image = cloud.image(cloud.volumes(name)[0]["id"])
    cloud.node.sh(damage.format(image))
    fingerprint = f"head -c 16M {image} | md5sum"
    before = cloud.node.sh(fingerprint).stdout
    assert holds in refused(a, "attach", name)
    a.do("detach", name)
    assert cloud.node.sh(fingerprint).stdout == before
    assert [each["holder"] for each in cloud.volumes(name)] == [None]


def test_a_disk_with_another_serial_is_never_touched(cloud, a, name):
    cloud.control("set", serial="{id}0")
    tries = (refused(a, "attach", name, ebs_wait=seconds) for seconds in (3, 6, 30))
    assert any("no disk of this node has its serial" in said for said in tries)
    a.do("detach", name)
    assert (
        cloud.node.run("blkid", "-p", cloud.image(cloud.volumes(name)[0]["id"]), check=False).returncode == 2
    )


@pytest.mark.parametrize(
    ("namespace", "use"),
    [((), "cd {}"), (("unshare", "--mount"), "mount --bind {} /mnt; cd /mnt")],
    ids=["a cwd", "a container's mount"],
)
def test_a_volume_that_is_in_use_is_not_detached(cloud, a, name, namespace, use):
    a.do("attach", name)
    script = f"{use.format(a.mount_point(name))}; trap 'printf 42 >data; exit' TERM; echo ready"
    user = a.node.spawn(*namespace, "sh", "-c", f"{script}; while sleep 0.1; do :; done")
    wait_for(user.output, "the volume to be in use")
    assert refused(a, "detach", name, store_timeout=0.5).startswith("ebs_busy")
    assert "DetachVolume" not in cloud.calls()

    leaving = a.begin("detach", name)
    user.stop()
    leaving()
    assert read(a, name) == "42"


def test_a_copy_of_the_mount_in_another_namespace_does_not_keep_the_volume(cloud, a, name):
    a.do("attach", name)
    bystander = a.node.spawn("unshare", "--mount", "sh", "-c", "echo ready; exec sleep 600")
    wait_for(bystander.output, "the other namespace")
    a.do("detach", name)
    assert cloud.volumes(name) == []
    bystander.stop()


def test_detach_calls_nobody_when_nothing_is_attached(cloud, a, name):
    before = a.metadata.requests()
    a.do("detach", name)
    assert (cloud.calls(), a.metadata.requests()) == ([], before)


def test_throttling_and_lost_answers_make_no_second_volume(cloud, a, far, name):
    cloud.fail("DescribeVolumes", "RequestLimitExceeded", 503, times=2)
    for action in "CreateVolume", "AttachVolume", "DetachVolume", "CreateSnapshot", "DeleteVolume":
        cloud.fail(action, "InternalError", 500, times=1, after=True)
    park(a, name)
    assert len(cloud.volumes(name)) == 1
    assert read(far, name) == "42"
    assert (len(cloud.volumes(name)), cloud.snapshots(name)) == (1, [])


@pytest.mark.parametrize("lie", ["gateway", "empty"])
def test_a_volume_that_ec2_fails_to_list_is_neither_replaced_nor_forgotten(cloud, a, name, lie):
    park(a, name)
    [before] = cloud.volumes(name)
    cloud.fail("DescribeVolumes", lie, times=3)
    a.do("attach", name)
    assert a.file(name).read_text() == "42"
    cloud.fail("DescribeVolumes", lie, times=3)
    a.do("detach", name)
    assert [(each["id"], each["holder"]) for each in cloud.volumes(name)] == [(before["id"], None)]


@pytest.mark.parametrize(
    ("fault", "reason", "words"),
    [
        (("DescribeVolumes", "UnauthorizedOperation", 403), "ebs_denied", "Allow ec2:DescribeVolumes"),
        (("CreateVolume", "VolumeLimitExceeded"), "ebs_failed", "VolumeLimitExceeded"),
        (("AttachVolume", "AttachmentLimitExceeded"), "ebs_attachment", "no slot left"),
        (("*", "page"), "ebs_failed", "is not EC2's"),
        (("*", "hang"), "ebs_unreachable", "EC2 did not answer DescribeVolumes"),
    ],
    ids=lambda value: value[1] if isinstance(value, tuple) else "",
)
def test_what_ec2_refuses_is_named(cloud, a, name, fault, reason, words):
    cloud.fail(*fault)
    said = refused(a, "attach", name, **({"ebs_wait": 1} if "hang" in fault else {}))
    assert said.startswith(reason) and words in said


@pytest.mark.slow
def test_volumes_that_cannot_be_encrypted_are_not_made_for_ever(cloud, a, name):
    cloud.hold("encryption", "create")
    assert "KMS key" in refused(a, "attach", name)
    assert cloud.calls().count("CreateVolume") == 2


@pytest.mark.slow
def test_a_failed_snapshot_is_taken_again_and_a_failed_volume_is_kept(cloud, a, far, name):
    park(a, name)
    stall(cloud, far, name, "snapshot", "the snapshot")
    cloud.control("fail_resource", id=cloud.snapshots(name)[0]["id"])
    assert "has failed" in refused(far, "attach", name)
    assert read(far, name) == "42"
    cloud.control("fail_resource", id=cloud.volumes(name)[0]["id"])
    assert "has failed" in refused(far, "attach", name)
    assert len(cloud.volumes(name)) == 1


def test_credentials_come_from_the_role_or_the_environment(cloud, a, name):
    roleless = Metadata(cloud.node, "aws", a.id).start().url
    said = refused(a, "attach", name, metadata_url=roleless)
    assert said.startswith("ebs_credentials: this node has no AWS credentials")
    keys = {"AWS_ACCESS_KEY_ID": "expired", "AWS_SECRET_ACCESS_KEY": "hunter2"}
    assert "rejected this node's credentials" in refused(a, "attach", name, env=keys)
    assert "could not be found" in refused(a, "attach", name, env={"AWS_PROFILE": "gone"})
    park(a, name, metadata_url=roleless, env=keys | {"AWS_ACCESS_KEY_ID": a.id})
    assert "hunter2" not in a.node.log_text()


def test_a_machine_that_is_not_on_ec2_is_told_so(cloud, a, name):
    google = Metadata(cloud.node, "google").start()
    assert refused(a, "attach", name, metadata_url=google.url).startswith("ebs_not_ec2")
    assert len(google.requests()) == 3
    google.stop()
    said = refused(a, "attach", name, metadata_url=google.url)
    assert "this machine does not seem to be one" in said and "Connection refused" in said
    assert cloud.calls() == []


def test_a_retry_waits_for_the_mkfs_that_an_earlier_try_started(a, name, request):
    script = f'echo >>/tmp/{name}; until [ -e /tmp/{name}.go ]; do sleep 0.1; done; exec /sbin/mkfs.ext4 "$@"'
    a.node.write(MKFS, f"#!/bin/sh\n{script}\n", mode=0o755)
    request.addfinalizer(a.node.path(MKFS).unlink)
    stall(a.cloud, a, name, "", "mkfs.ext4 on")
    stall(a.cloud, a, name, "", "a program that an earlier try started")
    a.node.write(f"/tmp/{name}.go", "")
    park(a, name)
    assert a.node.path(f"/tmp/{name}").read_text() == "\n"


def test_a_disk_on_which_mkfs_was_cut_short_is_formatted_again(cloud, a, name):
    strace = "strace -o /dev/null -e inject=fsync:signal=KILL:when=2"
    a.node.write(MKFS, f'#!/bin/sh\nrm "$0"; exec {strace} /sbin/mkfs.ext4 "$@"\n', mode=0o755)
    assert "mkfs.ext4 failed" in refused(a, "attach", name)
    park(a, name)
    cloud.node.run("e2fsck", "-fn", cloud.image(cloud.volumes(name)[0]["id"]))
