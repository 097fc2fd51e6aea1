"""Finding the overlay mount behind a container's root, and the note that its writable layer carries."""

from __future__ import annotations

import errno
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from tardis import files
from tardis.layer.failure import UnreadableError, explained
from tardis.linux import mounts

MARK = "trusted.tardis.mark"


class Overlay(NamedTuple):
    """`lowers` has the topmost layer first. They may be out of reach, and it is empty if they are unknown."""

    root: Path
    upper: Path
    lowers: tuple[Path, ...]

    @property
    def image_reachable(self) -> bool:
        return bool(self.lowers) and all(os.path.isdir(lower) for lower in self.lowers)


def locate(root: Path) -> Overlay | None:
    """The overlay that is mounted at `root`, or None if `root` is not the top of a writable one."""
    with explained(f"cannot find the writable layer of {root}", UnreadableError):
        root = Path(os.path.realpath(root))
        try:
            mount = mounts.holding(root)
        except (FileNotFoundError, NotADirectoryError):
            return None
        if mount.type != "overlay" or mount.point != root or mount.root != Path("/"):
            return None
        upper, lowers = parse_options(mount.options)
        if upper is None:
            return None
        # An engine with a long list of layers changes into its own directory, and mounts by relative
        # paths. The kernel shows them as they were given.
        if not upper.is_absolute():
            points = [other.point for other in mounts.table() if other.options == mount.options]
            bases = (base for point in points for base in point.parents)
            if not (found := _anchored((upper,), bases)):
                raise FileNotFoundError(errno.ENOENT, f"no directory above it holds its upperdir {upper}")
            upper = found[0]
        if not all(lower.is_absolute() for lower in lowers):
            lowers = _anchored(lowers, upper.parents)
        return Overlay(root, upper, lowers)


def parse_options(options: Iterable[str]) -> tuple[Path | None, tuple[Path, ...]]:
    """The upper and lower directories in an overlay's mount options."""
    upper, lowers, data_only = None, [], False
    for option in options:
        key, _, value = option.partition("=")
        if key == "upperdir":
            upper = Path(_unescape(value))
        elif key == "lowerdir+":  # One directory, taken literally.
            lowers.append(Path(value))
        elif key == "lowerdir":
            lowers = [Path(_unescape(each)) for each in re.findall(r"(?s)(?:\\.|[^:\\])+", value)]
            data_only |= "::" in re.sub(r"(?s)\\.", "_", value)
        elif key == "datadir+":
            data_only = True
    # With data-only layers (composefs) the others do not hold the image's content.
    return upper, () if data_only else tuple(lowers)


def read_mark(overlay: Overlay) -> str | None:
    with explained(f"cannot read the mark of the writable layer {overlay.upper}"):
        try:
            return os.getxattr(overlay.upper, MARK).decode(errors="surrogateescape")
        except OSError as error:
            if error.errno in (errno.ENODATA, errno.ENOTSUP):
                return None
            raise


def write_mark(overlay: Overlay, text: str) -> None:
    """Leave a short note that lives and dies with the layer. It is never archived, applied or undone."""
    with explained(f"cannot mark the writable layer {overlay.upper}"):
        os.setxattr(overlay.upper, MARK, text.encode(errors="surrogateescape"))
        files.sync(overlay.upper)


def _anchored(paths: tuple[Path, ...], bases: Iterable[Path]) -> tuple[Path, ...]:
    for base in bases:
        if all(os.path.isdir(base / path) for path in paths):
            return tuple(base / path for path in paths)
    return ()


def _unescape(text: str) -> str:
    return re.sub(r"(?s)\\(.)", r"\1", text)
