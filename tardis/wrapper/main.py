"""tardis-runc, for the calls that its sh front could not rule out. The one place that catches everything."""

from __future__ import annotations

import atexit
import gc
import importlib
import os
import sys
from pathlib import Path

from tardis import settings as node_settings
from tardis.errors import RefusedError, TardisError
from tardis.runc import argv, binary
from tardis.settings import Settings

_MODULES = {"run": "create", "restore": "create"}


def main() -> int:
    # Collecting, during imports and again at exit, only slows a call down. Nothing here makes many cycles.
    gc.disable()
    atexit.register(gc.freeze)
    words, settings = sys.argv[1:], node_settings.load()
    if record := os.environ.pop("TARDIS_SKIPPED", ""):
        from tardis.wrapper import skipped

        return skipped.handle(words, record, settings)
    try:
        runc = binary.find(settings.runc)
    except TardisError as error:
        print(f"tardis: {error}", file=sys.stderr)
        return 127
    try:
        return _handle(words, runc, settings)
    except ImportError as error:
        import syslog

        syslog.syslog(syslog.LOG_ERR, f"tardis: plain runc runs, since Tardis is broken: {error!a}")
    binary.hand_over(runc, words)


def _handle(words: list[str], runc: Path, settings: Settings) -> int:
    try:
        call = argv.parse(words)
    except argv.NotHandledError as error:
        if settings.log_all_calls or isinstance(error, argv.UnparsableError):
            _log_unhandled(words, error, settings)
        binary.hand_over(runc, words)

    from tardis import log
    from tardis.runc.call import report
    from tardis.wrapper.context import Context

    log.setup(settings, "wrapper")
    log.bind(namespace=call.namespace, container=call.id)
    try:
        module = importlib.import_module(f"tardis.wrapper.{_MODULES.get(call.subcommand, call.subcommand)}")
        return int(module.handle(Context(words, call, runc, settings)))
    except Exception as error:
        if isinstance(error, RefusedError) and call.subcommand in ("create", *_MODULES):
            log.failure("create.refused", "the container was not created", error)
            report(call, str(error))
            return 1
        log.failure("call.fallback", f"plain runc {call.subcommand} runs", error, argv=words)
    binary.hand_over(runc, words)


def _log_unhandled(words: list[str], error: argv.NotHandledError, settings: Settings) -> None:
    from tardis import log

    log.setup(settings, "wrapper")
    if isinstance(error, argv.UnparsableError):
        log.warning("call.unparsed", f"runc gets this call as it is: {error}", argv=argv.for_log(words))
    else:
        log.info("call.passed", "runc runs as it was called", argv=argv.for_log(words))
