"""inotify and fanotify watches. Overlayfs cannot name a watched file, so CRIU has to search for it.

CRIU also drops the events that were not read. The job is told so in the kernel's own way: by IN_Q_OVERFLOW.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import select
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis.carry import blame, details
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import descriptors, libc
from tardis.linux.descriptors import Descriptor, borrowed, numbers_by_inner_pid
from tardis.linux.survey import Survey
from tardis.records import stored

_EVERYWHERE = "/."  # CRIU drops the first slash, so it cannot open a bare "/".
_PLAIN = r"[A-Za-z0-9_./+@-]{1,500}"
_MAX_PLACES = 2000
_DETAILS = "watches"
_OPENED_OR_CLOSED, _NAMELESS_EVENT = 0x30, 16


@stored("unread")
class Unread(NamedTuple):
    """The inotify descriptors that had events, by the pid in the container."""

    unread: dict[str, tuple[int, ...]]


class Watches(Check, Repair):
    def dump_options(self, saving: Saving) -> list[str]:
        return [f"irmap-scan-path {place}" for place in search_paths(saving.survey)]

    def inspect(self, saving: Saving) -> Iterator[Finding]:
        for held in _with_events(saving, "anon_inode:[fanotify]"):
            message = "the job has not read its fanotify events, which CRIU would drop"
            remedy = "Have the job read them"
            yield blame.on_holder(held, "fanotify", Verdict.REFUSED, message, remedy, may_pass=True)

    def note(self, saving: Saving) -> None:
        if unread := numbers_by_inner_pid(_with_events(saving, "anon_inode:inotify")):
            details.write(saving.images, _DETAILS, Unread(unread))

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if then := details.read(restoring.images, _DETAILS, Unread):
            for inner, number in ((key, each) for key, numbers in then.unread.items() for each in numbers):
                with borrowed(survey.by_inner_pid[int(inner)], number) as fd:
                    overflow(fd, restoring.scratch / "flood")


def _with_events(saving: Saving, target: str) -> Iterator[Descriptor]:
    for held in (each for each in saving.survey.descriptors if each.target == target):
        with borrowed(held.pid, held.number) as fd:
            (poller := select.poll()).register(fd, select.POLLIN)
            if poller.poll(0):
                yield held


def overflow(inotify: int, spare: Path) -> None:
    """Leave only IN_Q_OVERFLOW to be read: fill the queue with events of our own, and take those out."""
    # An overflow that is in the queue already would not come last.
    if size := descriptors.unread(inotify):
        os.read(inotify, size)
    spare.touch()
    watch, size = libc.watch_with_inotify(inotify, str(spare), _OPENED_OR_CLOSED), -1
    while size < (size := descriptors.unread(inotify)):
        for _ in range(1024):
            os.close(os.open(spare, os.O_RDONLY))
    # The event that tells of this finds the queue full.
    libc.unwatch_with_inotify(inotify, watch)
    os.read(inotify, size - _NAMELESS_EVENT)


def search_paths(survey: Survey) -> list[str]:
    """Where CRIU is to search for watched files, so that it comes to /proc and volumes last.

    Only plain names are given: they go into CRIU's configuration, and the last place covers the rest.
    """
    if not any("notify" in it.target and it.target.startswith("anon_inode:") for it in survey.descriptors):
        return [_EVERYWHERE]
    root, places = f"/proc/{survey.init}/root", list[str]()
    with contextlib.suppress(OSError):
        points = {str(each.point) for each in survey.mounts.values()}
        above = {str(parent).rstrip("/") for point in points for parent in Path(point).parents}
        pending = [""]
        for directory in pending:
            with os.scandir(root + directory) as entries:
                for entry in itertools.islice(entries, _MAX_PLACES - len(places)):
                    if re.fullmatch(_PLAIN, path := f"{directory}/{entry.name}") and path not in points:
                        leads_to_a_mount = path in above and entry.is_dir(follow_symlinks=False)
                        (pending if leads_to_a_mount else places).append(path)
        places += reversed(pending[1:])
    return [*places, _EVERYWHERE]
