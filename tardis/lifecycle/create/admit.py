"""Letting an enabled container in: its record, its volume, its job's claim and its config."""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import dataclass, replace
from functools import partial

from tardis import log, storage
from tardis.bundle import binds, config, cpu, edits, engine, job, seccomp
from tardis.bundle import options as variables
from tardis.bundle.config import Bundle, Spec
from tardis.bundle.options import Options
from tardis.checkpoint import keys
from tardis.criu import program, steering
from tardis.errors import (
    ClaimError,
    ConfigError,
    Reason,
    RefusedError,
    SettingsError,
    StorageError,
    TardisError,
)
from tardis.lifecycle import agent_link, attachment, claims, node_fate, pre_stop
from tardis.lifecycle.teardown import retire
from tardis.linux.process import Deadline, Process
from tardis.linux.worker import Worker
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Container, Record
from tardis.runc.call import Runc
from tardis.storage import directories, policy
from tardis.storage.base import Reach, Volume
from tardis.store import open_store
from tardis.store.deadline import bounded

# runc kills a hook that takes longer. The restore's own deadline comes first.
_ROOTFS_HOOK_TIMEOUT = 86400
# How much longer an agent that is still starting gets. The kubelet ends a create after two minutes.
_SLOW_AGENT = 80
_EDIT_TIMEOUT = 600


@dataclass(frozen=True)
class NewContainer:
    """An enabled container, as its engine asked for it."""

    container: Container
    runc: Runc
    bundle: Bundle
    options: Options
    problems: tuple[variables.Problem, ...]
    is_interchangeable: bool = False

    @property
    def pod(self) -> job.Pod | None:
        return job.pod_of(self.bundle.annotations)

    @property
    def job(self) -> job.Job:
        return job.identify(self.container.namespace, self.container.id, self.pod, self.options)


def if_enabled(
    container: Container, runc: Runc, bundle: Bundle, node: Node | None = None
) -> NewContainer | None:
    """None for a container that did not opt in. Mistakes in its variables are logged either way."""
    if engine.is_auxiliary(bundle):
        return None
    options, problems = variables.with_defaults(bundle.variables, node or Node())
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
    record, any_checkpoint = _register_under_its_name(new, node)
    # A restore would say it too, but only once the job has run for nothing.
    if not any_checkpoint and (fault := program.fault(node)):
        message = f"the job cannot be saved: {fault.message}"
        log.error("job.at_risk", message, reason=fault.reason, hint=fault.hint)
        record = node.state.apply(record, transitions.inspected, ("criu",))
    try:
        _prepare_bundle(record, new.bundle, any_checkpoint, node)
    except RefusedError:
        retire.retire(record, node)
        raise
    return pre_stop.watch(record, node), any_checkpoint


def adopt(running: NewContainer, init: Process, node: Node) -> Record:
    """Take on a container that was created without Tardis's help."""
    log.warning("container.adopted", "this container has no record, so it gets one now")
    record = node.state.apply(_register(running, node)[0], transitions.started, init)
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


def _register_under_its_name(new: NewContainer, node: Node) -> tuple[Record, bool]:
    if not (node.kubernetes_jobs and (pod := new.pod)) or new.options.job:
        return _register(new, node)
    from tardis.lifecycle.create import job_pods

    def named(name: str, *, is_interchangeable: bool = False) -> NewContainer:
        found = replace(new, options=replace(new.options, job=name), is_interchangeable=is_interchangeable)
        log.bind(job=found.job)
        return found

    if not (owner := job_pods.owner(pod, new.bundle, node)):
        return _register(new, node)
    if owner.completion_index:
        return _register(named(f"{owner.name}.{owner.completion_index}"), node)
    if storage.reach(volume := _locate(new, node)) is Reach.ONE_AT_A_TIME:
        hint = "Give the Job `completionMode: Indexed`"
        raise StorageError("a pod cannot find its predecessor's EBS volume", hint=hint, reason="bad_variable")
    wait, pool = Deadline(node.claim_wait), open_store(volume.store, node.store_timeout)
    while True:
        name = job_pods.interchangeable(owner.name, pod, pool, node)
        # Another new pod may have chosen the same worker.
        with contextlib.suppress(*[ClaimError] * bool(wait.left)):
            return _register(named(name, is_interchangeable=True), node)
        time.sleep(0.2)


def _register(new: NewContainer, node: Node) -> tuple[Record, bool]:
    state = node.state
    record = Record(
        new.container,
        new.runc,
        new.bundle.path,
        _locate(new, node),
        new.options,
        new.pod,
        run=os.urandom(8).hex(),
        created=time.time(),
        creator=Process.current(),
        containerd=engine.containerd_address(),
        progress_before=0,
        is_interchangeable=new.is_interchangeable,
    )
    retire.release_ended(record.job, node)
    if state.add(record):
        raise ClaimError(f"the container {new.container} is already being created")
    try:
        attachment.attach(record, node)
    except RefusedError as error:
        if storage.reach(record.volume) is Reach.ONE_AT_A_TIME:
            # It may be attached by now. A retry gets the time to carry on from there.
            retry = storage.provider(record.volume.kind).attach_time(node)
            attachment.detach_later(record, node, delay=retry if error.reason == Reason.EBS_PENDING else 0)
        state.remove(record.container, record.run)
        raise
    try:
        _ensure_agent(record, node)
        return claims.hold(record, node)
    except RefusedError:
        attachment.detach_later(record, node)
        state.remove(record.container, record.run)
        raise


def _locate(new: NewContainer, node: Node) -> Volume:
    if fatal := [problem.message for problem in new.problems if problem.fatal]:
        raise StorageError("; ".join(fatal), reason="bad_variable")
    if max(map(len, new.job.path.parts)) > 255:
        raise StorageError("the job's name is too long for a directory", reason="bad_variable")

    def work() -> Volume:
        volume = storage.provider(storage.kind_for(new.options, node)).locate(new.job, new.options, node)
        policy.check_out_of_reach(volume, new.bundle, node)
        if new.options.save_mounts:
            binds.check_named(new.bundle, new.options.workdir_container_path, new.options.save_mounts)
        return volume

    where = new.options.networkfs_host_path or new.options.checkpoint_host_path or node.checkpoint_dir
    return bounded(f"the store {where}", node.store_timeout, work)


def _ensure_agent(record: Record, node: Node) -> None:
    try:
        agent_link.ensure(node)
        if record.volume.is_bucket and not (agent_link.ask(node, "ping") or {"buckets": 1}).get("buckets"):
            message = "nothing would renew the job's claim: the agent is of a release that knows no buckets"
            raise ClaimError(message, hint="Run `tardis install --restart`", reason="agent_unavailable")
        return
    except ClaimError:
        raise
    except TardisError as error:
        if not claims.is_shared(record, node):
            log.failure("agent.unavailable", "exit codes, timers and notices will be missed", error)
            return
    try:
        agent_link.ensure(node, patience=_SLOW_AGENT)
    except TardisError as error:
        message = f"nothing would renew the job's claim: {error.message}"
        raise ClaimError(message, hint=error.hint, reason=error.reason) from None


def _blocks_unsaveable(options: Options, bundle: Bundle, node: Node) -> bool:
    if options.block_unsaveable is not None:
        return options.block_unsaveable
    at_any_time = options.checkpoint_on_stop or options.checkpoint_interval or node.cloud != "none"
    return bool(at_any_time) or seccomp.has_unconfined_nodejs(bundle)


def _load_restore() -> None:
    from tardis.carry import registry
    from tardis.lifecycle import restore  # noqa: F401

    registry.resources()


def _prepare_bundle(record: Record, bundle: Bundle, any_checkpoint: bool, node: Node) -> None:
    destination = record.options.workdir_container_path
    criu_config = node.state.criu_config(record.container)
    replaced_cwd, blocks = None, _blocks_unsaveable(record.options, bundle, node)

    def change(spec: Spec) -> None:
        nonlocal replaced_cwd
        if destination:
            replaced_cwd = edits.add_workdir(spec, record.volume.work, destination)
        else:
            edits.remove_workdir(spec)
        if record.options.cpu_baseline:
            cpu.hold(spec, record.options.cpu_baseline)
        binds.choose(spec, record.options.save_mounts, destination if record.volume.is_bucket else None)
        edits.use_criu_config(spec, criu_config)
        (seccomp.block_unsaveable if blocks else seccomp.remove_added_profile)(spec)
        if any_checkpoint:
            argument = f"--plan={node.state.plan_link(record.container)}"
            edits.register_hook(spec, edits.ROOTFS_HOOK, [argument], _ROOTFS_HOOK_TIMEOUT)
        else:
            edits.remove_hook(spec, edits.ROOTFS_HOOK)

    def edit() -> str | None:
        config.edit(record.bundle, change, node.oci_schema)
        return replaced_cwd

    try:
        steering.configure(criu_config, edits.inherited_criu_config(bundle.spec))
        if any_checkpoint:
            # Loading the schema's validator takes as long as loading the restore, so each gets a core.
            with Worker(edit) as editing:
                _load_restore()
                replaced_cwd = editing.result(
                    _EDIT_TIMEOUT, ConfigError("config.json was not edited in time")
                )
        else:
            edit()
    except (TardisError, OSError) as error:
        if destination and not isinstance(error, RefusedError):
            raise StorageError(f"the work directory cannot be mounted: {error}") from error
        raise
    if destination:
        make = partial(directories.make_work, record.volume, *bundle.host_user())
        bounded(f"the store {record.volume.store}", node.store_timeout, make)
        log.info("workdir.mounted", f"the work directory is at {destination}", path=record.volume.work)
    if blocks:
        log.info("container.seccomp_added", "io_uring and multipath TCP, which CRIU cannot save, are refused")
    if replaced_cwd:
        log.warning("workdir.cwd_replaced", f"the cwd was {replaced_cwd} and is now {destination}")
