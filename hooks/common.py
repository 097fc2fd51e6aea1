"""What both hooks do: read the OCI state, log, and fail in one line."""

from __future__ import annotations

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tardis import files, log, settings
from tardis.errors import ConfigError, TardisError


def run(name: str, bundle: Path | None, work: Callable[[Path, dict[str, Any]], None]) -> int:
    """Call `work` with the bundle and the state, which is on standard input unless `bundle` is given."""
    log.setup(settings.load(), name)
    try:
        state = {"bundle": str(bundle)} if bundle else _read_state()
        log.bind(container=state.get("id"))
        work(Path(state["bundle"]).absolute(), state)
    except Exception as error:
        log.failure("hook.failed", f"{name} failed", error)
        print(
            f"{name}: {error if isinstance(error, TardisError | OSError) else repr(error)}", file=sys.stderr
        )
        return 1
    return 0


def _read_state() -> dict[str, Any]:
    try:
        if sys.stdin.isatty():
            raise ValueError("it is a terminal")
        state = files.parse_json(sys.stdin.buffer.read(16 << 20))
        if not isinstance(state.get("bundle"), str):
            raise ValueError("it has no bundle")
    except ValueError as error:
        raise ConfigError(f"standard input is not an OCI state: {error}", hint="Or pass --bundle") from None
    return state
