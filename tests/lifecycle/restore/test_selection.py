"""Which checkpoint a create selects, and what becomes of one that cannot be used."""

from functools import partial

import pytest

from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.files.plan import LayerMode
from tardis.errors import ClaimError, RefusedError, RestoreError
from tardis.linux.process import Process
from tardis.node.record import Phase
from tardis.store.model import MAX_CRASHES, History
from tests import stored


@pytest.fixture(params=[1, 2], ids="format {}".format)
def scene(request, scene):
    return partial(scene, format=request.param)


@pytest.mark.parametrize("compress", [False, True])
def test_the_current_checkpoint_is_used_in_place_or_decoded(scene, compress):
    it = scene()
    assert it.select() is None
    it.save(compress)
    images = it.fetch(found := it.select())
    assert (found.manifest.id, found.manifest.format) == ("ab", it.format)
    assert (images == it.lease.store.location.directory) == (it.format == 1 and not compress)
    assert (images / "pages-1.img").read_bytes() == stored.IMAGES["pages-1.img"]


def test_selecting_reads_no_memory(scene):
    (it := scene()).save().write_text("x")
    selected = it.select()
    with pytest.raises(RestoreError) as raised:
        it.fetch(selected)
    assert raised.value.reason == "damaged"


# For each: how it comes about, its reason, and whether the checkpoint is protected as a good one.
UNUSABLE = {
    "damage": (lambda it: it.save().write_text("x"), "damaged", False),
    "another command": (lambda it: it.save(facts={"command": ("other",)}), "mismatch", False),
    "another CPU": (lambda it: it.save(facts={"cpu_features": ("avx4096",)}), "mismatch", True),
    "crashes": (
        lambda it: (it.save(), it.lease.write_history(History("ab", MAX_CRASHES))),
        "crash_loop",
        True,
    ),
}


@pytest.mark.parametrize("case", UNUSABLE)
def test_an_unusable_checkpoint_is_set_aside_with_its_reason(scene, case):
    arrange, reason, is_good = UNUSABLE[case]
    arrange(it := scene())
    assert it.restore() is None
    head = it.lease.store.head()
    assert (head.current, head.history, it.state.latest(it.record).phase) == (None, History(), Phase.CREATING)
    assert [(each.note.reason, each.note.left_behind) for each in head.aside] == [(reason, is_good)]


@pytest.mark.parametrize("case", UNUSABLE)
def test_it_stays_current_if_the_restore_is_required(scene, case):
    arrange, reason, _ = UNUSABLE[case]
    arrange(it := scene(restore="required"))
    with pytest.raises(RefusedError) as raised:
        it.restore()
    assert raised.value.reason == reason and it.lease.store.head().current


def test_no_fresh_start_follows_once_the_claim_is_lost(scene):
    (it := scene(restore="never")).save()
    it.lease.store.acquire(stored.holder("b"), lambda _: False, 0, 0)
    with pytest.raises(ClaimError):
        it.restore()
    assert it.lease.store.head().current


@pytest.mark.parametrize(
    ("mark", "interval", "mode"),
    [
        (None, None, LayerMode.MERGE),
        (Mark(MarkState.SAVED, "ab", Process.current().boot), None, LayerMode.SKIP),
        (Mark(MarkState.SAVED, "ab", "an earlier boot"), None, LayerMode.EXACT),
        (Mark(MarkState.RAN, "cd"), None, LayerMode.EXACT),
        (Mark(MarkState.RAN, "ab"), 60, LayerMode.EXACT),
        (Mark(MarkState.RAN, "ab"), None, None),
    ],
)
def test_what_becomes_of_a_layer_that_was_used_before(scene, mark, interval, mode):
    (it := scene(checkpoint_interval=interval)).save()
    if mode:
        assert it.select(mark).layer == mode
    else:
        with pytest.raises(RestoreError, match="still has those newer files"):
            it.select(mark)
