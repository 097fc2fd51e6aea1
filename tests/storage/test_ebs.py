"""What managed EBS decides without asking anyone."""

import ast
import itertools
import socket
import sys
from pathlib import Path

import pytest

from integration.testbed import ec2_policy
from tardis import units
from tardis.bundle.job import Job
from tardis.bundle.options import Options
from tardis.errors import StorageError
from tardis.settings import Settings
from tardis.storage import ebs
from tardis.storage.ebs import content, holdings, orphans
from tardis.storage.ebs.holdings import Holding, VolumeOwner

JOB, POD = Job("default", "job"), Job("k8s.io", "ns_pod_main")
OPTIONS = Options(enable_managed_ebs=True, managed_ebs_size_gb=20)
HOME = "checkpoint/default/.jobs/job"


@pytest.fixture(autouse=True)
def _no_network(monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("it opened a socket"))


@pytest.fixture
def node(tmp_path):
    return lambda **keys: Settings(state_dir=tmp_path / "state", **keys)


def test_locate_names_the_paths_and_changes_nothing(node, tmp_path):
    volume = ebs.locate(Job("default", "../x"), OPTIONS, node())
    point = tmp_path / "ebs/default/%2E.%2Fx"
    assert (volume.store.directory, volume.work) == (point / "checkpoint", point / "work/default/%2E.%2Fx")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("setting", "job", "allowed"),
    [(None, JOB, True), (None, POD, False), (True, POD, True), (False, JOB, False), (False, POD, False)],
)
def test_who_may_have_a_volume(node, setting, job, allowed):
    if allowed:
        assert ebs.locate(job, OPTIONS, node(managed_ebs=setting)).kind == "ebs"
    else:
        with pytest.raises(StorageError, match="managed_ebs = true"):
            ebs.locate(job, OPTIONS, node(managed_ebs=setting))


def test_the_size_is_required_and_capped(node):
    with pytest.raises(StorageError, match="TARDIS_MANAGED_EBS_SIZE_GB is not"):
        ebs.locate(JOB, Options(enable_managed_ebs=True), node())
    with pytest.raises(StorageError, match=r"asks for 20 GiB, and this node allows 19\.0 GiB"):
        ebs.locate(JOB, OPTIONS, node(ebs_max_size=19 * units.GIB))
    assert ebs.locate(JOB, OPTIONS, node(ebs_max_size=20 * units.GIB)).job == JOB


def test_without_boto3_the_error_names_the_extra(node, monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)
    with pytest.raises(StorageError, match=r"needs boto3.*tardis-runc\[ebs\]"):
        ebs.attach(ebs.locate(JOB, OPTIONS, node()), OPTIONS, node(), 1)


@pytest.mark.parametrize("setting", [None, False])
def test_a_node_that_never_used_ebs_asks_nobody(node, setting):
    assert orphans.find(node(managed_ebs=setting)) == []
    assert ebs.maybe_attached(node(managed_ebs=setting)) == []


def test_the_policy_allows_the_calls_in_the_source_and_no_others():
    calls = {
        f"ec2:{call.args[0].value}"
        for file in Path(ebs.__file__).parent.glob("*.py")
        for call in ast.walk(ast.parse(file.read_text()))
        if isinstance(call, ast.Call)
        and getattr(call.func, "attr", "") in ("call", "attempt", "once", "describe")
        and isinstance(call.args[0], ast.Constant)
    }
    assert calls == {action for _, action in ec2_policy.grants(ec2_policy.documented())}


def test_the_key_of_a_job_never_changes():
    assert VolumeOwner("default", JOB).key == "7ca7952ea94b563fb8f2d505c1b6dd722c9f9b89"


def test_the_longest_name_fits_the_tags_and_comes_back():
    job = Job("n" * 255, "é" * 42)
    tags = VolumeOwner("c" * 100, job).tags()
    assert max(map(len, tags.values())) <= 256
    assert Holding("vol-1", "available", 1, 0, tags).job == job


def made(id, use, source=None):
    """Resources are as old as the digit in their id."""
    tags = (
        VolumeOwner("default", JOB).tags()
        | (holdings.descent(*source) if source else {})
        | {holdings.USE: use}
    )
    return Holding(id, "available", 1, int(id[-1]), tags)


FIRST = "vol-1", "a"
SNAPSHOT, COPY = made("snap-2", "a", FIRST), made("vol-3", "a", FIRST)


@pytest.mark.parametrize(
    ("found", "volume", "snapshot", "copy"),
    [
        pytest.param([], None, None, None, id="a new job"),
        pytest.param([made(*FIRST), SNAPSHOT, COPY], "vol-1", "snap-2", "vol-3", id="a move under way"),
        pytest.param([made("vol-1", "b"), SNAPSHOT, COPY], "vol-1", None, None, id="a move overtaken"),
        pytest.param([SNAPSHOT, COPY], "vol-3", None, None, id="a move committed"),
        pytest.param([SNAPSHOT], None, "snap-2", None, id="a copy that does not show yet"),
        pytest.param(
            [made(*FIRST), made("vol-3", "b", FIRST)], "vol-3", None, None, id="a source that lingers"
        ),
        pytest.param([made("vol-1", "never"), made("vol-2", "never")], "vol-1", None, None, id="a race"),
        pytest.param([made("vol-1", "never"), made("vol-2", "a")], "vol-2", None, None, id="a race decided"),
    ],
)
def test_every_node_picks_the_same_volume(found, volume, snapshot, copy):
    for order in itertools.permutations(found):
        held = holdings.arrange(JOB, list(order))
        assert [each and each.id for each in (held.volume, held.snapshot, held.copy)] == [
            volume,
            snapshot,
            copy,
        ]
        assert held.volume not in held.others


def test_two_volumes_with_data_are_left_to_the_operator():
    with pytest.raises(StorageError, match="vol-1, vol-2"):
        holdings.arrange(JOB, [made("vol-2", "b"), made("vol-1", "a")])


def test_a_newer_format_is_refused():
    with pytest.raises(StorageError, match="has format '2'"):
        holdings.arrange(JOB, [Holding("vol-1", "available", 1, 0, {holdings.FORMAT: "2"})])


@pytest.mark.parametrize(
    ("path", "holds"),
    [
        ("work/.tardis-work", "nothing"),
        ("work/default/.trash-1/file", "nothing"),
        ("checkpoint/default/.jobs/.trash-1/file", "nothing"),
        (f"{HOME}/claim-1/beat", "nothing"),
        (f"{HOME}/gen-1/manifest.json", "checkpoint"),
        (f"{HOME}/saved-1", "results"),
        ("checkpoint/default/job/inventory.img", "results"),
        ("work/default/job/result", "results"),
        ("work/default/job/.trash-1", "results"),
        ("work/default/job/.tardis-work", "results"),
        ("work/default/job/claim-1", "results"),
        ("work/default/job/empty/", "results"),
        ("lost+found/#12", "results"),
        ("notes", "results"),
    ],
)
def test_only_what_tardis_threw_away_counts_as_nothing(node, path, holds):
    volume = ebs.locate(JOB, OPTIONS, node())
    point = volume.store.directory.parent
    for directory in "lost+found", HOME, "work/default/job", path.rpartition("/")[0]:
        (point / directory).mkdir(parents=True, exist_ok=True)
    (point / path).touch()
    assert content.of(volume) == holds
