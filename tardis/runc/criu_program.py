"""The CRIU that runc will start."""

from __future__ import annotations

import re
import subprocess

from tardis.runc import binary
from tardis.settings import Settings


def version(settings: Settings) -> str:
    """Empty if it does not say."""
    try:
        done = subprocess.run(
            ["criu", "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=10,
            env={"PATH": binary.search_path()},
        )
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return found[1] if (found := re.search(r"^Version: ([\w.+-]{1,40})$", done.stdout, re.MULTILINE)) else ""
