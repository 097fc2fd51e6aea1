"""What the commands do to the checkpoints of a group."""

import pytest

from tardis.bundle.job import Job
from tardis.checkpoint.manifest import GroupMember
from tardis.store.model import MAX_CRASHES, ClaimPhase, History
from tardis.store.posix import history
from tests.cli_rig import Rig

MEMBERS = tuple(GroupMember(Job("default", name), "", name, "", (), ()) for name in "ab")
EARLIER, LATER = "e" * 16, "f" * 16


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return Rig(tmp_path, monkeypatch)


def save(rig, name, id, **options):
    return rig.save(name, id=id, group="g", members=MEMBERS, **options)


def test_recover_only_resets_the_counts_of_a_group_that_they_hold_back(rig):
    for name in "ab":
        save(rig, name, EARLIER, aside=True)
        save(rig, name, LATER)
        history.write(claim := rig.hold(name), History(LATER, MAX_CRASHES))
        claim.announce(ClaimPhase.RELEASED)
    rig.run("recover", "a")
    for name in "ab":
        assert rig.json("inspect", name)["checkpoint"]["name"] == "gen-2"
        assert history.read(rig.store(name)).crashes == 0


@pytest.mark.parametrize("is_held", [True, False])
def test_gc_by_size_spares_the_groups_checkpoint_in_a_member_that_has_a_later_one(rig, is_held):
    """That member had stored its part of a round when its node died."""
    part = save(rig, "a", EARLIER, aside=True)
    save(rig, "a", LATER)
    save(rig, "b", EARLIER)
    if is_held:
        rig.hold("b")
    rig.run("gc", "--max-size=1b")
    assert part.exists()
