"""A `start` or `resume` that the sh front has already answered. Whatever happens here, runc is not called."""

from __future__ import annotations

import os

from tardis import files, log
from tardis.node import state, transitions
from tardis.node.context import Node
from tardis.runc import argv

WHY = {"start": "the restore started the container", "resume": "a checkpoint ended the container"}


def handle(words: list[str], record_then: str, node: Node) -> int:
    """The record is as the front read it: by now the id may be another container's."""
    subcommand = argv.parse(words).subcommand
    record = state.parse(files.parse_json(os.fsencode(record_then)))
    log.setup(node, "wrapper")
    log.bind(**record.log_fields())
    log.info("call.intercepted", f"runc {subcommand}", argv=words)
    if subcommand == "start":
        node.state.apply(record, transitions.start_skipped)
    log.info("call.skipped", f"runc {subcommand} is skipped: {WHY[subcommand]}", argv=words)
    return 0
