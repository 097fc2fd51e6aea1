"""Files that the job made with O_TMPFILE, and may yet give a name.

CRIU would bring one back as a deleted file, which the kernel refuses to link. So Tardis makes it, on the
container's own mount, and for the length of the restore shows CRIU its own descriptors to open it through.
The stored images are not changed, and plain runc can still restore them.
"""

from __future__ import annotations

import contextlib
import errno
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from tardis.bundle import config
from tardis.bundle.config import Bundle
from tardis.carry import blame, details, edited_images
from tardis.carry.base import Check, Repair
from tardis.carry.files import remaps
from tardis.carry.process import namespaces
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import fd_store, image_file
from tardis.criu.image_file import number
from tardis.errors import Reason, RestoreError
from tardis.linux import libc, worker
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "unnamed-files"
# What the kernel calls such a file.
_UNNAMED = re.compile(r".*/#\d+( \(deleted\))?", re.DOTALL)
# Every /proc has this empty directory.
_POINT = Path("/proc/fs/nfsd")
# Each takes one of our descriptors. A job with more has them as scratch files.
_MOST = 256
_LENGTH, _OFFSET, _SECONDS, _MICROSECONDS = 1, 2, 1, 2


@stored("ghosts")
class Unnamed(NamedTuple):
    ghosts: tuple[int, ...]


class UnnamedFiles(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        unnamed = [it for it in saving.survey.descriptors if it.is_deleted and _UNNAMED.fullmatch(it.target)]
        carried = _MOST if unnamed and _is_possible(saving.bundle) and _has_one_view(saving) else 0
        if len(unnamed) > carried:
            message = "after a restore the job can use the O_TMPFILE {}, but cannot link it to a name"
            remedy = "Write under a name, and rename the file"
            yield blame.on_holder(unnamed[carried], "unnamed_file", Verdict.NOTE, message, remedy)

    def edit_images(self, saving: Saving) -> None:
        found = [each for each in remaps.read(saving.images) if each.kind == remaps.GHOST]
        ghosts = {each.target for each in found if _UNNAMED.fullmatch(os.fsdecode(each.path))}
        # These cannot be opened through /proc. They are Python's temporary files, which refuse any link.
        ghosts -= {each.target for each in found if each.flags & os.O_NOFOLLOW}
        ghosts = {each for each in ghosts if stat.S_ISREG(remaps.ghost_mode(saving.images, each))}
        if ghosts and _has_one_view(saving):
            details.write(saving.images, _DETAILS, Unnamed(tuple(sorted(ghosts)[:_MOST])))

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        then = details.read(restoring.images, _DETAILS, Unnamed) if _is_possible(restoring.bundle) else None
        found = remaps.read(restoring.images) if then else ()
        self._remaps = [it for it in found if then and it.kind == remaps.GHOST and it.target in then.ghosts]
        with contextlib.ExitStack() as stack:
            # The files cannot be made yet. These keep their numbers free.
            self._fds = {
                ghost: os.open(os.devnull, os.O_RDONLY) for ghost in {it.target for it in self._remaps}
            }
            for fd in self._fds.values():
                stack.callback(os.close, fd)
            if self._fds:
                images = edited_images.directory(restoring)
                paths = {each.id: os.fsencode(_POINT / str(self._fds[each.target])) for each in self._remaps}
                remaps.rename(images, paths)
                remaps.replace(images, paths, {})
            yield

    def namespaces_made(self, restoring: Restoring, pid: int) -> None:
        if not self._fds:
            return
        from concurrent.futures import ThreadPoolExecutor

        with ThreadPoolExecutor(1) as thread:  # A mount namespace can belong to one thread.
            root = thread.submit(_show_descriptors, pid).result()
        try:
            for ghost, path in {each.target: each.path for each in self._remaps}.items():
                image, attributes = remaps.open_ghost(restoring.images, ghost)
                with image, open(_create(root, path), "wb", buffering=0) as file:
                    _fill(file.fileno(), image, attributes)
                    os.dup2(file.fileno(), self._fds[ghost], inheritable=False)
        finally:
            os.close(root)

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        def hide() -> None:
            namespaces.enter(survey.init, "mnt")
            libc.detach_mount(_POINT)

        if self._fds:
            late = RestoreError("the container's mounts could not be entered", reason="timeout")
            worker.bounded(hide, 10, late)


def _is_possible(bundle: Bundle) -> bool:
    """The root of a user namespace may not open our descriptors."""
    around = [each for each in bundle.mounts if _POINT.is_relative_to(config.destination_of(each))]
    has_proc = [(each.get("type"), "subset=pid" in (each.get("options") or ())) for each in around]
    is_masked = any(_POINT.is_relative_to(each) for each in bundle.linux.get("maskedPaths") or ())
    return has_proc == [("proc", False)] and not is_masked and "user" not in bundle.namespaces


def _has_one_view(saving: Saving) -> bool:
    found = set()
    for pid in saving.survey.pids:
        with contextlib.suppress(OSError):  # A zombie has none.
            found.add(os.readlink(f"/proc/{pid}/ns/mnt"))
    return len(found) == 1


def _show_descriptors(pid: int) -> int:
    """Mount our own in the container, and return its root."""
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, namespace := fd_store.mount_namespace(pid))
        stack.callback(os.close, clone := libc.clone_mount(Path(f"/proc/{os.getpid()}/fd")))
        libc.unshare_mounts()
        libc.join_namespace(namespace)
        libc.attach_mount(clone, _POINT)
        return os.open("/", os.O_PATH)


def _create(top: int, path: bytes) -> int:
    """In the directory that it was made in, or the nearest one above that is still there."""
    from tardis.layer.listing import ancestors
    from tardis.layer.tree import Tree

    with contextlib.closing(Tree(top)) as root:
        above = sorted(ancestors([b"." + path]), reverse=True)
        directory = root.directory(
            next(p for p in above if (it := root.lstat(p)) and stat.S_ISDIR(it.st_mode))
        )
        try:
            return os.open(".", os.O_TMPFILE | os.O_RDWR, 0o600, dir_fd=directory)
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
        # This node's file system has no such files, as an overlay before Linux 6.10.
        made = os.open(
            name := f".{os.urandom(8).hex()}", os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o600, dir_fd=directory
        )
        os.unlink(name, dir_fd=directory)
        return made


def _fill(fd: int, image: BinaryIO, attributes: dict[int, int | bytes]) -> None:
    if number(attributes, remaps.HAS_CHUNKS):
        os.ftruncate(fd, number(attributes, remaps.SIZE))
        while chunk := remaps.next_entry(image):
            _copy(image, fd, number(chunk, _OFFSET), number(chunk, _LENGTH))
    else:
        _copy(image, fd, 0, os.fstat(image.fileno()).st_size - image.tell())
    os.fchown(fd, number(attributes, remaps.UID), number(attributes, remaps.GID))
    os.fchmod(fd, stat.S_IMODE(number(attributes, remaps.MODE)))
    if isinstance(raw := attributes.get(remaps.MODIFIED), bytes):
        when = dict(image_file.decode(raw))
        modified = number(when, _SECONDS) * 10**9 + number(when, _MICROSECONDS) * 1000
        os.utime(fd, ns=(modified, modified))


def _copy(image: BinaryIO, fd: int, offset: int, length: int) -> None:
    from tardis.layer import member

    for at in range(offset, offset + length, member.CHUNK):
        if len(data := image.read(size := min(member.CHUNK, offset + length - at))) < size:
            raise RestoreError("the image of a deleted file is cut short", reason=Reason.DAMAGED)
        member.put(fd, data, at)
