"""Making CPUID trap again in a restored job. Only a thread itself can ask for that."""

from __future__ import annotations

from tardis import log
from tardis.carry.process import cpuid, wait_calls, waits
from tardis.errors import Reason, TardisError
from tardis.lifecycle.halt import PATIENCE, Threads, out_of_the_freezer
from tardis.linux import process, ptrace
from tardis.linux.worker import Worker
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc.status import Status

_ARCH_PRCTL, _SET_CPUID = 158, 0x1012


def if_due(record: Record, running: Status, node: Node) -> None:
    """Before the job's first thaw. It stays frozen."""
    if not (record.cpu_baseline and (due := cpuid.is_due(record, node)).exists()):
        return
    level, late = (
        record.cpu_baseline,
        TardisError("a thread did not get to ask", reason=Reason.FREEZE_TIMEOUT),
    )

    def work() -> bool:
        with out_of_the_freezer(running, waits.path(record, node)) as threads:
            return all(_trap(pid, level, threads) for pid in running.pids())

    with log.tolerated("restore.start_failed", "the job now needs a CPU with all of this one's features"):
        due.unlink()
        if not (running.paused() and Worker(work).result(8 * PATIENCE, late)):
            raise late
        cpuid.holds(record, node).touch()


def _trap(pid: int, level: str, threads: Threads) -> bool:
    if not (code := cpuid.mapping(pid, level)):
        return True
    at = code.start + ptrace.read_memory(pid, code.start, len(code)).rfind(wait_calls.INSTRUCTION)
    held = (threads.held.get(each) for each in process.threads(pid))
    return at in code and all(each and each.make_call(at, _ARCH_PRCTL, _SET_CPUID, 0) == 0 for each in held)
