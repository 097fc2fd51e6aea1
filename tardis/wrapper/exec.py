"""`exec`, once the front has found that its command may be one to save."""

from __future__ import annotations

import os
from pathlib import Path

from tardis import files, log
from tardis.bundle import config
from tardis.errors import RefusedError
from tardis.execs import stand_in
from tardis.execs.command import Command
from tardis.lifecycle import execs
from tardis.linux import libc
from tardis.runc import argv, binary
from tardis.runc.report import report
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    """This logs no argv: an exec's has a container's commands and variables."""
    call, words, given = context.call, context.words, b""
    if not (record := context.state.load(context.container)):
        binary.hand_over(context.real_runc, words)
    log.bind(**record.log_fields())
    if path := call.value("process"):
        # Guardian's is a pipe, which can be read only once.
        os.set_inheritable(copy := libc.memory_file("process", given := Path(path).read_bytes()), True)
        words = call.replacing(argv.option("process", f"/proc/self/fd/{copy}")).argv
    try:
        command = Command.of(call, files.parse_json(given) if path else None, config.read(record.bundle))
        if (code := execs.run(record, command, call, context.node)) is not None:
            return code
    except Exception as error:
        # The command may be running already, and plain runc would start a second.
        if record.restored_at or isinstance(error, RefusedError):
            log.failure("exec.failed", "the exec is refused", error)
            report(call, str(error))
            return stand_in.FAILED
        log.failure("call.fallback", "plain runc exec runs", error)
    binary.hand_over(context.real_runc, words)
