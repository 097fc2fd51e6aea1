"""The CRIU for Tardis's own dumps and restores: the setting's, else the package's, else the host's."""

from __future__ import annotations

import re
import subprocess
import sys
from pathlib import Path

from tardis.errors import TardisError
from tardis.runc import binary
from tardis.settings import Settings

# The first with `network-lock skip`, which every restore of ours passes.
OLDEST = 3, 19
REMEDY = "Install Tardis's package, which has its own CRIU, or name a newer one with the setting `criu`"


def find(settings: Settings) -> Path | None:
    if settings.criu:
        return settings.criu
    if (packaged := Path(sys.prefix, "criu/criu")).exists():
        return packaged
    return binary.which("criu")


def search_path(settings: Settings, scratch: Path) -> str:
    """A PATH on which runc finds that CRIU. It has no option for one."""
    if not (program := find(settings)):
        return binary.search_path()
    if not (scratch / "criu").is_symlink():
        (scratch / "criu").symlink_to(program)
    return f"{scratch}:{binary.search_path()}"


def version(settings: Settings) -> str:
    """Empty if it does not say. A build from git carries the last release's number, so it gets its id too."""
    try:
        done = subprocess.run(
            [find(settings) or "criu", "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=10,
            env={"PATH": binary.search_path()},
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    if not (found := re.search(r"^Version: ([\w.+-]{1,40})$", done.stdout, re.MULTILINE)):
        return ""
    built = re.search(r"^GitID: v?(\S{1,60})", done.stdout, re.MULTILINE)
    return f"{found[1]}+git.{built[1]}" if built and built[1] != found[1] else found[1]


def fault(settings: Settings) -> TardisError | None:
    """Why no dump or restore can work on this node, if that is plain."""
    if not (program := find(settings)) or not program.exists():
        where = f"at {program}" if program else "on this node"
        return TardisError(f"CRIU is not installed {where}", hint=REMEDY, reason="criu_missing")
    if (numbers := tuple(map(int, re.findall("[0-9]+", said := version(settings))))) and numbers < OLDEST:
        message = f"CRIU {said} at {program} is too old: Tardis needs {OLDEST[0]}.{OLDEST[1]} or later"
        return TardisError(message, hint=REMEDY, reason="criu_too_old")
    return None
