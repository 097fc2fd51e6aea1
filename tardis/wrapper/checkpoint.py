"""`checkpoint`: save memory and files together, where the job's next create will find them."""

from __future__ import annotations

from tardis import log
from tardis.bundle import config, engine
from tardis.errors import ConfigError
from tardis.layer.failure import UnreadableError
from tardis.lazy import watch
from tardis.lifecycle import repair
from tardis.lifecycle.save import take
from tardis.lifecycle.save.request import Request
from tardis.linux.process import Deadline
from tardis.node import transitions
from tardis.node.record import Trigger
from tardis.runc import status
from tardis.runc.call import spawn, wait
from tardis.runc.report import report
from tardis.wrapper.context import Context

# These make the dump part of something of the caller's own.
_CALLERS_OWN = "pre-dump", "parent-path", "lazy-pages", "page-server", "status-fd"


def handle(context: Context) -> int:
    call, node = context.call, context.node
    record, running = context.state.load(context.container), status.running(call.root, call.id)
    if not running:
        context.pass_through(handled=record is not None)
    if record:
        watch.await_memory(record, Deadline(node.checkpoint_timeout), node)
    bundle = config.find(call.namespace, call.id, record.bundle if record else running.bundle)
    enabled = None
    if not record:
        from tardis.lifecycle.create import admit

        enabled = admit.if_enabled(context.container, context.runc, bundle, node)
    if engine.builds_its_own_archive(bundle) or any(call.flag(o) or call.value(o) for o in _CALLERS_OWN):
        if not record:
            context.pass_through(handled=False)
        return _run_unchanged(context)

    try:
        if enabled:
            admit.adopt(enabled, running.init, node.check_guards())
        take.take(context.record(), Request(Trigger.ENGINE, node.checkpoint_timeout, call=call), node)
    except (UnreadableError, ConfigError):
        raise
    except Exception as error:
        # Plain runc would end the job with nothing committed.
        report(call, f"no checkpoint was taken: {error}")
        return 1
    return 0


def _run_unchanged(context: Context) -> int:
    """The lock keeps a timed checkpoint from changing CRIU's configuration meanwhile."""
    record, call, node = context.record(), context.call, context.node
    with context.state.exclusive(record.container, node.checkpoint_timeout):
        record = repair.if_abandoned(context.state.latest(record), node)
        # An end by checkpoint is no crash.
        ends = not call.flag("leave-running") and not call.flag("pre-dump") and not record.stop_requested
        if ends:
            context.state.apply(record, transitions.told_to_stop)
        log.info("call.passed", "runc checkpoint runs as it was called", argv=context.words)
        code = wait(spawn(context.real_runc, context.words))
        with log.tolerated("container.untracked", "the container's record may be out of date"):
            if ends and record.status():
                context.state.apply(record, transitions.stop_withdrawn)
    return code
