"""One process's missing pages, and where they belong as it forks, moves and frees its memory."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Iterator
from typing import NamedTuple

from tardis.checkpoint.packs.placement import Extent, overlapping
from tardis.errors import RestoreError
from tardis.lazy import calls
from tardis.lazy.calls import Freeing
from tardis.linux import process, userfaultfd
from tardis.linux.userfaultfd import PAGE, Cause, FillResult, Report

# A process that touches new memory gets this many pages of zeros at once.
_ZEROS = 64
_EVENTS_IN_A_ROW = 256


def doubt(what: str) -> RestoreError:
    return RestoreError(f"it is not certain where its missing pages belong: {what}", reason="fetch_failed")


class _Move(NamedTuple):
    """Pages on their way to addresses that earlier calls have freed, which have yet to be reported."""

    target: range
    extents: list[Extent]
    awaited: list[Freeing]


class Space:
    """The kernel refuses to fill a page while any event is unread, so all that is filled is up to date.

    But it may report the events of two threads in the wrong order. That matters if one of them moves
    pages to addresses that the other has just freed, so such a move waits for the other's event.
    """

    def __init__(self, fd: int, extents: list[Extent], first: int, missing: bytearray, init: int) -> None:
        """`missing` has a 1 for each page that is to be filled in, from the position `first` on."""
        self.fd, self.left = fd, missing.count(1)
        # The pages that threads wait for, and that nobody has seen to yet.
        self.faults: set[int] = set()
        self._extents, self._first, self._missing = extents, first, missing
        # The process is that one or a descendant. Nothing tells which, until it moves an area.
        self._init, self._pid = init, 0
        self._waiting: set[int] = set()
        self._moves: list[_Move] = []
        # The UNMAPs that will end moves whose addresses others have taken since.
        self._echoes: list[range] = []
        # Where missing pages have been freed, since no event was last under way.
        self._emptied: list[range] = []
        self._is_fork, self._is_settled = False, True

    def listen(self) -> Iterator[Space]:
        """Take in what the kernel reports, and yield the children that the process has forked."""
        for _ in range(_EVENTS_IN_A_ROW):
            if not (event := userfaultfd.read(self.fd)):
                return
            if event.change == Cause.FAULT:
                self.faults.add(event.pages.start)
            elif event.change == Cause.FORK:
                yield self._forked(event.target)
            else:
                self._follow(event)

    def positions_waited_for(self) -> Iterator[int]:
        """Of the missing pages among `faults`. The others are filled with zeros."""
        for page in list(self.faults) if self._settle() else ():
            ahead = next(self._missing_within(range(page, page + _ZEROS)), None)
            if ahead and ahead.page == page:
                self._waiting.add(page)
                yield ahead.position
            elif not self._zero(page, ahead.page - page if ahead else _ZEROS):
                continue
            self.faults.remove(page)

    def misses(self, position: int, count: int) -> bool:
        return self._missing.find(1, max(at := position - self._first, 0), max(at + count, 0)) >= 0

    def fill(self, position: int, count: int, source: int) -> bool:
        """Put in those of the pages at the address `source` that are missing. False if that has to wait."""
        if not self.misses(position, count):
            return True
        if not self._settle():
            return False
        extents = self._by_position
        for at in range(max(bisect.bisect(extents, (position + 1,)) - 1, 0), len(extents)):
            first, page, pages = extents[at]
            if first >= position + count:
                break
            wanted = range(page + position - first, page + position - first + count)
            for row in list(self._missing_in(Extent(page, first, pages).within(wanted))):
                if not self._copy(row, source + (row.position - position) * PAGE):
                    return False
        return True

    def is_whole(self) -> bool:
        """No page is missing, and no event that is still to come could show otherwise."""
        return not self.left and self._settle()

    def look_for_exit(self) -> None:
        if userfaultfd.probe(self.fd, 1 << 20) == FillResult.GONE:
            self._end()

    @functools.cached_property
    def _by_position(self) -> list[tuple[int, int, int]]:
        return sorted((position, page, pages) for page, position, pages in self._extents)

    def _forked(self, fd: int) -> Space:
        child = Space(fd, list(self._extents), self._first, self._missing[:], self._init)
        child._is_fork = True
        for move in self._moves:
            child._drop(move.target)
            child._arrive(move)
        return child

    def _follow(self, event: Report) -> None:
        pages, self._is_settled = event.pages, False
        while self._waiting:
            userfaultfd.wake(self.fd, self._waiting.pop())
        if event.change == Cause.UNMAP and pages in self._echoes:
            self._echoes.remove(pages)
            return
        is_awaited = self._was_awaited(event)
        if event.change == Cause.REMAP:
            if not is_awaited and any(pages.start in each for each in self._emptied):
                raise doubt("an area was moved that had been freed")
            self._depart(pages, range(event.target, event.target + len(pages)))
        else:
            if event.change == Cause.UNMAP and any(self._missing_within(pages)):
                self._emptied.append(pages)
            self._drop(pages)
        for move in [each for each in self._moves if not each.awaited]:
            self._moves.remove(move)
            self._arrive(move)

    def _was_awaited(self, event: Report) -> bool:
        heard = set[Freeing]()
        for move in (each for each in self._moves if _meet(each.target, event.pages)):
            found = [each for each in move.awaited if each.pages.stop == event.pages.stop]
            if not found or event.change == Cause.REMOVE:
                raise doubt("an area was changed before it had arrived")
            move.awaited.remove(found[0])
            heard.add(found[0])
        self._echoes += [event.pages for each in heard if each.has_echo and event.change == Cause.REMAP]
        return bool(heard)

    def _depart(self, source: range, target: range) -> None:
        is_at_stake = any(self._missing_within(source)) or any(self._missing_within(target))
        others = self._calls_beside(source) if is_at_stake else []
        awaited = [each for move in self._moves for each in move.awaited]
        if any(_meet(each.pages, source) and each not in awaited for each in others):
            raise doubt("two threads have changed one area")
        moved = [each._replace(page=each.page + target.start - source.start) for each in self._take(source)]
        self._moves.append(_Move(target, moved, [each for each in others if _meet(each.pages, target)]))

    def _calls_beside(self, source: range) -> list[Freeing]:
        """Of the threads other than the one that moves `source`, which waits for its UNMAP to be read."""
        found = calls.beside_move(source, [self._pid] if self._pid else process.tree(self._init))
        if len(found) > 1 and any(found.values()):
            raise doubt("several processes have moved the same area")
        if len(found) != 1:
            return []
        [(self._pid, others)] = found.items()
        for echo in self._echoes:
            if same := [each for each in others if each.pages.start == echo.start]:
                others.remove(same[0])
        return others

    def _arrive(self, move: _Move) -> None:
        if any(self._missing_within(move.target)):
            raise doubt("an area was moved to the place of another")
        self._take(move.target)
        at = overlapping(self._extents, move.target).start
        self._extents[at:at] = move.extents
        self._emptied = [each for each in self._emptied if not _meet(each, move.target)]

    def _settle(self) -> bool:
        """Whether no event is under way."""
        if not self._is_settled:
            if (found := userfaultfd.probe(self.fd, 1 << 20)) == FillResult.GONE:
                self._end()
            if found in (FillResult.LATER, FillResult.GONE):
                return False
            while self._moves:
                self._arrive(self._moves.pop(0))
            self._echoes, self._emptied, self._is_settled = [], [], True
        return True

    def _copy(self, row: Extent, source: int) -> bool:
        done, answer = userfaultfd.copy(self.fd, row.page, row.pages, source)
        self._forget(row._replace(pages=done))
        if answer == FillResult.GONE:
            self._end()
        elif answer == FillResult.PRESENT:
            raise doubt("a page that was missing is there")
        elif answer == FillResult.ELSEWHERE and row.pages > 1:
            half = row.pages // 2
            rest = Extent(row.page + half, row.position + half, row.pages - half)
            return self._copy(row._replace(pages=half), source) and self._copy(rest, source + half * PAGE)
        # The kernel may have looked for the area just as it was moved, and then knows better now.
        elif answer == FillResult.ELSEWHERE == userfaultfd.probe(self.fd, row.page):
            if not self._is_fork:
                raise doubt("an area has gone without a word")
            # The parent had asked for that with MADV_DONTFORK.
            self._forget(row)
            return True
        return answer == FillResult.DONE

    def _zero(self, page: int, count: int) -> bool:
        done, answer = userfaultfd.zero(self.fd, page, count)
        if answer == FillResult.ELSEWHERE and count > 1:
            return self._zero(page, count // 4 or 1)
        if not done and answer != FillResult.LATER:
            userfaultfd.wake(self.fd, page)
        return bool(done) or answer != FillResult.LATER

    def _take(self, pages: range) -> list[Extent]:
        """Remove and return what lies there."""
        vars(self).pop("_by_position", None)
        places = overlapping(self._extents, pages)
        found = self._extents[places.start : places.stop]
        edges = [each.within(range(pages.start)) for each in found[:1]]
        edges += [each.within(range(pages.stop, 1 << 62)) for each in found[-1:]]
        self._extents[places.start : places.stop] = [each for each in edges if each.pages > 0]
        return [each.within(pages) for each in found]

    def _drop(self, pages: range) -> None:
        for row in list(self._missing_within(pages)):
            self._forget(row)

    def _forget(self, row: Extent) -> None:
        self._missing[(at := row.position - self._first) : at + row.pages] = bytes(row.pages)
        self.left -= row.pages

    def _end(self) -> None:
        self.left, self._missing, self._is_settled = 0, bytearray(), True
        self.faults.clear()

    def _missing_within(self, pages: range) -> Iterator[Extent]:
        for at in overlapping(self._extents, pages):
            yield from self._missing_in(self._extents[at].within(pages))

    def _missing_in(self, extent: Extent) -> Iterator[Extent]:
        end = (start := extent.position - self._first) + max(extent.pages, 0)
        at = start
        while (first := self._missing.find(1, at, end)) >= 0:
            at = found if (found := self._missing.find(0, first, end)) >= 0 else end
            yield Extent(extent.page + first - start, self._first + first, at - first)


def _meet(one: range, other: range) -> bool:
    return one.start < other.stop and other.start < one.stop
