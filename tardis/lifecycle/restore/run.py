"""The fourth stage of a restore: `runc restore`, with CRIU stopped at a gate before the job runs."""

from __future__ import annotations

import contextlib
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis import log, units
from tardis.bundle import edits
from tardis.carry import arrival
from tardis.carry.files import plan, standby
from tardis.carry.situation import Restoring
from tardis.checkpoint.manifest import Manifest
from tardis.criu import explain, program, steering
from tardis.errors import Reason, RefusedError, RestoreError, TardisError
from tardis.lifecycle.restore import engine_hooks, launch
from tardis.lifecycle.restore.fetch import Fetched
from tardis.linux import libc, process
from tardis.linux.process import Deadline, Process
from tardis.node import scratch, transitions
from tardis.node.record import Operation, OperationKind, Record
from tardis.runc import argv, call, console
from tardis.runc.argv import Invocation

if TYPE_CHECKING:
    from tardis.lazy.service import Order, ServerLink

# For a dump that plain runc made. Each is harmless if that dump did not need it.
_ASSUMED_OPTIONS = "file-locks", "ext-unix-sk", "tcp-close"
_GATED = "post-setup-namespaces", "post-restore", "pre-resume", "post-resume"


class RestoreCall(NamedTuple):
    """A `runc restore` that is under way, and what it takes to explain its failure."""

    runc: subprocess.Popen[bytes]
    original: Invocation
    restoring: Restoring
    # The bytes that the processes will have.
    memory: int
    undo_dir: Path
    deadline: Deadline


class WaitingJob(NamedTuple):
    """A job whose processes are whole. They run after `resume`, and are ended if that never comes."""

    pid: int
    call: RestoreCall
    gate: steering.Gate
    relay: console.Relay | None
    is_detached: bool


@contextlib.contextmanager
def restored(
    restoring: Restoring,
    found: Manifest | None,
    undo_dir: Path,
    original: Invocation,
    fetched: Fetched,
) -> Iterator[WaitingJob]:
    """Run runc until CRIU has made the job's processes. Raises RestoreError."""
    record, node, directory = restoring.record, restoring.node, restoring.scratch
    size = sum(found.restored_sizes.values()) if found else 0
    deadline = Deadline(node.restore_timeout or 60 + 20 * size / units.GIB)
    modified = argv.as_restore(original, restoring.images, directory)
    with contextlib.ExitStack() as stack:
        relay = stack.enter_context(console.relay(directory)) if original.value("console-socket") else None
        if relay:
            modified = modified.replacing(argv.option("console-socket", relay.path))
        gate = stack.enter_context(steering.gate(directory, *_GATED))
        restoring.variables["PATH"] = program.search_path(node, directory)
        is_whole = stack.enter_context(fetched.rest) if fetched.rest else None
        server = stack.enter_context(_serving(fetched.order, restoring)) if fetched.order else None
        with arrival.repairing(restoring) as repairs:
            modified = modified.leading(*(each for each in restoring.flags if not original.value(each.name)))
            _configure_criu(restoring, found, gate)
            log.info("call.modified", "restoring", argv=original.argv, modified_argv=modified.argv)
            variables = gate.variables | restoring.variables
            stack.enter_context(standby.waiting(undo_dir))
            # If we are killed, the engine removes the bundle, and runc must not make it again.
            runc = call.spawn(
                record.runc.path,
                modified.argv,
                variables,
                dies_with_us=True,
                before_exec=restoring.before_exec,
            )
            operation = Operation(OperationKind.RESTORE, Process.current(), Process.of(runc.pid))
            node.state.apply(record, transitions.operating, operation)
            under_way = RestoreCall(runc, original, restoring, fetched.memory, undo_dir, deadline)
            # The hook waits for the layer's bytes, and cannot tell if they will never come.
            while is_whole and not process.wait_until(is_whole, 0.2):
                if runc.poll() is not None or not deadline.left:
                    raise _failure(under_way)
            pid = _reach(gate, under_way)
            if server:
                server.introduce(pid)
            arrival.namespaces_made(repairs, restoring, pid)
            gate.open()
            pid = _reach(gate, under_way)
            if server:
                server.confirm(max(deadline.left, 1))
            arrival.processes_made(repairs, restoring, pid)
            if (restoring.images / "gpu-mounts.json").exists():
                from tardis.lifecycle.restore import gpu_hook

                gpu_hook.run(restoring, pid)
            engine_hooks.run_before_start(restoring, pid)
            if (restoring.images / "gpu.json").exists():
                from tardis.lifecycle.gpu import giving

                giving.assign(restoring, pid)
        yield WaitingJob(pid, under_way, gate, relay, modified.detached)


def resume(waiting: WaitingJob, record: Record, *, stay_frozen: bool) -> None:
    """Let CRIU finish, and see runc through. The job then runs, or stays frozen until its start."""
    gate, (runc, original, restoring, _, undo_dir, deadline) = waiting.gate, waiting.call
    gate.open()
    if gate.wait(runc, max(deadline.left, 10)) is not None:
        with log.tolerated("restore.cleanup_failed", "CRIU has left something in the container"):
            arrival.before_resume(restoring, waiting.pid)
        launch.hold(record)
        gate.open()
        if gate.wait(runc, max(deadline.left, 10)) is not None:
            try:
                launch.give_gpus(record, restoring.node)
            except (TardisError, OSError):
                plan.rearm(undo_dir)
                raise
            if not stay_frozen:
                launch.release(record, restoring.node)
        gate.open()
    if not waiting.is_detached:
        process.wait_until(lambda: runc.poll() is not None or record.status(), deadline.left)
    elif not process.wait_until(lambda: runc.poll() is not None, max(deadline.left, 10)) or runc.returncode:
        # runc has killed the process, if it ever ran.
        plan.rearm(undo_dir)
        raise _failure(waiting.call)
    if waiting.relay:
        _pass_terminal_on(waiting.relay, Path(original.value("console-socket")).absolute(), record)


def _serving(order: Order, restoring: Restoring) -> contextlib.AbstractContextManager[ServerLink]:
    from tardis.lazy import service

    restoring.flags.append(argv.option("lazy-pages"))
    # A huge page would put zeros in the place of its lazy neighbours. CRIU undoes this for each process.
    restoring.before_exec.append(libc.refuse_huge_pages)
    return service.started(order, restoring.scratch, restoring.record, restoring.node)


def _configure_criu(restoring: Restoring, found: Manifest | None, gate: steering.Gate) -> None:
    repeated = found.options if found else _ASSUMED_OPTIONS
    options = [*steering.COMMON, *repeated, *restoring.options, "network-lock skip", gate.option]
    if found and found.ran_on.baseline:
        # CRIU would refuse the state of registers that the job has never used.
        options.append("cpu-cap=none")
    inherited = edits.inherited_criu_config(restoring.bundle.spec)
    steering.configure(restoring.node.state.criu_config(restoring.record.container), inherited, options)


def _reach(gate: steering.Gate, under_way: RestoreCall) -> int:
    while (pid := gate.wait(under_way.runc, min(under_way.deadline.left, 0.2))) is None:
        if under_way.runc.poll() is not None or not under_way.deadline.left:
            raise _failure(under_way)
        scratch.trim_log(under_way.restoring.scratch / "restore.log")
    return pid


def _pass_terminal_on(relay: console.Relay, socket: Path, record: Record) -> None:
    """Without the engine listening, a fresh start would fail too. The checkpoint is not at fault."""
    try:
        relay.pass_on(socket)
    except OSError as error:
        record.runc.run("delete", "--force", record.container.id)
        message = f"the console socket {socket} cannot be used: {error}"
        raise RefusedError(message, reason=Reason.IO_ERROR) from None


def _failure(failed: RestoreCall) -> RestoreError:
    """End runc, and say what went wrong."""
    runc, original, restoring, needed, undo_dir, deadline = failed
    timed_out, criu_log = runc.poll() is None, restoring.scratch / "restore.log"
    call.end(Process.of(runc.pid))
    runc.poll()
    hint = scratch.keep_log(criu_log, restoring.record, restoring.node)
    if timed_out:
        message = f"the restore did not end within restore_timeout ({deadline.seconds:.0f}s)"
        return RestoreError(message, hint=hint, reason="timeout")
    if from_hook := plan.failure(undo_dir):
        return from_hook
    said = explain.last_error(Path(original.value("log"))) if original.value("log") else ""
    fallback = said or f"runc restore exited {runc.returncode}", Reason.RUNC_FAILED
    message, reason = ("hook" not in said and explain.failure(criu_log)) or fallback
    if reason in explain.UNEXPLAINED:
        limit = restoring.bundle.memory_limit
        fault = explain.node_fault(said, restoring.scratch, restoring.node, needed, limit)
        message, reason = fault or (message, reason)
    return RestoreError(message, hint=hint, reason=reason)
