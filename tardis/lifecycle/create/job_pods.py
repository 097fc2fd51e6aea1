"""Which job a pod of a Job or a Deployment carries on. Each of their pods has a new name."""

from __future__ import annotations

import contextlib
import os
import random
import re
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from tardis import log
from tardis.bundle import engine
from tardis.bundle.config import Bundle
from tardis.bundle.job import KUBERNETES, Job, Pod
from tardis.checkpoint import facts, keys, reading
from tardis.errors import ClaimError, RefusedError, RestoreError
from tardis.lifecycle import claims, engine_notes
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Store
from tardis.store.model import ClaimPhase, Head, Holder, WorkloadState

_LABEL = "batch.kubernetes.io/"
_POLL = 0.5
# A Deployment replaces a pod at once, and that pod's node may take so many seconds to say that it is leaving.
NOTICED_WITHIN = 5


class Workload(NamedTuple):
    kind: str
    name: str
    # What a pod's job is named after, if not the pod. A Job that is made anew and a rollout each change it.
    stem: str | None = None
    completion_index: str | None = None

    def __str__(self) -> str:
        return f"{self.kind}/{self.name}"


def workload(pod: Pod, bundle: Bundle, node: Node) -> Workload:
    """From the labels of the pod's sandbox, which containerd has. The API server is not asked."""
    try:
        labels = engine_notes.pod_labels(pod.sandbox, engine.containerd_address(), node)
    except engine_notes.UnknownError as error:
        message = f"it is not known whether this pod belongs to a Job: {error}"
        raise RefusedError(
            message, hint="Check the setting ctr, or set TARDIS_JOB", reason="owner_unknown"
        ) from None
    if (name := labels.get(f"{_LABEL}job-name")) and (uid := labels.get(f"{_LABEL}controller-uid")):
        # The label came with Kubernetes 1.28, and the variable earlier.
        index = labels.get(f"{_LABEL}job-completion-index") or bundle.variables.get("JOB_COMPLETION_INDEX")
        return Workload("Job", name, f"{name}.{uid[:8]}", index)
    if template := labels.get("pod-template-hash"):
        # Kubernetes cuts a long name short before it adds the last five letters.
        name = pod.name[:-5].removesuffix("-").removesuffix(f"-{template}")
        return Workload("Deployment", name, f"{name}.{template}")
    if "statefulset.kubernetes.io/pod-name" in labels:
        return Workload("StatefulSet", pod.name.rpartition("-")[0])
    return Workload("Pod", pod.name)


def interchangeable(group: str, pod: Pod, store: Store, node: Node, doubt: float = 0) -> str:
    """Where pods have no index: the name of a worker that has lost its pod, or else a new name.

    For `doubt` seconds, a worker that runs may yet turn out to be leaving.
    """
    pattern = re.compile(re.escape(f"{pod.namespace}_") + f"({re.escape(group)}[.]w[0-9a-f]+)_(.*)")

    def parts(job: Job) -> tuple[str, ...]:
        return (
            found.groups() if job.namespace == KUBERNETES and (found := pattern.fullmatch(job.name)) else ()
        )

    # The containers of one pod belong together.
    for record in node.state.records():
        if (
            record.pod
            and record.pod.uid == pod.uid
            and record.pod.container != pod.container
            and parts(record.job)
        ):
            return parts(record.job)[0]
    me, ours = claims.holder("", node), f"{pod.namespace}/{pod.name}"

    def lives(other: Holder) -> bool | None:
        return claims.lives(other, me, True, False, node)

    def fits(worker: JobStore, head: Head) -> bool:
        opened = partial(reading.open_manifest, job=worker.job, keys=keys.load(node))
        with contextlib.suppress(RestoreError):
            if head.current and (found := worker.read(head.current, opened)):
                lacks = head.history.needs_first_cpu and facts.lacking(found.ran_on.first_cpu)
                return not (lacks or facts.machine_differences(found.ran_on))
        return False

    @with_deadline
    def look(store: Store) -> Job | None:
        workers = [each for each in store.jobs() if parts(each.job)[1:] == (pod.container,)]
        return _orphan(store, workers, ours, lives, fits, Deadline(node.claim_wait), doubt)

    orphan = look(store)
    return parts(orphan)[0] if orphan else f"{group}.w{os.urandom(4).hex()}"


def _orphan(
    store: Store,
    workers: list[JobStore],
    pod: str,
    lives: Callable[[Holder], bool | None],
    fits: Callable[[JobStore, Head], bool],
    wait: Deadline,
    doubt: float,
) -> Job | None:
    """None once every worker has been seen to run on, or has nothing to carry on from."""
    first_beats, told = dict[Job, str](), False
    while workers:
        free, unsure = list[tuple[JobStore, Head]](), list[JobStore]()
        for worker, head in zip(workers, store.each(lambda each: each.head(), workers), strict=True):
            if not (claim := head.claim) or not claim.holder or claim.phase == ClaimPhase.FINISHED:
                continue
            has_beaten = first_beats.setdefault(worker.job, claim.beat) != claim.beat
            is_alive = not claim.free and (lives(claim.holder) if not has_beaten else True)
            # A command, such as `tardis gc`, has a job only for a moment.
            runs_on = is_alive and claim.phase == ClaimPhase.RUNNING and claim.holder.container
            if is_alive is False or (is_alive is None and wait.elapsed > claim.holder.lease_seconds):
                if _has_work(head) and claim.holder.pod == pod:
                    return worker.job
                free += [(worker, head)] * _has_work(head)
            elif runs_on and wait.elapsed < doubt:
                unsure.append(worker)
            elif not runs_on:
                unsure.append(worker)
                if is_alive and not wait.left:
                    message = (
                        f"{claim.holder}, which this pod may be meant to carry on, is still {claim.phase}"
                    )
                    raise ClaimError(message, hint="Kubernetes tries again")
        if free:
            # At random, so that pods that start together seldom want the same one.
            random.shuffle(free)
            return next((each for each in free if not free[1:] or fits(*each)), free[0])[0].job
        if workers := unsure:
            if not told:
                log.info("claim.waiting", f"waiting to see whether {len(workers)} other workers run on")
            told = True
            time.sleep(_POLL)
    return None


def _has_work(head: Head) -> bool:
    is_given_up = head.history.standing.state == WorkloadState.DELETED
    return not is_given_up and bool(
        head.current or head.obstruction or head.history.removed or head.history.is_reset
    )
