"""Private mounts that nobody else sees: a root without its volumes, and an image without its layer."""

from __future__ import annotations

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from tardis import mounts
from tardis.layer.overlay import Overlay
from tardis.layer.tree import Tree

_libc = ctypes.CDLL(None, use_errno=True)

_SYS_OPEN_TREE = 428  # The same on every architecture that CRIU supports but MIPS.
_OPEN_TREE_CLONE = 1
_AT_FDCWD = -100
_CLONE_NEWNS = 0x20000
_MS_RDONLY, _MS_NODEV, _MS_REC, _MS_PRIVATE = 1, 4, 1 << 14, 1 << 18
_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY
_LOOKUP_OPTIONS = ("userxattr", "metacopy=", "redirect_dir=")


@contextlib.contextmanager
def merged(tree: Overlay | Path) -> Iterator[Tree]:
    """The files of `tree` itself, without what is mounted below it."""
    root = Path(os.path.realpath(tree.root if isinstance(tree, Overlay) else tree))
    with contextlib.ExitStack() as stack:
        arguments = (_SYS_OPEN_TREE, _AT_FDCWD, _OPEN_TREE_CLONE | os.O_CLOEXEC)
        number, start, flags = map(ctypes.c_long, arguments)
        clone = _libc.syscall(number, start, bytes(root), flags)
        if clone >= 0:
            stack.callback(os.close, clone)
            fd = os.open(".", _DIRECTORY, dir_fd=clone)
        else:
            cause = os.strerror(ctypes.get_errno())
            if any(root in mount.point.parents for mount in mounts.table()):
                raise OSError(f"it has mounts below it, and open_tree (Linux 5.2) cannot hide them: {cause}")
            fd = os.open(root, _DIRECTORY)
        yield stack.enter_context(_owning(fd))


def upper(overlay: Overlay) -> contextlib.AbstractContextManager[Tree]:
    return _owning(os.open(overlay.upper, _DIRECTORY))


def image(overlay: Overlay) -> contextlib.AbstractContextManager[Tree]:
    """The lower layers, merged and read-only."""
    if not overlay.image_reachable:
        raise OSError("the layers of its image are out of reach")
    options = [each for each in mounts.holding(overlay.root).options if each.startswith(_LOOKUP_OPTIONS)]
    outcome: list[int | Exception] = []

    def mount() -> None:
        try:
            outcome.append(_mount_image(overlay, options))
        except Exception as error:
            outcome.append(error)

    # A mount namespace can belong to one thread. When that ends, only the descriptor holds the mount.
    thread = threading.Thread(target=mount, daemon=True)
    thread.start()
    thread.join(60)
    if not outcome:
        raise TimeoutError("its image was not mounted within 60 s")
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return _owning(outcome[0])


def sync_file_system(tree: Tree) -> None:
    _check(_libc.syncfs(tree.root), "syncfs")


def _mount_image(overlay: Overlay, options: list[str]) -> int:
    _check(_libc.unshare(_CLONE_NEWNS), "unshare")
    _mount("none", "/", _MS_REC | _MS_PRIVATE)
    _mount("tmpfs", overlay.root)
    os.chdir(overlay.root)
    # Short links keep any number of layers within the page that options must fit in, and need no escapes.
    for index, lower in enumerate(overlay.lowers):
        os.symlink(lower, str(index))
    os.mkdir("empty")  # An overlay without an upper layer needs two lower ones.
    os.mkdir("image")
    layers = ":".join([*map(str, range(len(overlay.lowers))), "empty"])
    _mount("overlay", "image", _MS_RDONLY | _MS_NODEV, ",".join([f"lowerdir={layers}", "xino=off", *options]))
    return os.open("image", _DIRECTORY)


def _mount(kind: str, point: str | Path, flags: int = 0, options: str = "") -> None:
    result = _libc.mount(
        b"tardis", os.fsencode(point), kind.encode(), ctypes.c_ulong(flags), options.encode()
    )
    _check(result, "a private mount of the image")


def _check(result: int, call: str) -> None:
    if result:
        code = ctypes.get_errno()
        raise OSError(code, f"{call} failed: {os.strerror(code)}")


@contextlib.contextmanager
def _owning(fd: int) -> Iterator[Tree]:
    try:
        with contextlib.closing(Tree(fd)) as tree:
            yield tree
    finally:
        os.close(fd)
