"""A pod's preStop hook, which comes before the stop signal and may make the job exit 0 without finishing."""

from __future__ import annotations

import contextlib
import re

from tardis.lifecycle import engine_notes, questions, restarts
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record

_HANDLER = "io.kubernetes.container.preStopHandler"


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
    elif questions.is_being_deleted(record, node) is False:
        # Asked again later, the answer could be another.
        return state.apply(record, transitions.unseen_hook, may_run=False)
    return state.apply(record, transitions.told_to_stop)
