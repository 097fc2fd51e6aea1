"""Events of two threads in the wrong order, which a real kernel gives too seldom for a test.

The kernel here is a list of events and a set of mapped pages. integration/memory/ has the real one.
"""

import pytest

from tardis.checkpoint.packs.placement import Extent
from tardis.errors import RestoreError
from tardis.lazy.space import Space
from tardis.linux import userfaultfd
from tardis.linux.userfaultfd import PAGE, Cause, FillResult, Report

X, Y, Z, W = (range(start, start + 4) for start in (100, 200, 300, 400))


def moved(source, target):
    return Report(Cause.REMAP, source, target.start)


def freed(pages):
    return Report(Cause.UNMAP, pages)


@pytest.fixture
def filled(monkeypatch):
    """Where the positions 0 to 3, which were at X, and 4 to 7, which were at Z, are put."""

    def run(events, *mapped, is_x_there=False):
        placed, pages, queue = {}, {page for each in mapped for page in each}, iter(events)

        def copy(_, page, count, source):
            if not {*range(page, page + count)} <= pages:
                return 0, FillResult.ELSEWHERE
            placed[page] = source // PAGE
            return count, FillResult.DONE

        monkeypatch.setattr(userfaultfd, "read", lambda _: next(queue, None))
        monkeypatch.setattr(userfaultfd, "copy", copy)
        monkeypatch.setattr(
            userfaultfd, "probe", lambda _, page: FillResult.DONE if page in pages else FillResult.ELSEWHERE
        )
        missing = bytearray([not is_x_there] * 4 + [1] * 4)
        space = Space(-1, [Extent(X.start, 0, 4), Extent(Z.start, 4, 4)], 0, missing)
        assert not list(space.listen()) and space.fill(0, 8, 0) and space.is_whole()
        return placed

    return run


@pytest.mark.parametrize(
    "events",
    [
        [moved(X, Y), freed(X), moved(Z, X), freed(Z)],
        [moved(X, Y), moved(Z, X), freed(Z), freed(X)],
        [moved(Z, X), moved(X, Y), freed(Z), freed(X)],
    ],
)
def test_an_area_takes_the_place_of_one_that_has_moved(filled, events):
    assert filled(events, X, Y) == {Y.start: 0, X.start: 4}


def test_an_area_takes_the_place_of_one_that_was_freed(filled):
    assert filled([moved(Z, X), freed(X), freed(Z)], X) == {X.start: 4}


def test_one_thread_moves_an_area_twice(filled):
    assert filled([moved(Z, Y), freed(Z), moved(Y, W), freed(Y)], X, W) == {X.start: 0, W.start: 4}


@pytest.mark.parametrize(
    ("events", "mapped", "is_x_there"),
    [
        ([moved(Z, X), freed(Z), moved(X, Y), freed(X)], (X, Y), False),
        ([moved(Z, X), freed(Z), moved(X, Y), freed(X)], (X, Y), True),
        ([moved(Z, X), freed(Z), freed(X)], (X,), True),
        ([freed(X), moved(X, Y), freed(X)], (Y, Z), False),
        ([], (X,), False),
    ],
)
def test_what_cannot_be_put_in_order_ends_the_job(filled, events, mapped, is_x_there):
    with pytest.raises(RestoreError, match="not certain"):
        filled(events, *mapped, is_x_there=is_x_there)
