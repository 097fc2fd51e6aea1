"""Private mounts that nobody else sees: a root without its volumes, and an image without its layer."""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from tardis.layer.overlay import Overlay
from tardis.layer.tree import Tree, owning
from tardis.linux import libc, mounts

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY
_LOOKUP_OPTIONS = ("userxattr", "metacopy=", "redirect_dir=")


def root_of(tree: Overlay | Path) -> Path:
    return tree.root if isinstance(tree, Overlay) else tree


@contextlib.contextmanager
def merged(tree: Overlay | Path) -> Iterator[Tree]:
    """The files of `tree` itself, without what is mounted below it."""
    root = Path(os.path.realpath(root_of(tree)))
    with contextlib.ExitStack() as stack:
        try:
            stack.callback(os.close, clone := libc.clone_mount(root))
        except OSError as error:
            if any(root in mount.point.parents for mount in mounts.table()):
                cannot = "open_tree (Linux 5.2) cannot hide them"
                raise OSError(f"it has mounts below it, and {cannot}: {error.strerror}") from None
            fd = os.open(root, _DIRECTORY)
        else:
            fd = os.open(".", _DIRECTORY, dir_fd=clone)
        yield stack.enter_context(owning(fd))


def upper(overlay: Overlay) -> contextlib.AbstractContextManager[Tree]:
    return owning(os.open(overlay.upper, _DIRECTORY))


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
    return owning(outcome[0])


def _mount_image(overlay: Overlay, options: list[str]) -> int:
    libc.unshare_mounts()
    libc.mount("tmpfs", overlay.root)
    os.chdir(overlay.root)
    # Short links keep any number of layers within the page that options must fit in, and need no escapes.
    for index, lower in enumerate(overlay.lowers):
        os.symlink(lower, str(index))
    os.mkdir("empty")  # An overlay without an upper layer needs two lower ones.
    os.mkdir("image")
    layers = ":".join([*map(str, range(len(overlay.lowers))), "empty"])
    options = [f"lowerdir={layers}", "xino=off", *options]
    libc.mount("overlay", "image", libc.MS_RDONLY | libc.MS_NODEV, ",".join(options))
    return os.open("image", _DIRECTORY)


def described(tree: Overlay | Path) -> str:
    return f"the writable layer of {tree.root}" if isinstance(tree, Overlay) else f"the files in {tree}"
