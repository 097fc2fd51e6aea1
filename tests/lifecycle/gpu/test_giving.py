import pytest

from tardis.errors import RestoreError
from tardis.gpu.inventory import Gpu
from tardis.lifecycle.gpu.giving import pair
from tardis.lifecycle.gpu.notes import Card


def paired(old, new):
    """A GPU is written as its model's letter and a number."""
    cards = tuple(Card(each, each[0], 0) for each in old.split())
    gpus = tuple(Gpu(each, each[0], n, False, 0, {}, frozenset()) for n, each in enumerate(new.split()))
    return " ".join(pair(cards, gpus))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [("a1 a2", "a3 a4", "a3 a4"), ("a1 a2", "a2 a3", "a3 a2"), ("a1 b1", "b2 a2", "a2 b2")],
)
def test_a_gpu_keeps_its_place_or_takes_one_of_its_model(old, new, expected):
    assert paired(old, new) == expected


@pytest.mark.parametrize(
    ("new", "reason"), [("b1", "gpu_unavailable"), ("a1 a2", "mismatch"), ("", "mismatch")]
)
def test_another_model_is_the_nodes_fault_and_another_number_the_owners(new, reason):
    with pytest.raises(RestoreError) as raised:
        paired("a1", new)
    assert raised.value.reason == reason
