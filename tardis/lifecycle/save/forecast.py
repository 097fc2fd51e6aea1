"""How long a running job's last checkpoint would take, and whether it would be given that long."""

from __future__ import annotations

import contextlib
import os
import time
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis import files, units
from tardis.checkpoint.findings import Finding, Verdict
from tardis.lifecycle.gpu import notes
from tardis.node.context import Node
from tardis.node.record import Pace, Record

if TYPE_CHECKING:
    from tardis.checkpoint.manifest import Manifest

# Until they are measured: bytes a second to the store, and seconds for comparing a byte of memory.
_RATE, _SCAN = 125 * units.MIB, 0.5 / units.GIB
# And seconds in which the driver moves a byte off a GPU.
_EMPTYING = 0.6 / units.GIB
# Seconds that any checkpoint takes.
_FIXED = 1
# The time of a smaller upload says little of the link.
_TELLING = 32 * units.MIB
# The timer comes once a last checkpoint would need this share of its time.
_CLOSE = 0.8
# It leaves the job at least so many seconds, and so many times what a checkpoint takes.
_SHORTEST, _PAUSES = 15, 3


class Forecast(NamedTuple):
    seconds: float
    # Both the store's rate and the job's changes are known from its checkpoints, or need not be.
    is_measured: bool


def of(record: Record, node: Node, age: float | None = None) -> Forecast:
    """For a last checkpoint that begins `age` seconds after the latest one, or else now."""
    memory, pace, rate = _memory(record, node), record.pace, _rate(record, node)
    age = _age(record) if age is None else age
    new: float = memory
    if pace:
        new = pace.size + max(memory - pace.memory, 0)
        new = new if pace.change is None else min(new, pace.change * age + max(memory - pace.memory, 0))
    scan = pace.frozen * max(memory / max(pace.memory, 1), 1) if pace else _SCAN * memory
    # A measured freeze has the GPU's time in it.
    scan = max(scan, _SCAN * memory + _EMPTYING * on_gpu) if (on_gpu := _on_gpu(record, node)) else scan
    is_known = not record.options.checkpoint_interval or bool(pace and pace.change is not None)
    return Forecast(_FIXED + scan + new / (rate or _RATE), bool(rate) and is_known)


def allowed(record: Record, node: Node) -> float | None:
    """The least that a last checkpoint can count on, if the job ever gets one."""
    limits = [node.stop_timeout] * record.options.checkpoint_on_stop
    if node.cloud != "none":
        from tardis.cloud import clouds

        limits.append(clouds.WARNING[node.cloud])
    return min(limits, default=None)


def is_pressing(record: Record, node: Node) -> bool:
    """Whether a timed checkpoint should come now, so that a last one still fits."""
    limit = _age(record) >= _shortest_interval(record) and allowed(record, node)
    return bool(limit and of(record, node).seconds > _CLOSE * limit)


def findings(record: Record, node: Node) -> tuple[Finding, ...]:
    if not (limit := allowed(record, node)):
        return ()
    interval = record.options.checkpoint_interval
    if (usual := of(record, node, interval)).seconds <= limit:
        return ()
    message = f"a last checkpoint would take about {usual.seconds:.0f}s, and gets {limit:.0f}s"
    remedy = (
        "Use a faster store" if interval else "Set TARDIS_CHECKPOINT_INTERVAL, so that less is left to save"
    )
    verdict = Verdict.LOST if usual.is_measured else Verdict.NOTE
    if interval and of(record, node, _shortest_interval(record)).seconds <= limit:
        message, remedy, verdict = f"{message}, so the timer comes sooner", "None", Verdict.NOTE
    return (Finding("too_slow", verdict, message, remedy),)


def measure(before: Record, taken: Manifest, frozen: float, seconds: float, node: Node) -> Pace:
    """Learn from a checkpoint. `before` is the container's record as that began."""
    memory = _memory(before, node) or taken.memory
    # A longer freeze has waited for the store.
    frozen = min(frozen, _FIXED + 3 * _SCAN * memory)
    if taken.written >= _TELLING:
        with contextlib.suppress(OSError):
            files.make_private_directory((path := _rate_file(before, node)).parent)
            rate = taken.written / max(seconds - frozen, seconds / 2)
            files.write_json(path, {"version": 1, "rate": rate}, durable=False)
    span = max(taken.created - before.unsaved_since, 1)
    return Pace(memory, taken.size, taken.written / span if before.checkpoint else None, frozen, seconds)


def _age(record: Record) -> float:
    return max(time.time() - record.unsaved_since, 0)


def _shortest_interval(record: Record) -> float:
    """The first checkpoint takes far longer than those that follow it."""
    return max(_SHORTEST, _PAUSES * record.pace.seconds if record.pace and record.pace.change else 0)


def _memory(record: Record, node: Node) -> int:
    return running.memory() + _on_gpu(record, node) if (running := record.status()) else 0


def _on_gpu(record: Record, node: Node) -> int:
    return use.size if (use := notes.use(record, node)) else 0


def _rate_file(record: Record, node: Node) -> Path:
    return node.state_dir / "rates" / f"{zlib.crc32(os.fsencode(record.storage.store)):08x}.json"


def _rate(record: Record, node: Node) -> float | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return float(files.read_json(_rate_file(record, node))["rate"])
    return None
