"""Starting one piece of work on one container, in a process of its own.

The agent and `tardis checkpoint` start these, so that neither can hang with a store or die with a dump.
"""

from __future__ import annotations

import subprocess
import sys

from tardis import log
from tardis.node.record import Record
from tardis.runc import call


def start(
    record: Record, action: str, *arguments: object, own_call_id: bool = True
) -> subprocess.Popen[bytes]:
    """The task prints its outcome as one JSON object."""
    words = [record.container.root, record.container.id, record.run, action, *arguments]
    environment = call.environment()
    if own_call_id:
        del environment[log.CALL_VARIABLE]
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "tardis.lifecycle.run_task", *map(str, words)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd="/",
        env=environment,
        start_new_session=True,
    )
