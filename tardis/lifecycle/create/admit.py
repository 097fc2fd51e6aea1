"""Whether a container is Tardis's to look after, and whether this node lets it in."""

from __future__ import annotations

from tardis import log
from tardis.bundle import cpu, engine
from tardis.bundle import options as variables
from tardis.bundle.config import Bundle
from tardis.checkpoint import keys
from tardis.criu import program
from tardis.errors import RefusedError, SettingsError, StorageError
from tardis.lifecycle import agent_link, node_fate
from tardis.lifecycle.create import register
from tardis.lifecycle.create.register import NewContainer
from tardis.linux.process import Process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Container, Record
from tardis.runc.call import Runc


def if_enabled(container: Container, runc: Runc, bundle: Bundle, node: Node) -> NewContainer | None:
    """None for a container that did not opt in. Mistakes in its variables are logged either way."""
    if engine.is_auxiliary(bundle):
        return None
    options, problems = variables.with_defaults(bundle.variables, node)
    found = NewContainer(container, runc, bundle, options, tuple(problems))
    log.bind(job=found.job)
    if pod := found.pod:
        log.bind(pod_namespace=pod.namespace, pod_name=pod.name, pod_uid=pod.uid or None)
    for problem in problems:
        log.error("variable.invalid", problem.message, variable=problem.variable, reason="bad_variable")
    mistaken = [each.message for each in problems if each.variable == "TARDIS_ENABLE"]
    if mistaken and options.names_storage:
        raise StorageError(mistaken[0], reason="bad_variable")
    return found if options.enable else None


def admit(new: NewContainer, node: Node) -> tuple[Record, bool]:
    """The container's record, and whether its job has anything to restore. Raises RefusedError."""
    _check_settings(node)
    if node_fate.is_doomed(node):
        raise RefusedError(
            "this node has had its preemption notice, and starts no more enabled containers",
            hint="Create the container on another node",
            reason="node_doomed",
        )
    if (level := new.options.cpu_baseline) and level not in cpu.levels_here():
        hint = "Create the container on a node of that level, or lower TARDIS_CPU_BASELINE"
        raise RefusedError(f"this node's CPU is below {level}", hint=hint, reason="cpu_too_old")
    record, any_checkpoint = register.under_its_name(new, node)
    # A restore would say it too, but only once the job has run for nothing.
    if not any_checkpoint and (fault := program.fault(node)):
        message = f"the job cannot be saved: {fault.message}"
        log.error("job.at_risk", message, reason=fault.reason, hint=fault.hint)
        record = node.state.apply(record, transitions.inspected, ("criu",))
    return record, any_checkpoint


def adopt(running: NewContainer, init: Process, node: Node) -> Record:
    """Take on a container that was created without Tardis's help."""
    log.warning("container.adopted", "this container has no record, so it gets one now")
    record = node.state.apply(register.register(running, node)[0], transitions.started, init)
    agent_link.watch(node)
    return record


def _check_settings(node: Node) -> None:
    try:
        node.check_guards()
    except SettingsError as error:
        raise RefusedError(error.message, hint="Correct the node's settings", reason=error.reason) from None
    keys.load(node)
    for problem in node.problems:
        log.error("settings.invalid", problem, reason="bad_setting")
