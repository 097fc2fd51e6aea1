"""Copying the chart's Secrets to the node: `python -m tardis.kubernetes.secrets CONTAINER_ROOT`.

Jobs need them whether or not the DaemonSet's pod runs.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable
from pathlib import Path

from tardis import files
from tardis.checkpoint import keys
from tardis.errors import TardisError
from tardis.node.context import Node
from tardis.store.bucket import access

# The chart's settings name these.
ENV_FILE, KEY_FILE = Path("/etc/tardis/store.env"), Path("/etc/tardis/keys")


def copy(container_root: Path) -> None:
    if (store := container_root / "secrets/store").exists():
        values = {each.name: each.read_text().strip() for each in sorted(store.glob("[!.]*"))}
        quoted = {name: value.replace("\\", "\\\\").replace("'", "\\'") for name, value in values.items()}
        text = "".join(f"{name}='{value}'\n" for name, value in quoted.items())
        _replace(ENV_FILE, text.encode(), access.read)
    if (key := container_root / "secrets/encryption/keys").exists():
        _replace(KEY_FILE, key.read_bytes(), lambda path: keys.load(Node(encryption_key_file=path)))


def _replace(path: Path, content: bytes, check: Callable[[Path], object]) -> None:
    """A Secret with a mistake leaves the node's file as it is."""
    with contextlib.suppress(FileNotFoundError):
        if path.read_bytes() == content:
            return
    files.write_atomic(new := path.with_suffix(".new"), content)
    try:
        check(new)
        new.replace(path)
    finally:
        new.unlink(missing_ok=True)


if __name__ == "__main__":
    try:
        copy(Path(sys.argv[1]))
    except TardisError as error:
        sys.exit(f"A Secret has a mistake: {error}")
