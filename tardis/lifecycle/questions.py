"""What a node asks its reporter about a pod, since only the API server knows."""

from __future__ import annotations

import contextlib
import json
import socket

from tardis import files, records
from tardis.node.context import Node
from tardis.node.record import Record

SOCKET = "questions.sock"
YES, NO = b"yes", b"no"
# A question with none of these keys asks whether the pod is being deleted.
COMMANDS, FAILING, UNWANTED, EXCUSE, RESET = "commands", "failing", "unwanted", "excuse", "reset"
# An engine gives `delete` five seconds in all.
_ANSWER_WAIT = 1.5


def is_being_deleted(record: Record, node: Node) -> bool | None:
    """None if there is no reporter, or it cannot tell."""
    return answer == YES if (answer := _ask(record, node, {})) else None


def is_failing(record: Record, node: Node) -> bool:
    """Whether a container of the pod has failed, and comes again only in another pod."""
    return _ask(record, node, {FAILING: True}) == YES


def is_unwanted(record: Record, node: Node) -> bool:
    """Whether the pod's workload has been deleted or rolled out, so that no pod will replace it."""
    return _ask(record, node, {UNWANTED: True}) == YES


def excuse(record: Record, node: Node, *, is_reset: bool = False) -> None:
    """Have the pod's Job not count it, if it ends for a move or, with `is_reset`, by its owner's wish."""
    _ask(record, node, {EXCUSE: True, RESET: is_reset})


def commands_of(record: Record, node: Node) -> list[list[str]]:
    """Those that the kubelet runs in the container for its probes and hooks, as far as they are known."""
    with contextlib.suppress(ValueError):
        return list(json.loads(_ask(record, node, {COMMANDS: True})))
    return []


def _ask(record: Record, node: Node, more: dict[str, object]) -> bytes:
    with (
        contextlib.suppress(OSError),
        files.short_path(node.state_dir / SOCKET) as path,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link,
    ):
        link.bind("")
        link.settimeout(_ANSWER_WAIT)
        link.sendto(json.dumps(records.dump(record.pod) | more).encode(), str(path))
        return link.recv(1 << 17)
    return b""
