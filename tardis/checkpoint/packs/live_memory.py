"""Sending a job's memory while it runs, so that the dump finds most of it on the store already.

Nothing read here is trusted to be current. The dump uses a page only if it has that very content.
"""

from __future__ import annotations

import bisect
import contextlib
import itertools
import math
import os
import random
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from tardis import units
from tardis.checkpoint.packs.frames import PAGE, SIZE
from tardis.checkpoint.packs.images import Images, Known
from tardis.checkpoint.packs.pages import Writer
from tardis.checkpoint.packs.sections import IMAGES, Sections
from tardis.criu import pagemaps
from tardis.linux import memory, process, worker

# Less than this is sent sooner than all of the memory is compared.
WORTHWHILE = 128 * units.MIB
_SAMPLES = 400
_LONGEST_ROW = _REPORT_EVERY = 16 * SIZE
# An area in which fewer of the pages are in use is left to the dump.
_SPARSE = 1 / 256
# A round is repeated while it leaves at most this share of its work.
_GAIN = 0.6
# The dump gets so many times what a round would take, and so many seconds more.
_MARGIN, _SPARE = 1.5, 10


class _Row(NamedTuple):
    pid: int
    # Its name in the index.
    owner: str
    address: int
    size: int


class Sent(NamedTuple):
    rounds: int = 0
    # Bytes of memory that were looked at, those that were new, and the seconds that it took.
    read: int = 0
    bytes: int = 0
    seconds: float = 0


def send_ahead(
    sections: Sections,
    init: int,
    seconds_left: Callable[[], float],
    is_urgent: Callable[[], bool],
    report: Callable[[int], None],
) -> Sent:
    """Send what has changed, again and again while that shortens the freeze.

    `is_urgent` ends the repeats. `report` hears how many bytes have been looked at.
    """
    sent, before = Sent(), math.inf
    while not (sent.rounds and is_urgent()):
        rows = list(_rows(init))
        changed = _changed(rows, Known(sections.load(IMAGES)))
        expected = sent.seconds * changed / max(sent.bytes, 1)
        if not WORTHWHILE <= changed <= _GAIN * before or seconds_left() < (1 + _MARGIN) * expected + _SPARE:
            break
        sent, is_whole = _round(sections, rows, sent, seconds_left, report)
        before = changed if is_whole else 0
    return sent


def _rows(init: int) -> Iterator[_Row]:
    for pid in process.tree(init):
        owner = pagemaps.name(process.inner_pid(pid))
        for area in (it for it in memory.areas(pid) if it.anonymous >= (it.end - it.start) * _SPARSE):
            worker.pulse()
            with contextlib.suppress(OSError):
                for address, size in memory.used_rows(pid, area):
                    for start in range(address, address + size, _LONGEST_ROW):
                        yield _Row(pid, owner, start, min(_LONGEST_ROW, address + size - start))


def _changed(rows: list[_Row], known: Known) -> int:
    """About how many bytes of the rows are not known. What several processes share counts once."""
    if not (ends := list(itertools.accumulate(row.size for row in rows))):
        return 0
    count, page = 0.0, memoryview(bytearray(PAGE))
    for offset in (random.randrange(0, ends[-1], PAGE) for _ in range(_SAMPLES)):
        row = rows[at := bisect.bisect(ends, offset)]
        with _reading(row.pid, address := row.address + offset - ends[at] + row.size) as fill:
            fill(page)
        count += not known.has(row.owner, address, page)
    pids = {row.pid for row in rows}
    total = sum(memory.proportional(pid, "Anon") for pid in pids) if len(pids) > 1 else ends[-1]
    return int(total * count / _SAMPLES)


def _round(
    sections: Sections,
    rows: list[_Row],
    sent: Sent,
    seconds_left: Callable[[], float],
    report: Callable[[int], None],
) -> tuple[Sent, bool]:
    """Also returns whether it went on to the end."""
    index = (base := sections.load(IMAGES)).successor()
    packer, new = sections.packer(index), 0

    def put(number: int, data: bytearray) -> None:
        nonlocal new
        new += len(data)
        packer.put(number, data)

    images = Images(writer := Writer(index, base, put))
    images.begin("memory")
    began = looked = time.monotonic()
    total, done, is_whole = sum(row.size for row in rows), 0, True
    for at, row in enumerate(rows):
        with _reading(row.pid, row.address) as fill:
            images.add("memory", row.owner, row.address, row.size, fill)
        if done // _REPORT_EVERY < (done := done + row.size) // _REPORT_EVERY:
            report(sent.read + done)
        if (now := time.monotonic()) - looked > 1:
            looked = now
            # At worst the dump has to send everything again.
            is_late = seconds_left() < _MARGIN * (now - began) * total / done + _SPARE
            is_futile = done > total / 8 and _changed(rows[: at + 1], images.known) > _GAIN * max(
                new, WORTHWHILE
            )
            if not (is_whole := not (is_late or is_futile)):
                break
    images.keep_the_rest()
    writer.flush()
    packer.finish()
    sections.save(index)
    seconds = sent.seconds + time.monotonic() - began
    return Sent(sent.rounds + 1, sent.read + done, sent.bytes + new, seconds), is_whole


@contextlib.contextmanager
def _reading(pid: int, address: int) -> Iterator[Callable[[memoryview], None]]:
    """Memory that has gone meanwhile leaves the buffer as it was, which is as good as any stale page.

    Not with process_vm_readv: that gives a process a copy of its own of each page that it shares.
    """
    fd = -1

    def fill(buffer: memoryview) -> None:
        nonlocal address
        with contextlib.suppress(OSError, OverflowError):
            os.preadv(fd, [buffer], address)
        address += len(buffer)

    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stack.callback(os.close, fd := os.open(f"/proc/{pid}/mem", os.O_RDONLY))
        yield fill
