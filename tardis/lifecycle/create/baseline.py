"""Holding a job that starts afresh to its TARDIS_CPU_BASELINE."""

from __future__ import annotations

from tardis import log
from tardis.bundle import config, cpuid_trap
from tardis.bundle.config import Bundle
from tardis.carry.process import cpuid
from tardis.checkpoint import facts
from tardis.layer import overlay
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record


def hold(record: Record, level: str, bundle: Bundle, node: Node) -> Record:
    with log.tolerated("state.failed", "the job needs a CPU with all of this one's features"):
        # Any other root is not saved, and would lack the library on the next node.
        if (library := cpuid_trap.library(level)) and overlay.locate(bundle.rootfs):
            cpuid_trap.copy(library, level, bundle.rootfs)
            config.edit(record.bundle, lambda spec: cpuid_trap.load(spec, level), node.oci_schema)
            cpuid.holds(record, node).touch()
    return node.state.apply(record, transitions.held_to, level, facts.cpu_features())
