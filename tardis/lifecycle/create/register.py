"""Giving a new container its record, its store, its agent and its job's claim."""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import replace
from typing import NamedTuple

from tardis import log, storage
from tardis.bundle import binds, engine, job
from tardis.bundle import options as variables
from tardis.bundle.config import Bundle
from tardis.bundle.options import Options
from tardis.errors import ClaimError, Reason, RefusedError, StorageError, TardisError
from tardis.lifecycle import agent_link, attachment, claims
from tardis.lifecycle.groups import scopes
from tardis.lifecycle.teardown import retire
from tardis.linux.process import Deadline, Process
from tardis.node.context import Node
from tardis.node.record import Container, Record
from tardis.runc.call import Runc
from tardis.storage import policy
from tardis.storage.base import JobStorage, Reach
from tardis.store import open_store
from tardis.store.deadline import bounded

# How much longer an agent that is still starting gets. The kubelet ends a create after two minutes.
_SLOW_AGENT = 80


class NewContainer(NamedTuple):
    """An enabled container, as its engine asked for it."""

    container: Container
    runc: Runc
    bundle: Bundle
    options: Options
    problems: tuple[variables.Problem, ...]
    is_interchangeable: bool = False
    # The name of its pod's Job.
    owner: str | None = None
    workload: str = ""
    is_owned: bool = False

    @property
    def pod(self) -> job.Pod | None:
        return job.pod_of(self.bundle.annotations)

    @property
    def job(self) -> job.Job:
        return job.identify(self.container.namespace, self.container.id, self.pod, self.options)


def under_its_name(new: NewContainer, node: Node) -> tuple[Record, bool]:
    """Like `register`, but a pod of a Job or a Deployment first gets the name of its predecessor's job."""
    if not (node.kubernetes_jobs and (pod := new.pod)):
        return register(new, node)
    from tardis.lifecycle.create import job_pods

    if new.options.job:
        # Such a job outlasts its Job, and so does its group. It is also the way round a missing `ctr`.
        with contextlib.suppress(RefusedError):
            found = job_pods.workload(pod, new.bundle, node)
            new = new._replace(workload=str(found), owner=found.name if found.kind == "Job" else None)
        return register(new, node)

    def named(name: str, *, is_interchangeable: bool = False) -> NewContainer:
        renamed = new._replace(options=replace(new.options, job=name), is_owned=True)
        log.bind(job=renamed.job)
        return renamed._replace(is_interchangeable=is_interchangeable)

    found = job_pods.workload(pod, new.bundle, node)
    new = new._replace(workload=str(found), owner=found.stem if found.kind == "Job" else None)
    if not found.stem:
        return register(new, node)
    if found.completion_index:
        return register(named(f"{found.stem}.{found.completion_index}"), node)
    if storage.reach(place := _locate(new, node)) is Reach.ONE_AT_A_TIME:
        if found.kind == "Deployment":
            return register(new, node)
        hint = "Give the Job `completionMode: Indexed`"
        raise StorageError("a pod cannot find its predecessor's EBS volume", hint=hint, reason="bad_variable")
    wait, pool = Deadline(node.claim_wait), open_store(place.store, node.store_timeout)
    doubt = job_pods.NOTICED_WITHIN * (found.kind == "Deployment")
    while True:
        name = job_pods.interchangeable(found.stem, pod, pool, node, doubt)
        # Another new pod may have chosen the same worker.
        with contextlib.suppress(*[ClaimError] * bool(wait.left)):
            return register(named(name, is_interchangeable=True), node)
        time.sleep(0.2)


def register(new: NewContainer, node: Node) -> tuple[Record, bool]:
    """The container's record, and whether its job has anything to restore. A refusal leaves no record."""
    state, place = node.state, _locate(new, node)
    # Members meet in their store, and a job on managed EBS has one to itself.
    can_meet = storage.reach(place) is not Reach.ONE_AT_A_TIME
    if new.options.group and not can_meet:
        raise StorageError("TARDIS_GROUP needs a store that its members share", reason="bad_variable")
    record = Record(
        new.container,
        new.runc,
        new.bundle.path,
        place,
        new.options,
        new.pod,
        run=os.urandom(8).hex(),
        created=time.time(),
        creator=Process.current(),
        containerd=engine.containerd_address(),
        progress_before=0,
        is_interchangeable=new.is_interchangeable,
        workload=new.workload,
        is_owned=new.is_owned,
        scopes=scopes.of(new.options, new.pod, new.owner) if can_meet else (),
    )
    retire.release_ended(record.job, node)
    if state.add(record):
        raise ClaimError(f"the container {new.container} is already being created")
    if engine.is_guardian(new.bundle) if new.options.save_exec is None else new.options.save_exec:
        new.container.exec_stamp.touch()
    try:
        attachment.attach(record, node)
    except RefusedError as error:
        if storage.reach(record.storage) is Reach.ONE_AT_A_TIME:
            # It may be attached by now. A retry gets the time to carry on from there.
            retry = storage.provider(record.storage.kind).attach_time(node)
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


def _locate(new: NewContainer, node: Node) -> JobStorage:
    if fatal := [problem.message for problem in new.problems if problem.fatal]:
        raise StorageError("; ".join(fatal), reason="bad_variable")
    if max(map(len, new.job.path.parts)) > 255:
        raise StorageError("the job's name is too long for a directory", reason="bad_variable")

    def work() -> JobStorage:
        place = storage.provider(storage.kind_for(new.options, node)).locate(new.job, new.options, node)
        policy.check_out_of_reach(place, new.bundle, node)
        if new.options.save_mounts:
            binds.check_named(new.bundle, new.options.workdir_container_path, new.options.save_mounts)
        return place

    where = new.options.networkfs_host_path or new.options.checkpoint_host_path or node.checkpoint_dir
    return bounded(f"the store {where}", node.store_timeout, work)


def _ensure_agent(record: Record, node: Node) -> None:
    try:
        agent_link.ensure(node)
        return
    except TardisError as error:
        if not claims.is_shared(record, node):
            log.failure("agent.unavailable", "exit codes, timers and notices will be missed", error)
            return
    try:
        agent_link.ensure(node, patience=_SLOW_AGENT)
    except TardisError as error:
        message = f"nothing would renew the job's claim: {error.message}"
        raise ClaimError(message, hint=error.hint, reason=error.reason) from None
