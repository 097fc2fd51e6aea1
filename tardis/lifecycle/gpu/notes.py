"""What the node notes of a container's GPUs. Every thaw looks for a debt, so this imports no driver."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import NamedTuple

from tardis.carry import details
from tardis.checkpoint.gpu_facts import GpuFacts
from tardis.errors import RestoreError
from tardis.linux.process import Process
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.records import stored

_DEBT, _USE = "gpu-debt", "gpu-use"
# The file of a checkpoint that has GPU memory in it.
SAVED = "gpu"


@stored("uuid model size")
class Card(NamedTuple):
    uuid: str
    model: str
    # The bytes that the job had on it.
    size: int


@stored("pids driver cards")
class SavedGpus(NamedTuple):
    # As the job sees them.
    pids: tuple[int, ...]
    driver: str
    # All that the container had, by number.
    cards: tuple[Card, ...]


@stored("processes driver cards onto")
class Debt(NamedTuple):
    """These processes may be locked, or without their GPUs."""

    processes: tuple[Process, ...]
    driver: str
    cards: tuple[Card, ...]
    # The UUID of the GPU that takes the place of each.
    onto: tuple[str, ...]


@stored("facts size")
class GpuUse(NamedTuple):
    facts: GpuFacts
    size: int


def owe(record: Record, node: Node, debt: Debt) -> None:
    details.write(node.state.directory(record.container), _DEBT, debt)


def debt(record: Record, node: Node) -> Debt | None:
    return details.read(node.state.directory(record.container), _DEBT, Debt)


def settle(record: Record, node: Node) -> None:
    _path(record, node, _DEBT).unlink(missing_ok=True)


def note_use(record: Record, node: Node, use: GpuUse | None) -> None:
    if use:
        details.write(node.state.directory(record.container), _USE, use)
    else:
        _path(record, node, _USE).unlink(missing_ok=True)


def use(record: Record, node: Node) -> GpuUse | None:
    """As it was when it was last measured."""
    with contextlib.suppress(RestoreError, OSError):
        return details.read(node.state.directory(record.container), _USE, GpuUse)
    return None


def _path(record: Record, node: Node, name: str) -> Path:
    return node.state.directory(record.container) / f"{name}.json"
