"""Giving a job its GPUs, after a dump or a restore. This may be cut off and done again."""

from __future__ import annotations

import contextlib
import time

from tardis import log, units
from tardis.carry import details
from tardis.carry.process import waits
from tardis.carry.situation import Restoring
from tardis.checkpoint import gpu_facts
from tardis.errors import Reason, RestoreError, TardisError
from tardis.gpu import cuda, inventory
from tardis.gpu.cuda import CudaState
from tardis.gpu.inventory import Gpu
from tardis.gpu.libraries import GpuError
from tardis.lifecycle.gpu import notes
from tardis.lifecycle.gpu.notes import Card, Debt, GpuUse, SavedGpus
from tardis.lifecycle.halt import PATIENCE, Threads
from tardis.linux import process
from tardis.linux.process import Deadline, Process
from tardis.linux.survey import Survey
from tardis.linux.worker import KilledError, Worker
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc.status import Status

# Seconds for the driver's calls, and more for each GiB. A call that was cut off may have to end first.
_PATIENCE, _PER_GIB = 60, 10
# How long a GPU gets to have room again, for a job that was running on it and for a new container.
_ROOM_PATIENCE, _NEW_ROOM_PATIENCE = 300, 10
# After so many seconds without any work, the driver's thread is taken to wait for one of the job's.
_STUCK, _FUTEX = 2, "202 "


def assign(restoring: Restoring, pid: int) -> None:
    """Note which of a restored container's GPUs takes the place of which. Raises RestoreError."""
    then = details.read(restoring.images, notes.SAVED, SavedGpus)
    assert then
    found, ids = inventory.take(), Survey(pid).by_inner_pid
    facts = gpu_facts.GpuFacts(then.driver, tuple(each.model for each in then.cards))
    # The manifest does not say so if the job began to use its GPU as the checkpoint began.
    if lacks := gpu_facts.differences(facts):
        raise RestoreError(lacks[0], reason=Reason.GPU_UNAVAILABLE)
    processes = tuple(Process.of(ids[each]) for each in then.pids)
    debt = Debt(processes, then.driver, then.cards, pair(then.cards, found.seen_by(pid)))
    _await_room(debt, _NEW_ROOM_PATIENCE)
    notes.note_use(restoring.record, restoring.node, GpuUse(facts, sum(each.size for each in then.cards)))
    notes.owe(restoring.record, restoring.node, debt)


def pair(cards: tuple[Card, ...], gpus: tuple[Gpu, ...]) -> tuple[str, ...]:
    """A GPU that is still there keeps its place. The others take theirs in order, each of its own model."""
    had, has = tuple(each.model for each in cards), tuple(each.model for each in gpus)
    if sorted(had) != sorted(has):
        raise RestoreError(
            f"the job had {gpu_facts.show(had)}, and this container has {gpu_facts.show(has)}",
            hint="Give it as many GPUs as it had, of the same kind",
            reason=Reason.GPU_UNAVAILABLE if len(had) == len(has) else Reason.MISMATCH,
        )
    staying = {each.uuid for each in cards} & {each.uuid for each in gpus}
    spare = {model: [it.uuid for it in gpus if it.model == model and it.uuid not in staying] for model in has}
    return tuple(each.uuid if each.uuid in staying else spare[each.model].pop(0) for each in cards)


def give_or_end(record: Record, running: Status, node: Node, debt: Debt) -> None:
    """A job that cannot have its GPUs again would block for good. Ended, it can go back to its checkpoint."""
    try:
        give(record, running, node, debt._replace(processes=tuple(filter(Process.alive, debt.processes))))
    except (TardisError, OSError) as error:
        if record.alive():
            log.failure("gpu.lost", "the job cannot have its GPU back, so it is ended", error)
            running.kill()
            process.wait_until(lambda: not record.alive(), 10)
        notes.settle(record, node)


def give(record: Record, running: Status, node: Node, debt: Debt) -> None:
    """Returns once the driver calls each process running. In a frozen container only its own threads run."""
    size = sum(each.size for each in debt.cards)
    took, late = (
        Deadline(_ROOM_PATIENCE + _PATIENCE + _PER_GIB * size / units.GIB),
        GpuError("the GPU's driver does not answer"),
    )

    def supervise() -> None:
        with waits.locked(waits.path(record, node)):
            _supervise(record, running, node, debt, late)

    if debt.processes:
        try:
            Worker(supervise).result(took.left, late)
        except KilledError:
            Worker(supervise).result(took.left, late)
        log.info(
            "gpu.filled", f"the GPU has the job's {units.show_size(size)}", bytes=size, duration=took.elapsed
        )
    notes.settle(record, node)


def _supervise(record: Record, running: Status, node: Node, debt: Debt, late: GpuError) -> None:
    """The agent may freeze the container at any time, and the driver would then never answer."""
    drivers = [thread for each in debt.processes if (thread := cuda.restore_thread(each.pid))]
    threads, was_frozen, idle, used = Threads(running), False, Deadline(_STUCK), 0.0
    try:
        with Worker(lambda: _make_running(debt)) as calls:
            while not calls.has_ended() and running.init.alive():
                if running.paused():
                    was_frozen = True
                    threads.halt_all(PATIENCE)
                    for thread in threads.held.keys() & drivers:
                        threads.held.pop(thread).release()
                if (now := running.cpu_seconds()) > used + 0.01:
                    idle, used = Deadline(_STUCK), now
                is_stuck = not idle.left and any(
                    process.read(it, "syscall").startswith(_FUTEX) for it in drivers
                )
                if is_stuck and threads.held and not node.state.latest(record).fenced:
                    # A thread was halted with a lock that the driver needs, such as malloc's.
                    while threads.held:
                        threads.held.popitem()[1].release()
                time.sleep(0.005)
            calls.result(1, late)
    finally:
        if was_frozen and running.init.alive():
            threads.freeze()


def _make_running(debt: Debt) -> None:
    """No process is unlocked until all have their memory."""
    pids = [each.pid for each in debt.processes]
    emptied = [pid for pid in pids if _settled_state(pid) == CudaState.CHECKPOINTED]
    if emptied:
        cuda.wake()
    # A restore that finds no room cannot be tried again. What the rest need is not known once some are back.
    if emptied == pids:
        with contextlib.suppress(GpuError):
            _await_room(debt, _ROOM_PATIENCE)
    for pid in emptied:
        cuda.restore(pid, {card.uuid: new for card, new in zip(debt.cards, debt.onto, strict=True)})
    for pid in pids:
        if cuda.state(pid) == CudaState.LOCKED:
            cuda.unlock(pid)
        if (state := cuda.state(pid)) != CudaState.RUNNING:
            raise GpuError(f"the GPU's driver calls the job's process {state.name.lower()}")


def _settled_state(pid: int) -> CudaState:
    while (state := cuda.state(pid)) in (CudaState.CHECKPOINTING, CudaState.RESTORING):
        time.sleep(0.05)
    return state


def _await_room(debt: Debt, seconds: float) -> None:
    """Another job may have taken the memory, or be about to give it up."""
    deadline, needs = Deadline(seconds), {new: it.size for it, new in zip(debt.cards, debt.onto, strict=True)}
    while full := [each for each in inventory.take().gpus if each.free < needs.get(each.uuid, 0)]:
        if not deadline.left:
            sizes = units.show_size(needs[full[0].uuid]), units.show_size(full[0].free)
            message = "the job needs {} of its GPU's memory, and {} are free".format(*sizes)
            raise GpuError(
                message, hint="See who has the rest, with `nvidia-smi`", reason=Reason.GPU_UNAVAILABLE
            )
        time.sleep(0.5)
