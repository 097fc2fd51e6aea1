"""Which job a pod of a Kubernetes Job carries on. Each of its pods has a new name, and its UID lasts."""

from __future__ import annotations

import os
import random
import re
import time
from collections.abc import Callable
from typing import NamedTuple

from tardis import log
from tardis.bundle import engine
from tardis.bundle.config import Bundle
from tardis.bundle.job import KUBERNETES, Job, Pod
from tardis.errors import ClaimError, RefusedError
from tardis.lifecycle import claims, engine_notes
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore, Store
from tardis.store.model import ClaimPhase, Head, Holder

_LABEL = "batch.kubernetes.io/"
_POLL = 0.5


class OwningJob(NamedTuple):
    # The Job's name and the start of its UID, so that a Job that is made anew starts afresh.
    name: str
    completion_index: str | None


def owner(pod: Pod, bundle: Bundle, node: Node) -> OwningJob | None:
    """From the labels of the pod's sandbox, which containerd has. The API server is not asked."""
    try:
        labels = engine_notes.pod_labels(pod.sandbox, engine.containerd_address(), node)
    except engine_notes.UnknownError as error:
        message = f"it is not known whether this pod belongs to a Job: {error}"
        raise RefusedError(
            message, hint="Check the setting ctr, or set TARDIS_JOB", reason="owner_unknown"
        ) from None
    name, uid = labels.get(f"{_LABEL}job-name"), labels.get(f"{_LABEL}controller-uid")
    # The label came with Kubernetes 1.28, and the variable earlier.
    index = labels.get(f"{_LABEL}job-completion-index") or bundle.variables.get("JOB_COMPLETION_INDEX")
    return OwningJob(f"{name}.{uid[:8]}", index) if name and uid else None


def interchangeable(group: str, pod: Pod, store: Store, node: Node) -> str:
    """For a Job that is not indexed: the name of a worker that has lost its pod, or else a new name."""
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

    @with_deadline
    def look(store: Store) -> Job | None:
        workers = [each for each in store.jobs() if parts(each.job)[1:] == (pod.container,)]
        return _orphan(store, workers, ours, lives, Deadline(node.claim_wait))

    orphan = look(store)
    return parts(orphan)[0] if orphan else f"{group}.w{os.urandom(4).hex()}"


def _orphan(
    store: Store, workers: list[JobStore], pod: str, lives: Callable[[Holder], bool | None], wait: Deadline
) -> Job | None:
    """None once every worker has been seen to run on, or has nothing to carry on from."""
    first_beats, told = dict[Job, str](), False
    while workers:
        free, unsure = list[tuple[bool, float, Job]](), list[JobStore]()
        for worker, head in zip(workers, store.each(lambda each: each.head(), workers), strict=True):
            if not (claim := head.claim) or not claim.holder or claim.phase == ClaimPhase.FINISHED:
                continue
            has_beaten = first_beats.setdefault(worker.job, claim.beat) != claim.beat
            is_alive = not claim.free and (lives(claim.holder) if not has_beaten else True)
            if is_alive is False or (is_alive is None and wait.elapsed > claim.holder.lease_seconds):
                # At random, so that pods that start together seldom want the same one.
                free += [(claim.holder.pod == pod, random.random(), worker.job)] * _has_work(head)
            elif not is_alive or claim.phase != ClaimPhase.RUNNING:
                unsure.append(worker)
                if is_alive and not wait.left:
                    message = (
                        f"{claim.holder}, which this pod may be meant to carry on, is still {claim.phase}"
                    )
                    raise ClaimError(message, hint="Kubernetes tries again")
        if free:
            return max(free)[2]
        if workers := unsure:
            if not told:
                log.info("claim.waiting", f"waiting to see whether {len(workers)} workers of the Job run on")
            told = True
            time.sleep(_POLL)
    return None


def _has_work(head: Head) -> bool:
    return bool(head.current or head.obstruction or head.history.removed)
