"""The EBS provider on its own, with real disks and a stand-in for EC2: moves, races and orphans."""

import os

import pytest

from integration.ebs_scenes import orphans, park, read, refused, stall
from integration.testbed import ec2_policy
from integration.testbed.ec2 import Refused
from integration.testbed.node import wait_for


def test_the_documented_policy_is_enough_and_every_part_of_it_is_used(cloud, a, far, name):
    park(a, name)
    far.do("attach", name)
    assert far.id in refused(a, "attach", name, claim_wait=0.1)
    far.do("attach", name, gib=2)
    far.do("detach", name)
    assert set(map(tuple, cloud.inventory()["granted"])) == ec2_policy.grants(ec2_policy.documented())


def test_within_a_zone_the_same_volume_moves_and_never_shrinks(cloud, a, b, name):
    park(a, name, gib=2)
    [before] = cloud.volumes(name)
    assert read(b, name, gib=1) == "42"
    assert [(each["id"], each["gib"]) for each in cloud.volumes(name)] == [(before["id"], 2)]
    assert "CreateSnapshot" not in cloud.calls()


def test_one_instance_has_several_jobs_whose_names_are_not_patterns(a, name):
    names = [f"{name}-x", f"{name}-*", f"../{name} é"]
    for result in [a.begin("attach", each) for each in names]:
        result()
    mounts = a.node.run("findmnt", "--raw", "--noheadings", "--types=ext4", "--output=SOURCE,TARGET").stdout
    ours = [line.split() for line in mounts.splitlines() if name in line]
    assert len({source for source, _ in ours}) == 3
    assert {os.path.dirname(target) for _, target in ours} == {"/var/lib/tardis/ebs/default"}
    for result in [a.begin("detach", each) for each in names]:
        result()


def test_clusters_keep_apart_jobs_of_one_name(cloud, a, b, name):
    park(a, name)
    cloud.control("set", cluster="other")
    b.do("attach", name, ebs_cluster="other")
    assert not b.file(name).exists()
    assert b.do("find", ebs_cluster="other") == []
    b.do("detach", name, ebs_cluster="renamed meanwhile")
    assert [each["tags"]["tardis:cluster"] for each in cloud.volumes(name)] == ["default"]


def test_a_retry_carries_on_at_each_step_that_outlasts_a_create(cloud, a, far, name):
    stall(cloud, a, name, "create", "which is creating")
    stall(cloud, a, name, "attach", "which is attaching")
    park(a, name)
    stall(cloud, far, name, "snapshot", "the snapshot snap-")
    stall(cloud, far, name, "create", "which is creating")
    assert read(far, name) == "42"
    assert (len(cloud.volumes(name)), cloud.snapshots(name)) == (1, [])
    assert cloud.calls().count("CreateSnapshot") == 1


@pytest.mark.parametrize(("kind", "awaited"), [("snapshot", "the snapshot"), ("create", "which is creating")])
def test_a_move_that_was_overtaken_does_not_bring_old_data_back(cloud, a, far, name, kind, awaited):
    park(a, name, "old")
    stall(cloud, far, name, kind, awaited)
    for action in "DeleteSnapshot", "DeleteVolume":
        cloud.fail(action, "UnauthorizedOperation", 403)
    park(a, name, "new")
    assert cloud.snapshots(name)
    cloud.reset()
    assert read(far, name) == "new"
    assert (len(cloud.volumes(name)), cloud.snapshots(name)) == (1, [])


def test_a_move_survives_the_loss_of_its_source(cloud, a, far, name):
    park(a, name)
    stall(cloud, far, name, "snapshot", "the snapshot")
    found = {each["volume_id"][:3]: each for each in orphans(a, name)}
    assert "move to another zone" in found["sna"]["why"]
    a.do("remove", orphan=found["vol"])
    assert read(far, name) == "42"


@pytest.mark.parametrize("rival", ["b", "far"])
def test_of_two_first_creates_one_wins_though_neither_sees_the_others_volume(cloud, a, rival, name, request):
    instances = a, request.getfixturevalue(rival)
    cloud.hold("listing")
    results = [each.begin("attach", name, claim_wait=1) for each in instances]
    wait_for(lambda: all("CreateVolume" in cloud.calls(each) for each in instances), "both to ask")
    if rival == "far":
        wait_for(lambda: len(cloud.volumes(name)) == 2, "a volume in each zone")
    cloud.hold()
    losses = []
    for result in results:
        try:
            result()
        except Refused as error:
            losses.append(error.reason)
    assert losses == ["ebs_in_use"]
    [winner] = [each for each in instances if each.is_mounted(name)]
    winner.file(name).touch()
    winner.do("detach", name)
    assert (len(cloud.volumes(name)), cloud.snapshots(name)) == (1, [])


def test_a_volume_that_is_detaching_is_waited_for(cloud, a, b, name):
    a.do("attach", name)
    a.file(name).write_text("42")
    cloud.hold("detach")
    leaving = a.begin("detach", name)
    wait_for(lambda: "DetachVolume" in cloud.calls(), "the detach")
    arriving = b.begin("attach", name, claim_wait=0.01)
    wait_for(lambda: cloud.calls(b).count("DescribeInstances") > 2, "b to wait")
    cloud.hold()
    leaving(), arriving()
    assert b.file(name).read_text() == "42"
    b.do("detach", name)


@pytest.mark.slow
def test_a_stopped_instance_gives_its_volume_up_unless_it_may_be_hibernating(cloud, a, name):
    for hibernation in True, False:
        sleeper = cloud.launch("sleeper", hibernation=hibernation)
        sleeper.do("attach", f"{name}-{hibernation}")
        sleeper.file(f"{name}-{hibernation}").write_text("42")
        sleeper.node.run("sync", "--file-system", sleeper.mount_point(f"{name}-{hibernation}"))
        sleeper.die("stopped")
    assert "may be hibernating" in refused(a, "attach", f"{name}-True", claim_wait=0.1)
    assert read(a, f"{name}-False") == "42"


def test_a_volume_grows_in_place_and_one_that_cannot_is_still_used(cloud, a, name):
    park(a, name)
    cloud.fail("ModifyVolume", "VolumeModificationRateExceeded", times=1)
    for gib in 1, 3:
        a.do("attach", name, gib=3)
        size = os.statvfs(a.file(name))
        assert (round(size.f_blocks * size.f_frsize / 2**30), a.file(name).read_text()) == (gib, "42")
        a.do("detach", name)
    [failed] = a.node.log(name, "ebs.grow_failed")
    assert "VolumeModificationRateExceeded" in failed["message"]


def test_an_earlier_change_that_goes_on_costs_only_the_growth(cloud, a, name):
    park(a, name)
    cloud.fail("ModifyVolume", "IncorrectModificationState")
    a.do("attach", name, gib=3)
    assert a.file(name).read_text() == "42"
    assert "can take hours" in a.node.log(name, "ebs.grow_failed")[0]["message"]
    a.do("detach", name)


@pytest.mark.parametrize("next_try", ["there", "elsewhere"])
def test_a_volume_that_stays_attaching_blocks_its_job_nowhere(cloud, a, b, name, next_try):
    park(a, name)
    stall(cloud, a, name, "attach", "which is attaching", release=False)
    [volume] = cloud.volumes(name)
    cloud.control("backdate_attachment", id=volume["id"])
    if next_try == "there":
        assert refused(a, "attach", name).startswith("ebs_attachment")
    moving = b.begin("attach", name)
    wait_for(lambda: cloud.volumes(name)[0]["holder"] == b.id, "the volume to be freed")
    cloud.hold()
    moving()
    assert b.file(name).read_text() == "42"
    b.do("detach", name)


def test_an_instance_with_no_slot_left_says_so(cloud, a, b, name):
    park(a, name)
    cloud.fail("AttachVolume", "AttachmentLimitExceeded", times=1)
    assert refused(a, "attach", name).startswith("ebs_attachment")
    assert read(b, name) == "42"


def test_a_finished_job_can_run_again_at_once(cloud, a, name):
    ids = set()
    for _ in range(2):
        a.do("attach", name)
        ids |= {each["id"] for each in cloud.volumes(name)}
        a.do("detach", name)
    assert (len(ids), cloud.volumes(name)) == (2, [])


def test_orphans_are_listed_and_removed_unless_the_job_came_back(cloud, a, name):
    a.do("attach", name)
    a.file(name).touch()
    assert orphans(a, name) == []
    a.do("detach", name)
    [orphan] = orphans(a, name)
    assert (orphan["volume_id"], orphan["size"]) == (cloud.volumes(name)[0]["id"], 2**30)

    a.do("attach", name)
    assert "used again" in refused(a, "remove", "", orphan=orphan)
    a.do("detach", name)
    assert "used again" in refused(a, "remove", "", orphan=orphan | {"idle_since": orphan["idle_since"] - 1})
    [orphan] = orphans(a, name)
    for _ in range(2):
        a.do("remove", orphan=orphan)
        assert cloud.volumes(name) == []


@pytest.mark.slow
def test_a_dead_instances_volume_is_idle_from_when_it_is_first_seen(cloud, a, name):
    park(a, name)
    [volume] = cloud.volumes(name)
    cloud.control(
        "tag", id=volume["id"], tags={"tardis:idle": f"{volume['tags']['tardis:use']} 1000 results"}
    )
    assert [each["idle_since"] for each in orphans(a, name)] == [1000]
    doomed = cloud.launch("doomed")
    doomed.do("attach", name)
    doomed.die()
    [orphan] = orphans(a, name)
    assert orphan["idle_since"] > 1000 and "its instance died" in orphan["why"]
    assert orphans(a, name) == [orphan]
