"""inotify and fanotify watches. Overlayfs cannot name a watched file, so CRIU has to search for it."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

from tardis.resources.base import Resource
from tardis.resources.processes import descriptors, tree
from tardis.resources.situation import Saving

_EVERYWHERE = "/."  # CRIU drops the first slash, so it cannot open a bare "/".
_PLAIN = r"[A-Za-z0-9_./+@-]{1,500}"
_MAX_PLACES = 2000


class Watches(Resource):
    def dump_options(self, saving: Saving) -> list[str]:
        return [f"irmap-scan-path {place}" for place in search_paths(tree(saving.running))]


def search_paths(pids: Sequence[int]) -> list[str]:
    """Where CRIU is to search for watched files, so that it comes to /proc and volumes last.

    Only plain names are given: they go into CRIU's configuration, and the last place covers the rest.
    """
    if not any("notify" in target and target.startswith("anon_inode:") for _, target in descriptors(pids)):
        return [_EVERYWHERE]
    root, places = f"/proc/{pids[0]}/root", list[str]()
    with contextlib.suppress(OSError):
        table = Path(f"/proc/{pids[0]}/mountinfo").read_text(errors="replace")
        points = {line.split(" ")[4] for line in table.split("\n") if line}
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
