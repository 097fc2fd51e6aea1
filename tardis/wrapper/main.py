"""tardis-runc, for the calls that its sh front could not rule out. The one place that catches everything."""

from __future__ import annotations

import atexit
import contextlib
import gc
import importlib
import os
import sys
from pathlib import Path
from typing import NoReturn

from tardis.errors import ConfigError, LayerError, Reason, RefusedError, TardisError, reason_of
from tardis.node.context import Node
from tardis.runc import argv, binary
from tardis.runc.report import report

_MODULES = {"run": "create", "restore": "create"}


def main() -> NoReturn:
    # The engine would wait for Python to collect garbage, and to take its modules apart at the exit.
    gc.disable()
    code = _run()
    atexit._run_exitfuncs()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(code)


def _run() -> int:
    words, node = sys.argv[1:], Node.load()
    if record := os.environ.pop("TARDIS_SKIPPED", ""):
        from tardis.wrapper import skipped

        return skipped.handle(words, record, node)
    try:
        runc = binary.find(node.runc)
    except TardisError as error:
        print(f"tardis: {error}", file=sys.stderr)
        return 127
    if container := os.environ.pop("TARDIS_EXEC_IN", ""):
        return _handle_exec(words, runc, node, may_run_twice=container == "restored")
    try:
        return _handle(words, runc, node)
    except ImportError as error:
        import syslog

        refusal = _refusal(call := argv.guess(words), error, node)
        outcome = f"{call.subcommand} fails" if refusal else "plain runc runs"
        syslog.syslog(syslog.LOG_ERR, f"tardis: {outcome}, since Tardis is broken: {error!a}")
        if refusal:
            report(call, str(refusal))
            return 1
    binary.hand_over(runc, words)


def _handle(words: list[str], runc: Path, node: Node) -> int:
    try:
        call = argv.parse(words)
    except argv.NotHandledError as error:
        if isinstance(error, argv.UnparsableError):
            cause = TardisError(f"its command line is not understood: {error}", hint="Upgrade Tardis")
            if refusal := _refusal(call := argv.guess(words), cause, node):
                _start_log(call, node)
                return _refuse(call, refusal)
        if node.log_all_calls or isinstance(error, argv.UnparsableError):
            _log_unhandled(words, error, node)
        binary.hand_over(runc, words)

    from tardis import log
    from tardis.wrapper.context import Context

    _start_log(call, node)
    try:
        module = importlib.import_module(f"tardis.wrapper.{_MODULES.get(call.subcommand, call.subcommand)}")
        return int(module.handle(Context(words, call, runc, node)))
    except Exception as error:
        if refusal := _refusal(call, error, node):
            return _refuse(call, refusal)
        log.failure("call.fallback", f"plain runc {call.subcommand} runs", error, argv=words)
    binary.hand_over(runc, words)


def _handle_exec(words: list[str], runc: Path, node: Node, *, may_run_twice: bool) -> int:
    """The front names the execs whose commands may be ones to save. Any other goes to runc."""
    try:
        call = argv.parse_exec(words)
        from tardis.wrapper import context, exec

        _start_log(call, node)
        return exec.handle(context.Context(words, call, runc, node))
    except Exception as error:
        import syslog

        outcome = "exec fails" if may_run_twice else "plain runc exec runs"
        syslog.syslog(syslog.LOG_ERR, f"tardis: {outcome}: {error!a}")
        if may_run_twice:
            report(argv.guess(words), f"the command may be running already, and cannot be joined: {error}")
            return 255
    binary.hand_over(runc, words)


def _refusal(call: argv.Invocation, error: Exception, node: Node) -> RefusedError | None:
    """Why plain runc must not get a call that Tardis has failed on: it could run a job twice, or end one."""
    if call.subcommand in ("create", *_MODULES):
        if isinstance(error, RefusedError):
            return error
        from tardis.bundle import config, fallback

        refusal = fallback.refusal(config.skim(call.bundle), error, node)
    elif call.subcommand != "checkpoint" or not os.path.exists(call.root / f".tardis-{call.id}"):
        return None
    elif isinstance(error, LayerError | ConfigError):
        # runc gets the original call if the container's config or layer cannot be read.
        return None
    else:
        refusal = RefusedError(f"no checkpoint was taken: {error}", reason=reason_of(error))
    if refusal:
        refusal.__cause__ = error
    return refusal


def _refuse(call: argv.Invocation, refusal: RefusedError) -> int:
    from tardis import log

    # A bug's traceback says more than the refusal that it led to.
    shown = refusal.__cause__ if refusal.reason == Reason.INTERNAL_ERROR and refusal.__cause__ else refusal
    if call.subcommand == "checkpoint":
        log.failure("call.refused", "runc checkpoint was not run", shown)
    else:
        log.failure("create.refused", "the container was not created", shown)
    report(call, str(refusal))
    return 1


def _start_log(call: argv.Invocation, node: Node) -> None:
    from tardis import log

    log.setup(node, "wrapper")
    log.bind(namespace=call.namespace, container=call.id)


def _log_unhandled(words: list[str], error: argv.NotHandledError, node: Node) -> None:
    from tardis import log

    log.setup(node, "wrapper")
    if isinstance(error, argv.UnparsableError):
        log.warning("call.unparsed", f"runc gets this call as it is: {error}", argv=argv.for_log(words))
    else:
        log.info("call.passed", "runc runs as it was called", argv=argv.for_log(words))
