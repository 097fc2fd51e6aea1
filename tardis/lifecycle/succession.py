"""A Deployment's rolling update: the new pod has to be ready before the old one is stopped.

With TARDIS_JOB both are one job, so the new pod asks for it. It does that by claiming a second name in the
store, which has no data. The agent of the old pod's node sees that claim, and stops the old container.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

from tardis import store
from tardis.bundle.job import Job
from tardis.errors import ClaimError, TardisError
from tardis.lifecycle import engine_notes
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.interface import JobStore
from tardis.store.model import ClaimState, Holder

# NAMESPACE/DEPLOYMENT-REVISION-RANDOM. Kubernetes cuts a long name short before it adds the last five.
_POD_NAME = re.compile(r"(.+)-([bcdfghjklmnpqrstvwxz2456789]{1,10})-?[bcdfghjklmnpqrstvwxz2456789]{5}")
# A request is renewed six times in so many seconds.
_LEASE = 9
# How long the old pod leaves the job to a new one whose create has given up waiting, and is tried again.
_PRECEDENCE = 120


def applies_to(record: Record) -> bool:
    return bool(record.is_named and record.pod and _revision(f"{record.pod.namespace}/{record.pod.name}"))


def requests(record: Record, timeout: float | None) -> JobStore:
    """No container's name has a plus in it, so this is no pod's job."""
    return store.open_job(record.storage.store, Job(record.job.namespace, f"{record.job.name}+next"), timeout)


def replaces(new: Holder | None, old: Holder | None) -> bool:
    """Whether the one's pod is a later pod than the other's, of another revision of the same Deployment."""
    if not (new and old and (ours := _revision(new.pod)) and (theirs := _revision(old.pod))):
        return False
    return ours[0] == theirs[0] and ours[1] != theirs[1] and new.pod_created > old.pod_created


def holder_of(claim: ClaimState | None) -> Holder | None:
    return claim.holder if claim and not claim.free else None


def pod_created(record: Record) -> float:
    """When containerd made the bundle of the pod's sandbox, or 0."""
    with contextlib.suppress(OSError):
        if record.pod and record.pod.sandbox:
            return (record.bundle.parent / record.pod.sandbox / "config.json").stat().st_mtime
    return 0


@contextlib.contextmanager
def taking_turns(record: Record, job_store: JobStore, me: Holder, node: Node) -> Iterator[bool]:
    """Acquire the job's claim inside this block, in a worker. Yields whether its holder may be about to go.

    Raises ClaimError if a pod that replaces this one has asked for the job.
    """
    if not applies_to(record):
        yield True
        return
    request = (asked := requests(record, node.store_timeout)).head()
    if replaces(asker := holder_of(request.claim), me) and request.silence < _PRECEDENCE:
        raise ClaimError(f"the job {record.job} goes to {asker}, which replaces this pod")
    holder = holder_of(job_store.claim())
    if replaces(me, holder) and _is_of_a_deployment(record, node):
        renewer = (lease := asked.acquire(me, lambda _: False, 0, 0)[0]).keep_alive(_LEASE)
        try:
            yield True
        finally:
            renewer.stop()
            renewer.join()
    else:
        yield not replaces(holder, me)
        if not asker:
            return
        lease = asked.acquire(me, lambda _: False, 0, 0)[0]
    with contextlib.suppress(TardisError):
        lease.release()


def _revision(pod: str) -> tuple[str, ...] | None:
    return found.groups() if (found := _POD_NAME.fullmatch(pod)) else None


def _is_of_a_deployment(record: Record, node: Node) -> bool:
    """The pods of a CronJob can have such names too."""
    with contextlib.suppress(engine_notes.UnknownError):
        sandbox = record.pod.sandbox if record.pod else ""
        return "pod-template-hash" in engine_notes.pod_labels(sandbox, record.containerd, node)
    return False
