"""Failing a call as runc does. This imports no library, since it must work when those are broken."""

from __future__ import annotations

import contextlib
import json
import sys
import time

from tardis import units
from tardis.runc.argv import Invocation


def report(call: Invocation, message: str) -> None:
    """An engine shows the last error in the `--log` file, and a person sees stderr."""
    text = f"tardis: {units.show_text(message)}"
    if path := call.value("log"):
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        line = json.dumps({"level": "error", "msg": text, "time": now})
        if call.value("log-format") != "json":
            line = f'time="{now}" level=error msg={json.dumps(text)}'
        with contextlib.suppress(OSError), open(path, "a") as file:
            file.write(line + "\n")
    with contextlib.suppress(OSError):
        print(text, file=sys.stderr)
