"""What a node does for an errand."""

from __future__ import annotations

from tardis import log, store, units
from tardis.admin import inventory, steering
from tardis.bundle.job import KUBERNETES, Job
from tardis.checkpoint import findings
from tardis.errors import Reason, TardisError
from tardis.kubernetes.objects import Object
from tardis.kubernetes.views import shown_findings
from tardis.lifecycle.save import take
from tardis.lifecycle.save.request import Request
from tardis.node.context import Node
from tardis.node.record import Record, Trigger
from tardis.store.model import Location, WorkloadState


def run(base: str, name: str, action: str, argument: str, node: Node) -> Object:
    """What an owner or the controller has asked for. Returns fields for the status."""
    log.bind(job=(job := Job(KUBERNETES, name)))
    running = next((each for each in node.state.records(job) if each.holds_claim and each.status()), None)
    if running:
        log.bind(**running.log_fields())
    if action in ("check", "save"):
        if not running:
            raise TardisError("the job is not running", reason=Reason.NOT_RUNNING)
        return _check(running, node) if action == "check" else _save(running, node)
    found = inventory.status_of(store.open_job(Location(base), job, node.store_timeout), node)
    if action == "afresh":
        steering.start_afresh(found, running, node)
        return {"message": "The job's next container starts afresh"}
    if action == "recover":
        steering.go_back(found, argument, running, node)
        return {"message": f"The job's next container carries on from {argument}"}
    steering.note_workload(found, WorkloadState(argument), node)
    return {}


def _check(record: Record, node: Node) -> Object:
    risks = findings.risks(found := take.check(record, node.checkpoint_timeout, node))
    message = f"The job would not survive a move: {risks[0]}" if risks else "The job would survive a move"
    return {"message": message, "findings": shown_findings(found)}


def _save(record: Record, node: Node) -> Object:
    try:
        taken = take.take(record, Request(Trigger.MANUAL, node.checkpoint_timeout, leave_running=True), node)
    except TardisError as error:
        return {
            "error": str(error),
            **({"findings": shown_findings(it)} if (it := findings.behind(error)) else {}),
        }
    return {"message": f"Saved {units.show_size(taken.size)}, and the job runs on"}
