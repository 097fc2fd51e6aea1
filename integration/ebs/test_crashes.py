"""The EBS provider is killed after each step that changes anything. No volume is lost, and none doubled."""

import itertools

import pytest

from integration.ebs_scenes import park


def crashes(name, before, crash):
    """Yield a job for each step after which `crash` can be killed, and that step."""
    for count in itertools.count(1):
        before(job := f"{name}-{count}")
        step = crash(job, count)
        yield job, step
        if not step:
            return


def assert_whole(cloud, instance, job, gib=1):
    """Another try finds the job's data, on its only volume."""
    instance.do("attach", job, gib=gib)
    assert instance.file(job).read_text() == "42"
    assert ([(each["holder"], each["gib"]) for each in cloud.volumes(job)], cloud.snapshots(job)) == (
        [(instance.id, gib)],
        [],
    )
    instance.do("detach", job)
    checked = cloud.node.run("e2fsck", "-fn", cloud.image(cloud.volumes(job)[0]["id"]), check=False)
    assert checked.returncode == 0, checked.stdout


@pytest.mark.slow
def test_the_first_create(cloud, a, name):
    steps = []
    for job, step in crashes(name, str, lambda job, count: a.do("attach", job, crash_after=count)):
        steps.append(step)
        [made] = cloud.volumes(job)
        park(a, job)
        assert [each["id"] for each in cloud.volumes(job)] == [made["id"]]
    assert {"CreateVolume", "AttachVolume", "mkfs.ext4", "CreateTags", "mount"} <= set(steps)


@pytest.mark.slow
def test_a_first_create_that_is_not_retried(cloud, a, name):
    for job, step in crashes(name, str, lambda job, count: a.do("attach", job, crash_after=count)):
        a.do("detach", job)
        listed = [each["volume_id"] for each in a.do("find") if each["job"]["name"] == job]
        assert [each["id"] for each in cloud.volumes(job)] == listed
        assert bool(listed) == (step in ("CreateVolume", "os.rename"))


@pytest.mark.slow
@pytest.mark.parametrize("where", ["there", "back"])
def test_a_move_to_another_zone(cloud, a, far, name, where):
    steps = []
    for job, step in crashes(
        name, lambda job: park(a, job), lambda job, count: far.do("attach", job, crash_after=count)
    ):
        steps.append(step)
        if where == "back":
            far.do("detach", job)
        assert_whole(cloud, far if where == "there" else a, job)
    assert {"CreateSnapshot", "CreateVolume", "DeleteVolume", "AttachVolume", "DeleteSnapshot"} <= set(steps)


@pytest.mark.slow
def test_growing(cloud, a, b, name):
    steps = []
    for job, step in crashes(
        name, lambda job: park(a, job), lambda job, count: b.do("attach", job, gib=2, crash_after=count)
    ):
        steps.append(step)
        assert_whole(cloud, b, job, gib=2)
        facts = cloud.node.run("dumpe2fs", "-h", cloud.image(cloud.volumes(job)[0]["id"])).stdout
        assert f"Block count: {2 * 2**30 // 4096} " in " ".join(facts.split())
    assert {"ModifyVolume", "resize2fs"} <= set(steps)


@pytest.mark.slow
@pytest.mark.parametrize("then", ["attach here", "detach and attach there"])
def test_a_detach(cloud, a, b, name, then):
    def use(job):
        a.do("attach", job)
        a.file(job).write_text("42")

    steps = []
    for job, step in crashes(name, use, lambda job, count: a.do("detach", job, crash_after=count)):
        steps.append(step)
        if then != "attach here":
            a.do("detach", job)
        assert_whole(cloud, a if then == "attach here" else b, job)
    assert {"umount", "CreateTags", "DetachVolume"} <= set(steps)


@pytest.mark.slow
def test_the_delete_of_a_finished_jobs_volume(cloud, a, name):
    left = []
    for job, step in crashes(
        name, lambda job: a.do("attach", job), lambda job, count: a.do("detach", job, crash_after=count)
    ):
        a.do("detach", job)
        listed = [each for each in a.do("find") if each["job"]["name"] == job]
        assert [each["id"] for each in cloud.volumes(job)] == [each["volume_id"] for each in listed]
        assert {each["why"] for each in listed} <= {"it holds nothing"}
        left += [step] if listed else []
    assert left and set(left) <= {"DetachVolume", "os.remove"}
