"""A pod's preStop hook, which comes before the stop signal and may make the job exit 0 without finishing."""

from __future__ import annotations

import contextlib
import json
import re
import socket

from tardis import files, records
from tardis.lifecycle import engine_notes, restarts
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record

# Where the reporter says whether a pod is being deleted.
SOCKET = "questions.sock"
DELETED, NOT_DELETED = b"yes", b"no"
_HANDLER = "io.kubernetes.container.preStopHandler"
# An engine gives `delete` five seconds in all.
_ANSWER_WAIT = 1.5


def watch(record: Record, node: Node) -> Record:
    """Prepare to notice the container's hook, if it has one that can reach the job."""
    with contextlib.suppress(engine_notes.UnknownError, OSError):
        handler = engine_notes.kubelet_annotations(record, node).get(_HANDLER, "") if record.pod else ""
        # The kubelet and containerd both write JSON as Go does, so this text is in the exec's process file.
        if found := re.search(r'"exec":\{"command":(\[.*\])\}', handler):
            record.container.pre_stop_pattern.write_text(f'"args":{found[1]}\n')
        elif '"httpGet"' in handler:
            return node.state.apply(record, transitions.unseen_hook, may_run=True)
    return record


def account_for(record: Record, node: Node) -> Record:
    """The record of a container that has exited. If its hook has run, that counts as a request to stop."""
    state = node.state
    if record.was_asked_to_end or record.released:
        return record
    if record.container.pre_stop_stamp.exists():
        restarts.note_stop(record, node)
    elif not (record.finished and record.has_unseen_hook):
        return record
    elif _is_being_deleted(record, node) is False:
        # Asked again later, the answer could be another.
        return state.apply(record, transitions.unseen_hook, may_run=False)
    return state.apply(record, transitions.told_to_stop)


def _is_being_deleted(record: Record, node: Node) -> bool | None:
    """None if there is no reporter, or it cannot tell."""
    with (
        contextlib.suppress(OSError),
        files.short_path(node.state_dir / SOCKET) as path,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link,
    ):
        link.bind("")
        link.settimeout(_ANSWER_WAIT)
        link.sendto(json.dumps(records.dump(record.pod)).encode(), str(path))
        return link.recv(8) == DELETED
    return None
