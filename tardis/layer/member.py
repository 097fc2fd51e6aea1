"""Reading one name of a tree as a Member, and writing a Member into a tree."""

from __future__ import annotations

import errno
import os
import stat
import time
from array import array
from collections.abc import Iterable, Iterator, Sequence

from tardis.layer import leases, tar
from tardis.layer.failure import shown
from tardis.layer.tar import TarMember
from tardis.layer.tree import Tree, by_descriptor, xattr_names
from tardis.linux.descriptors import owned

CHUNK = 1 << 20

# These describe the node or the mount, not the file.
FOREIGN_XATTRS = (b"trusted.overlay.", b"trusted.tardis.", b"security.selinux", b"security.evm")

_PIN = os.O_PATH | os.O_NOFOLLOW
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL

Inodes = dict[tuple[int, int], bytes]


def read(tree: Tree, path: bytes, inodes: Inodes) -> tuple[TarMember, int]:
    """Describe `path`, and open it: the caller closes the descriptor.

    `inodes` remembers the files with several names, so that each later name becomes a hard link.
    """
    directory, name = tree.at(path)
    # Opening a device or a FIFO acts on it, so the type is checked first.
    regular = stat.S_ISREG((found := os.lstat(name, dir_fd=directory)).st_mode)
    borrowed = leases.borrow(found) if regular else None
    try:
        fd = os.open(name, _READ if regular else _PIN, dir_fd=directory) if borrowed is None else borrowed
    except OSError:
        if regular and not stat.S_ISREG(os.lstat(name, dir_fd=directory).st_mode):
            raise _replaced(path) from None
        raise
    try:
        found = os.fstat(fd)
        mode, size, link, extents = found.st_mode, found.st_size if regular else 0, b"", None
        if stat.S_ISREG(mode) != regular:
            raise _replaced(path)
        xattrs = _xattrs(fd if regular else by_descriptor(fd))
        if (
            found.st_nlink > 1
            and not stat.S_ISDIR(mode)
            and (first := inodes.setdefault((found.st_dev, found.st_ino), path)) != path
        ):
            mode, size, link, xattrs = stat.S_IMODE(mode), 0, first, {}
        elif stat.S_ISLNK(mode):
            link = os.readlink(b"", dir_fd=fd)
        elif found.st_blocks * 512 < size and borrowed is None:  # A seek would move its holder's position.
            extents = _extents(fd, size)
        uid, gid, mtime = found.st_uid, found.st_gid, found.st_mtime_ns
        return TarMember(path, mode, uid, gid, mtime, size, link, found.st_rdev, xattrs, extents), fd
    except BaseException:
        os.close(fd)
        raise


def content(member: TarMember, fd: int) -> Iterator[bytes]:
    """The data of a file that `read` opened."""
    for offset, length in spans(member):
        missing = length
        for chunk in chunks(fd, offset, length):
            missing -= len(chunk)
            yield chunk
        if missing:
            raise ValueError(f"{shown(member.path)} shrank while it was read")


def chunks(fd: int, offset: int, length: int) -> Iterator[bytes]:
    """`length` bytes from `offset`, or fewer if the file ends first."""
    end = offset + length
    while offset < end and (chunk := os.pread(fd, min(CHUNK, end - offset), offset)):
        offset += len(chunk)
        yield chunk


def stored_chunks(member: TarMember, data: tar.ReadAt, start: int, size: int) -> Iterator[tuple[int, bytes]]:
    """One of a member's `spans`, in chunks with their offsets."""
    offset, end = start, start + size
    while offset < end:
        if not (chunk := data(min(CHUNK, end - offset), offset)):
            raise ValueError(f"{shown(member.path)} is cut short")
        yield offset, chunk
        offset += len(chunk)


def put(fd: int, data: bytes, offset: int) -> None:
    while data:
        written = os.pwrite(fd, data, offset)
        data, offset = data[written:], offset + written


def copy(source: Tree, target: Tree, path: bytes, inodes: Inodes) -> None:
    member, fd = read(source, path, inodes)
    with owned(fd):
        write(target, member, lambda size, offset: os.pread(fd, size, offset))


def write(tree: Tree, member: TarMember, data: tar.ReadAt) -> None:
    """Put `member` in place of whatever has its name. A directory must exist, and keeps its content."""
    try:
        if stat.S_ISREG(member.mode):
            _write_file(tree, member, data)
        elif stat.S_ISDIR(member.mode):
            set_attributes(tree.directory(member.path), member, bare=False)
        elif stat.S_IFMT(member.mode):
            _write_special(tree, member)
        else:
            _write_link(tree, member)
    except OSError as error:
        error.filename = member.path
        raise


def is_stub(found: os.stat_result | None) -> bool:
    """Whether this may be a file that runc made to mount on. Unlinking one takes the mount with it."""
    return found is not None and stat.S_ISREG(found.st_mode) and not found.st_size and found.st_nlink == 1


def _replaced(path: bytes) -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "it was replaced while it was read", path)


def _write_file(tree: Tree, member: TarMember, data: tar.ReadAt) -> None:
    directory, name = tree.at(member.path)
    try:
        fd = os.open(name, _CREATE, member.mode & 0o777, dir_fd=directory)
    except FileExistsError:
        if not member.size and is_stub(tree.lstat(member.path)):
            _set_attributes_by_name(tree, member)
            return
        tree.remove(member.path)
        fd = os.open(name, _CREATE, member.mode & 0o777, dir_fd=tree.at(member.path)[0])
    with owned(fd):
        for offset, length in spans(member):
            for at, chunk in stored_chunks(member, data, offset, length):
                put(fd, chunk, at)
        if member.extents is not None:
            os.ftruncate(fd, member.size)
        set_attributes(fd, member, bare=not tree.passes_on_acl())


def _write_special(tree: Tree, member: TarMember) -> None:
    tree.remove(member.path)
    directory, name = tree.at(member.path)
    if stat.S_ISLNK(member.mode):
        os.symlink(member.link, name, dir_fd=directory)
    else:
        os.mknod(name, stat.S_IFMT(member.mode), member.device, dir_fd=directory)
    _set_attributes_by_name(tree, member)


def _write_link(tree: Tree, member: TarMember) -> None:
    tree.remove(member.path)
    source, first = tree.at(member.link)
    with owned(os.dup(source)) as source:
        directory, name = tree.at(member.path)
        os.link(first, name, src_dir_fd=source, dst_dir_fd=directory, follow_symlinks=False)


def _set_attributes_by_name(tree: Tree, member: TarMember) -> None:
    directory, name = tree.at(member.path)
    with owned(os.open(name, _PIN, dir_fd=directory)) as fd:
        if stat.S_IFMT(os.fstat(fd).st_mode) != stat.S_IFMT(member.mode):
            raise ValueError(f"{shown(member.path)} changed while it was written")
        set_attributes(by_descriptor(fd), member, bare=False)


def set_attributes(target: int | bytes, member: TarMember, *, bare: bool) -> None:
    """Change only what differs: any change copies a file of the image up. `bare` means it has no xattrs."""
    found = os.stat(target)
    changed = found.st_uid != member.uid or found.st_gid != member.gid
    if changed:  # First, because it clears set-id bits and capabilities.
        os.chown(target, member.uid, member.gid)
    present = {} if bare else _xattrs(target)
    if present != member.xattrs:
        changed = True  # An ACL rewrites the mode.
        for name in present.keys() - member.xattrs.keys():
            os.removexattr(target, name)
        for name, value in member.xattrs.items():
            os.setxattr(target, name, value)
    if (changed or found.st_mode != member.mode) and not stat.S_ISLNK(member.mode):
        os.chmod(target, stat.S_IMODE(member.mode))
    if found.st_mtime_ns != member.mtime:
        os.utime(target, ns=(time.time_ns(), member.mtime))


def _xattrs(target: int | bytes) -> dict[bytes, bytes]:
    names = xattr_names(target)
    return {name: os.getxattr(target, name) for name in names if not name.startswith(FOREIGN_XATTRS)}


def spans(member: TarMember) -> Iterable[tuple[int, int]]:
    if member.extents is None:
        return ((0, member.size),)
    return zip(member.extents[::2], member.extents[1::2], strict=True)


def _extents(fd: int, size: int) -> Sequence[int] | None:
    extents, end = array("q"), 0
    while end < size:
        try:
            start = min(os.lseek(fd, end, os.SEEK_DATA), size)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            start = size  # GNU tar needs an empty extent to mark a hole at the end.
        last = start == size or len(extents) == 2 * (tar.MAX_EXTENTS - 1)
        end = size if last else min(os.lseek(fd, start, os.SEEK_HOLE), size)
        extents.extend((start, end - start))
    return None if extents[1] == size else extents
