"""One process's missing pages, and where they belong as it forks, moves and frees its memory."""

from __future__ import annotations

import bisect
import functools
from collections.abc import Iterator
from dataclasses import dataclass

from tardis.checkpoint.packs.placement import Extent, overlapping
from tardis.errors import RestoreError
from tardis.linux import userfaultfd
from tardis.linux.userfaultfd import PAGE, Cause, FillResult, Report

# A process that touches new memory gets this many pages of zeros at once.
_ZEROS = 64
_EVENTS_IN_A_ROW = 256


def doubt(what: str) -> RestoreError:
    return RestoreError(f"it is not certain where its missing pages belong: {what}", reason="fetch_failed")


@dataclass
class _Move:
    """An mremap whose caller has yet to return. Its last event is an UNMAP of `source`."""

    source: range
    target: range
    extents: list[Extent]
    # Another event has freed some of `target` since.
    is_crossed: bool = False


class Space:
    """The kernel refuses to fill a page while any event is unread, so all that is filled is up to date.

    But it may report the events of two threads in the wrong order. That matters if one of them moves
    pages to addresses that the other has just freed. Such pages arrive only with the move's last event,
    since whatever frees those addresses until then is older. Any later disorder raises RestoreError.
    """

    def __init__(self, fd: int, extents: list[Extent], first: int, missing: bytearray) -> None:
        """`missing` has a 1 for each page that is to be filled in, from the position `first` on."""
        self.fd, self.left = fd, missing.count(1)
        # The pages that threads wait for, and that nobody has seen to yet.
        self.faults: set[int] = set()
        self._extents, self._first, self._missing = extents, first, missing
        self._waiting: set[int] = set()
        self._moves: list[_Move] = []
        # Since no event was last under way: where missing pages have come to, have gone from, and both.
        self._reached: list[range] = []
        self._emptied: list[range] = []
        self._passed: list[range] = []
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
        child = Space(fd, list(self._extents), self._first, self._missing[:])
        child._is_fork = True
        for move in self._moves:
            child._drop(move.target)
            child._arrive(move)
        return child

    def _follow(self, event: Report) -> None:
        pages, self._is_settled = event.pages, False
        while self._waiting:
            userfaultfd.wake(self.fd, self._waiting.pop())
        if event.change == Cause.UNMAP and (
            move := next((m for m in self._moves if m.source == pages), None)
        ):
            self._moves.remove(move)
            self._arrive(move)
            return
        for move in self._moves:
            move.is_crossed |= bool(_common([move.target], pages))
        had_any = any(self._missing_within(pages))
        if event.change != Cause.REMOVE:
            passed = _common(self._reached, pages)
            if event.change == Cause.REMAP and not passed and _common(self._emptied, pages):
                raise doubt("an area was moved that had been freed")
            self._passed += passed
            self._emptied += [pages] * had_any
        if event.change == Cause.REMAP:
            target = range(event.target, event.target + len(pages))
            moved = [each._replace(page=each.page + target.start - pages.start) for each in self._take(pages)]
            self._moves.append(_Move(pages, target, moved))
        else:
            self._drop(pages)

    def _arrive(self, move: _Move) -> None:
        if any(self._missing_within(move.target)):
            raise doubt("an area was moved to the place of another")
        self._take(move.target)
        at = overlapping(self._extents, move.target).start
        self._extents[at:at] = move.extents
        self._passed = [each for each in self._passed if not _common([each], move.target)]
        if any(self._missing_within(move.target)):
            self._reached.append(move.target)
        else:
            self._emptied = [each for each in self._emptied if each != move.target]

    def _settle(self) -> bool:
        """Whether no event is under way. If so, hold what the events have said to what is mapped."""
        if self._is_settled:
            return True
        answers = [userfaultfd.probe(self.fd, each.start) for each in self._passed]
        if (last := userfaultfd.probe(self.fd, 1 << 20)) == FillResult.GONE:
            self._end()
        if last in (FillResult.LATER, FillResult.GONE) or FillResult.LATER in answers:
            return False
        if any(each != FillResult.ELSEWHERE for each in answers):
            raise doubt("an area is still there that was reported as freed")
        # MREMAP_DONTUNMAP has no last event.
        while self._moves:
            if (move := self._moves.pop(0)).is_crossed and move.extents:
                raise doubt("an area was freed while it was moved")
            self._arrive(move)
        self._reached, self._emptied, self._passed, self._is_settled = [], [], [], True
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


def _common(ranges: list[range], other: range) -> list[range]:
    return [it for each in ranges if (it := range(max(each.start, other.start), min(each.stop, other.stop)))]
