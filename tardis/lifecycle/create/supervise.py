"""Staying with a runc that starts the container itself, as `run` and `restore` do, for as long as it runs."""

from __future__ import annotations

import contextlib
import functools
import subprocess
import time
from collections.abc import Iterator

from tardis import log
from tardis.lifecycle import agent_link
from tardis.lifecycle.create import watching
from tardis.lifecycle.teardown import retire
from tardis.linux import process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc import call, status
from tardis.runc.argv import Invocation


def note_start(record: Record, node: Node) -> Record:
    """Note the container's init, and have the agent watch it."""
    if found := status.read(record.container.root, record.container.id):
        watching.begin(record, found.init, node)
        record = node.state.apply(record, transitions.started, found.init)
        agent_link.watch(node)
    return record


def run_unchanged(record: Record, original: Invocation, words: list[str], node: Node) -> int:
    """`run`, or an engine's own `restore`. No `start` follows them, so we stay to see the container begin."""
    log.info("call.passed", f"runc {original.subcommand} runs as it was called", argv=words)
    call.hold_signals()
    runc = call.spawn(record.runc.path, words)
    with never_fatal():
        process.wait_until(lambda: runc.poll() is not None or record.status(), node.checkpoint_timeout)
        record = note_start(record, node)
    return wait_for_runc(record, original, runc, node)


def wait_for_runc(record: Record, original: Invocation, runc: subprocess.Popen[bytes], node: Node) -> int:
    """Wait for runc. If it does not detach, its exit code is the container's, and no `delete` follows."""
    code = call.wait(runc, None if original.detached else functools.partial(_on_signal, record, node))
    with never_fatal():
        if not original.detached:
            record = node.state.apply(record, transitions.exited, code, time.time())
        if (code or not original.detached) and not original.flag("keep"):
            retire.retire(record, node, wait=node.store_timeout)
    return code


def _on_signal(record: Record, node: Node, number: int, delivered: bool) -> bool:
    """Do what `kill` does, since runc passes its own signals on. Returns whether this one is still due."""
    if number not in record.stop_signals:
        return True
    with never_fatal():
        from tardis.lifecycle.save import stop

        if not delivered:
            return not stop.ended_by_checkpoint(record, number, node)
        stop.note_delivered(record, number, node)
    return True


@contextlib.contextmanager
def never_fatal() -> Iterator[None]:
    """runc has started: falling back now would run the container twice."""
    try:
        yield
    except Exception as error:
        log.failure("container.untracked", "the container's record may be out of date", error)
