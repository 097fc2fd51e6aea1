"""Taking the GPUs from a job that is about to be frozen. `giving.py` undoes it, however far it got."""

from __future__ import annotations

import contextlib

from tardis import log, units
from tardis.carry import details
from tardis.carry.gpu import obstacles
from tardis.carry.situation import Saving
from tardis.checkpoint import findings
from tardis.checkpoint.gpu_facts import GpuFacts
from tardis.errors import CheckpointError, Reason
from tardis.gpu import cuda, holders, inventory
from tardis.gpu.cuda import CudaState
from tardis.gpu.libraries import GpuError
from tardis.lifecycle.gpu import notes
from tardis.lifecycle.gpu.notes import Card, Debt, GpuUse, SavedGpus
from tardis.linux import mounts, process
from tardis.linux.process import Deadline, Process
from tardis.linux.worker import Worker
from tardis.node.context import Node
from tardis.node.record import Record

# How long the work that is already on a GPU may take. The job's further CUDA calls block meanwhile.
_LOCK_PATIENCE = 25


def measure(record: Record, node: Node) -> GpuUse | None:
    """Note what the job has of the node's GPUs, if it has a GPU or the driver's files."""
    use = None
    if running := record.status():
        init = running.init.pid
        pids = [each.pid for each in holders.among(process.tree(init))]
        if pids or any(each.point.name.startswith("libcuda.so") for each in mounts.table(init)):
            with contextlib.suppress(GpuError):
                found = inventory.take()
                models = tuple(each.model for each in found.seen_by(init)) if pids else ()
                use = GpuUse(GpuFacts(found.driver, models), inventory.used_by(pids, found.gpus))
        if not notes.debt(record, node):
            notes.note_use(record, node, use)
    return use


def plan(saving: Saving, late: CheckpointError) -> Debt | None:
    """None if no process has a GPU. Raises CheckpointError if they cannot all give theirs up."""
    if not (all := holders.among(process.tree(saving.pid))):
        return None
    try:
        found = inventory.take(each.pid for each in all)
        if not (refusals := [*obstacles.by_the_node(all[0], found, saving)]):
            asking = Worker(lambda: [each.pid for each in all if cuda.restore_thread(each.pid)])
            users = asking.result(saving.deadline.left, late)
            refusals = [*obstacles.by_the_job(all, users, found, saving)]
    except GpuError as error:
        refusals = [
            obstacles.of_node(all[0], error.message, error.hint or "Run `tardis doctor` on this node")
        ]
    if refusals:
        raise findings.refusal(findings.ranked(refusals))
    gpus = found.seen_by(saving.pid)
    cards = tuple(Card(each.uuid, each.model, inventory.used_by(users, [each])) for each in gpus)
    return Debt(tuple(map(Process.of, users)), found.driver, cards, tuple(each.uuid for each in cards))


def lock(saving: Saving, debt: Debt, late: CheckpointError) -> None:
    """A thread that is in a CUDA call has to leave it, so a paused container is let run."""
    pids = [each.pid for each in debt.processes]

    def work() -> None:
        if any(cuda.state(pid) != CudaState.RUNNING for pid in pids):
            raise CheckpointError("another program has locked the job's GPU", reason=Reason.GPU_BUSY)
        notes.owe(saving.record, saving.node, debt)
        patience = Deadline(min(saving.deadline.left / 2, _LOCK_PATIENCE))
        for pid in pids:
            try:
                cuda.lock(pid, patience.left)
            except GpuError as error:
                if error.reason != Reason.GPU_BUSY:
                    raise
                message = f"the job's work on its GPU did not come to an end in {patience.seconds:.0f}s"
                raise CheckpointError(message, reason=Reason.GPU_BUSY) from None

    if (operation := saving.node.state.latest(saving.record).operation) and operation.was_paused:
        notes.owe(saving.record, saving.node, debt._replace(processes=()))
        saving.running.thaw()
    Worker(work).result(saving.deadline.left, late)


def empty(saving: Saving, debt: Debt, late: CheckpointError) -> None:
    """Have the driver move the GPUs' memory into the locked processes, and close its devices."""
    pids, took = [each.pid for each in debt.processes], Deadline(0)

    def work() -> None:
        for pid in pids:
            cuda.checkpoint(pid)

    Worker(work).result(saving.deadline.left, late)
    details.write(
        saving.images, notes.SAVED, SavedGpus(tuple(map(process.inner_pid, pids)), debt.driver, debt.cards)
    )
    size = sum(each.size for each in debt.cards)
    log.info(
        "gpu.emptied", f"{units.show_size(size)} were moved off the GPU", bytes=size, duration=took.elapsed
    )
