"""What a job's Checkpoint is to say, by its store."""

from __future__ import annotations

import contextlib
from functools import partial

from tardis import store, units
from tardis.admin import inventory
from tardis.admin.inventory import JobStatus
from tardis.bundle import cpu
from tardis.bundle.job import KUBERNETES, Job
from tardis.checkpoint import facts, keys, reading
from tardis.checkpoint.findings import Finding
from tardis.checkpoint.manifest import Manifest
from tardis.errors import TardisError
from tardis.kubernetes import objects
from tardis.kubernetes.objects import Object
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore
from tardis.store.model import KEPT_AFTER_DELETION, Location, WorkloadState

_MOST_SHOWN = 10


def look(jobs: list[tuple[str, str]], node: Node) -> list[Object | None]:
    """For each store and name, what the job's Checkpoint is to say. None if its store cannot be read."""

    def one(base: str, name: str) -> Object | None:
        with contextlib.suppress(TardisError):
            return _in_full(store.open_job(Location(base), Job(KUBERNETES, name), node.store_timeout), node)
        return None

    return [one(*each) for each in jobs]


def sweep(node: Node) -> Object:
    """Every pod's job, in the stores that no other node has gone through within the hour."""
    found = inventory.take(
        node, None, lambda job: bool(objects.place_of(job)), chore=("publish", objects.SWEEP_EVERY)
    )
    # Another node has other jobs at that path.
    shared = [each for each in found.stores if each != Location(node.checkpoint_dir.resolve())]
    return {"stores": shared, "jobs": [_in_brief(each) for each in found.jobs]}


def _in_brief(job: JobStatus) -> Object:
    summary, (state, since) = job.summary, job.summary.standing
    items = [each for each in summary.items if each.kind.is_checkpoint]
    expiries = {
        WorkloadState.SUSPENDED: "never",
        WorkloadState.DELETED: units.timestamp(since + KEPT_AFTER_DELETION),
    }
    shown = (
        {
            "name": it.name,
            "kind": it.kind,
            "taken": units.timestamp(it.created),
            "size": units.show_size(it.size),
        }
        | ({"note": note} if (note := it.problem or it.note) else {})
        for it in items[:_MOST_SHOWN]
    )
    holder = summary.claim.holder if summary.claim else None
    status = {
        "job": str(job.store.job),
        "store": job.store.base,
        "state": job.state,
        "pod": (job.holder and job.holder.pod.partition("/")[2]) or None,
        "savedAt": summary.current and units.timestamp(summary.current.created),
        "size": summary.current and units.show_size(summary.current.size),
        "checkpoints": list(shown) or None,
        "standing": state,
        "expires": expiries.get(state),
    }
    is_empty = job.held is False and not items and not summary.problem
    return {"name": job.store.job.name, "status": status, "run": holder and holder.run, "is_empty": is_empty}


@with_deadline
def _in_full(job_store: JobStore, node: Node) -> Object:
    view, head, found = _in_brief(inventory.status_of(job_store, node)), job_store.head(), None
    with contextlib.suppress(TardisError):
        opened = partial(reading.open_manifest, job=job_store.job, keys=keys.load(node))
        found = job_store.read(head.current, opened) if head.current else None
    running = next(
        (it for it in node.state.records(job_store.job) if it.run == view["run"] and it.alive()), None
    )
    needs = _needs(found, running, node)
    if found and needs and head.history.needs_first_cpu:
        needs["features"] = " ".join(sorted({*needs["features"].split(), *found.ran_on.first_cpu}))
    return view | {
        "cpu": needs,
        "current": found and found.id,
        "findings": shown_findings(found.findings if found else ()),
    }


def _needs(found: Manifest | None, running: Record | None, node: Node) -> Object | None:
    """Of the next node. The replacement of a pod that runs may be made before its last checkpoint."""
    if found and not (running and running.run != found.run):
        then = found.ran_on
        features, registers, level, gpu = then.cpu_features, then.register_sets, then.baseline, then.gpu
    elif running:
        from tardis.carry.process import cpuid
        from tardis.lifecycle.gpu import notes

        gpu = use.facts if (use := notes.use(running, node)) else None
        level, registers = running.cpu_baseline, tuple(facts.register_sets())
        features = (
            cpu.features(level) if level and cpuid.holds(running, node).exists() else facts.cpu_features()
        )
    else:
        return None
    without = () if level or registers is None else facts.REGISTER_SETS.difference(registers)
    needs: Object = {"features": " ".join(sorted(features)), "without": " ".join(sorted(without))}
    # The status is patched, so only a null takes away the GPU of an earlier job of this name.
    return needs | {"gpu": gpu and {"driver": gpu.driver, "models": sorted({*gpu.models})}}


def shown_findings(found: tuple[Finding, ...]) -> list[Object] | None:
    return [{"verdict": each.verdict, "message": str(each), "remedy": each.remedy} for each in found] or None
