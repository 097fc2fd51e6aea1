"""`checkpoint`: save memory and files together, where the job's next create will find them."""

from __future__ import annotations

from tardis.bundle import config, engine
from tardis.errors import ConfigError, LayerError, TardisError
from tardis.lifecycle import admit, repair, take
from tardis.runc import status
from tardis.runc.call import report
from tardis.wrapper.context import Context

# These make the dump part of something of the caller's own.
_CALLERS_OWN = "pre-dump", "parent-path", "lazy-pages", "page-server", "status-fd"


def handle(context: Context) -> int:
    call, settings = context.call, context.settings
    record, running = context.state.load(context.container), status.running(call.root, call.id)
    if not running:
        context.pass_through(handled=record is not None)
    bundle = config.find(call.namespace, call.id, record.bundle if record else running.bundle)
    enabled = None if record else admit.applicant(context.container, context.runc, bundle)
    if engine.builds_its_own_archive(bundle) or any(call.flag(o) or call.value(o) for o in _CALLERS_OWN):
        if record:
            context.record()
            with context.state.exclusive(record.container, settings.checkpoint_timeout):
                repair.if_abandoned(record, settings)
            if not call.flag("leave-running") and not call.flag("pre-dump"):
                context.state.update(record, stop_requested=True)
        context.pass_through(handled=record is not None)

    try:
        if enabled:
            admit.adopt(enabled, running.init, settings.check())
        take.take(context.record(), take.Request("engine", settings.checkpoint_timeout, call=call), settings)
    except (LayerError, ConfigError):
        raise
    except (TardisError, OSError) as error:
        report(call, f"no checkpoint was taken: {error}")
        return 1
    return 0
