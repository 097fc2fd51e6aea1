"""An epoll instance that several processes share.

CRIU has the one with the lowest pid add each watched descriptor again, by its number. If that process has
closed the number the restore fails, and if it has reused it the wrong file is watched.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import NamedTuple

from tardis.carry import blame, descriptor_images, details
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import explain, image_file
from tardis.criu.image_file import Message
from tardis.errors import RestoreError
from tardis.linux import libc, worker
from tardis.linux.descriptors import owned
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS, _EPOLL = "epolls", "anon_inode:[eventpoll]"
# Fields of CRIU's fdinfo.proto and eventpoll.proto.
_EPOLL_FILE, _ID, _WATCH, _NUMBER, _EVENTS, _DATA = 9, 1, 4, 2, 3, 4


@stored("pid epoll descriptor events data")
class Watch(NamedTuple):
    # The process that has both descriptors, as the job knows it.
    pid: int
    epoll: int
    descriptor: int
    events: int
    data: int


@stored("watches")
class TakenOut(NamedTuple):
    watches: tuple[Watch, ...]


class SharedEpolls(Check, Repair):
    def explain(self, saving: Saving) -> Iterator[Finding]:
        if not explain.has_said(saving.images / "dump.log", "Dump eventpoll"):
            return
        open_here = {(each.pid, each.number) for each in saving.survey.descriptors}
        holders = [each for each in saving.survey.descriptors if each.target == _EPOLL]
        lacking = (each for each in holders if any((each.pid, it) not in open_here for it in each.watched()))
        if holder := next(lacking, holders[0] if holders else None):
            message = "an epoll instance watches a file that its process has closed, which CRIU cannot save"
            remedy = "Have the job take a descriptor out of epoll before it closes it"
            yield blame.on_holder(holder, "epoll", Verdict.REFUSED, message, remedy, may_pass=True)

    def edit_images(self, saving: Saving) -> None:
        if len({each.pid for each in saving.survey.descriptors if each.target == _EPOLL}) < 2:
            return
        tables, taken = descriptor_images.tables(saving.images), list[Watch]()
        numbers = {pid: {file: number for number, file in table.items()} for pid, table in tables.items()}

        def without_strays(epoll: Message) -> Message:
            id, kept = image_file.number(epoll, _ID), Message()
            # The image has the numbers of the first to be dumped.
            holders = [pid for pid in tables if id in numbers[pid]]
            for field, value in epoll:
                if holders and field == _WATCH and isinstance(value, bytes):
                    watch, first = image_file.decode(value), holders[0]
                    number, events, data = (image_file.number(watch, it) for it in (_NUMBER, _EVENTS, _DATA))
                    if tables[min(holders)].get(number) != tables[first].get(number):
                        taken.append(Watch(first, numbers[first][id], number, events, data))
                        continue
                kept.append((field, value))
            return kept

        image_file.edit_files(saving.images, _EPOLL_FILE, without_strays)
        if taken:
            details.write(saving.images, _DETAILS, TakenOut(tuple(taken)))

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if then := details.read(restoring.images, _DETAILS, TakenOut):
            pids, late = survey.by_inner_pid, RestoreError("epoll did not answer", reason="timeout")
            worker.bounded(lambda: _add_all(then.watches, pids), 10, late)


def _add_all(watches: tuple[Watch, ...], pids: dict[int, int]) -> None:
    """For a worker. epoll knows a watch by its file and its number, so we borrow that number too."""
    import fcntl
    import resource

    highest = max(each.descriptor for each in watches) + 1
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, highest + 8), max(hard, highest + 8)))

    def out_of_the_way(fd: int) -> int:
        with owned(fd):
            return fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, highest)

    for each in watches:
        epoll, file = (out_of_the_way(libc.copy_descriptor(pids[each.pid], it)) for it in each[1:3])
        ours = out_of_the_way(each.descriptor) if os.path.exists(f"/proc/self/fd/{each.descriptor}") else None
        try:
            libc.watch_with_epoll(epoll, os.dup2(file, each.descriptor), each.events, each.data)
        finally:
            if ours is not None:
                os.dup2(ours, each.descriptor)
            for fd in epoll, file, each.descriptor if ours is None else ours:
                os.close(fd)
