"""Events of two threads in the wrong order, which a real kernel gives too seldom for a test.

The kernel here is a list of events and a set of mapped pages. integration/memory/ has the real one.
"""

import pytest

from tardis.checkpoint.packs.placement import Extent
from tardis.errors import RestoreError
from tardis.lazy import calls
from tardis.lazy.calls import Freeing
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

    def run(events, *mapped, is_x_there=False, beside=()):
        """`beside` has the other threads' calls that wait while Z is moved."""
        monkeypatch.setattr(calls, "beside_move", lambda source, _: {1: [*beside] if source == Z else []})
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
        space = Space(-1, [Extent(X.start, 0, 4), Extent(Z.start, 4, 4)], 0, missing, 0)
        assert not list(space.listen()) and space.fill(0, 8, 0) and space.is_whole()
        return placed

    return run


@pytest.mark.parametrize(
    ("events", "beside"),
    [
        ([moved(X, Y), freed(X), moved(Z, X), freed(Z)], []),
        ([moved(X, Y), moved(Z, X), freed(Z), freed(X)], [Freeing(X, True)]),
        ([moved(Z, X), moved(X, Y), freed(Z), freed(X)], [Freeing(X, True)]),
        ([moved(Z, X), freed(Z), moved(X, Y), freed(X)], [Freeing(X, True)]),
    ],
)
def test_an_area_takes_the_place_of_one_that_has_moved(filled, events, beside):
    assert filled(events, X, Y, beside=beside) == {Y.start: 0, X.start: 4}


@pytest.mark.parametrize("is_x_there", [False, True])
def test_an_area_takes_the_place_of_one_that_was_freed(filled, is_x_there):
    assert filled([moved(Z, X), freed(Z), freed(X)], X, is_x_there=is_x_there, beside=[Freeing(X)]) == {
        X.start: 4
    }


def test_it_is_moved_on_before_the_other_thread_has_done(filled):
    events = [moved(Z, X), freed(Z), moved(X, Y), moved(X, W), freed(X), freed(X)]
    assert filled(events, Y, W, beside=[Freeing(X, True)]) == {Y.start: 0, W.start: 4}


def test_one_thread_moves_an_area_twice(filled):
    assert filled([moved(Z, Y), freed(Z), moved(Y, W), freed(Y)], X, W) == {X.start: 0, W.start: 4}


@pytest.mark.parametrize(
    ("events", "mapped", "beside"),
    [
        ([moved(Z, X), freed(Z), moved(X, Y), freed(X)], (X, Y), []),
        ([moved(Z, X), freed(Z), freed(X[:2])], (X,), [Freeing(X, True)]),
        ([moved(Z, Y)], (X, Y), [Freeing(Z[2:])]),
        ([freed(X), moved(X, Y), freed(X)], (Y, Z), []),
        ([], (X,), []),
    ],
)
def test_what_cannot_be_put_in_order_ends_the_job(filled, events, mapped, beside):
    with pytest.raises(RestoreError, match="not certain"):
        filled(events, *mapped, beside=beside)
