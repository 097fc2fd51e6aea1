"""An eventfd that was made with EFD_SEMAPHORE. CRIU drops that flag, and nothing can set it afterwards.

So the restore makes the eventfd itself, and CRIU is told to take it over as if it were an inherited file.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from tardis.carry import descriptor_images, details, edited_images
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring, Saving
from tardis.criu import image_file
from tardis.criu.image_file import Message
from tardis.linux import process
from tardis.linux.descriptors import Descriptor, borrowed
from tardis.records import stored

_DETAILS = "semaphores"
# Fields of CRIU's fdinfo.proto, eventfd.proto and regfile.proto, and its type for a regular file.
_TYPE, _ID, _REGULAR, _EVENTFD, _TYPE_IN_A_TABLE, _REGULAR_TYPE = 1, 2, 3, 8, 3, 1
_FLAGS, _OWNER, _COUNT = 2, 3, 4


@stored("files")
class Semaphores(NamedTuple):
    # Their ids in CRIU's images.
    files: tuple[int, ...]


class EventSemaphores(Repair):
    def edit_images(self, saving: Saving) -> None:
        found = [each for each in saving.survey.descriptors if each.target == "anon_inode:[eventfd]"]
        if found := list(filter(_is_semaphore, found)):
            tables = descriptor_images.tables(saving.images)
            ids = {tables[process.inner_pid(each.pid)][each.number] for each in found}
            details.write(saving.images, _DETAILS, Semaphores(tuple(sorted(ids))))

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if then := details.read(restoring.images, _DETAILS, Semaphores):
                images = edited_images.directory(restoring)
                entries = [image_file.decode(each) for each in image_file.read(images / "files.img")]
                for index, entry in enumerate(entries):
                    if image_file.number(entry, _ID) in then.files:
                        entries[index] = _inherited(entry, restoring, stack)
                image_file.rewrite(images / "files.img", list(map(image_file.encode, entries)))
                for table in images.glob("fdinfo-*.img"):
                    image_file.rewrite(table, [_retyped(each, then) for each in image_file.read(table)])
            yield


def _inherited(entry: Message, restoring: Restoring, stack: contextlib.ExitStack) -> Message:
    id, old = image_file.number(entry, _ID), image_file.inner(entry, _EVENTFD)
    flags, name = image_file.number(old, _FLAGS), f"tardis-semaphore-{id}"
    fd = os.eventfd(0, os.EFD_SEMAPHORE | os.EFD_CLOEXEC | flags & os.EFD_NONBLOCK)
    stack.callback(os.close, fd)
    os.eventfd_write(fd, image_file.number(old, _COUNT))
    restoring.before_exec.append(partial(os.set_inheritable, fd, True))
    restoring.options.append(f"inherit-fd fd[{fd}]:{name}")
    # Its id, flags, position, owner and path.
    file: Message = [(1, id), (2, flags), (3, 0), (5, dict(old)[_OWNER]), (6, f"/{name}".encode())]
    return [(_TYPE, _REGULAR_TYPE), (_ID, id), (_REGULAR, image_file.encode(file))]


def _retyped(raw: bytes, then: Semaphores) -> bytes:
    entry = image_file.decode(raw)
    if image_file.number(entry, 1) not in then.files:
        return raw
    return image_file.encode(image_file.updated(entry, {_TYPE_IN_A_TABLE: _REGULAR_TYPE}))


def _is_semaphore(held: Descriptor) -> bool:
    facts = held.facts()
    if "eventfd-semaphore" in facts:
        return facts["eventfd-semaphore"] == "1"
    with borrowed(held.pid, held.number) as fd:
        return counts_down_by_one(fd, int(facts["eventfd-count"], 16))


def counts_down_by_one(fd: int, count: int) -> bool:
    """Before Linux 6.5 only a read tells. The count is put back, and nothing else may use it meanwhile."""
    added = max(2 - count, 0)
    os.eventfd_write(fd, added)
    taken = os.eventfd_read(fd)
    if taken >= added:
        os.eventfd_write(fd, taken - added)
    else:
        os.eventfd_read(fd)
    return taken == 1
