"""Finding the running containers that a command is asked about."""

from __future__ import annotations

import click

from tardis.errors import TardisError, nearest
from tardis.node.context import Node
from tardis.node.record import Record

_SHORT_ID = 12


def choose(names: tuple[str, ...], node: Node) -> list[Record]:
    """Without names, all of them."""
    running = _running(node)
    return list({(each := _find(name, running)).run: each for name in names}.values()) if names else running


def _names(record: Record) -> set[str]:
    container, pod = record.container, record.pod
    of_pod = {pod.name, f"{pod.namespace}/{pod.name}"} if pod else set()
    return {str(record.job), record.job.name, str(container), container.id, container.id[:_SHORT_ID], *of_pod}


def _running(node: Node) -> list[Record]:
    return [each for each in node.state.records() if (status := each.status()) and not status.waits_for_start]


def complete(_context: click.Context, _parameter: click.Parameter, typed: str) -> list[str]:
    try:
        running = _running(Node.load())
    except OSError:
        return []
    names = {name for record in running for name in (str(record.job), record.job.name)}
    return sorted(name for name in names if name.startswith(typed) and name.isprintable())


def _find(name: str, running: list[Record]) -> Record:
    exact = [record for record in running if name == str(record.job)]
    found = exact or [record for record in running if name in _names(record)]
    if len(found) > 1:
        choices = ", ".join(sorted(str(record.job) for record in found))
        raise TardisError(f"{name} could be any of {choices}", hint="Name it in full", reason="ambiguous")
    if not found:
        hint = f"Did you mean {nearest(name, [str(each.job) for each in running])}?" if running else ""
        raise TardisError(f"no enabled container of {name} runs on this node", hint=hint, reason="not_found")
    return found[0]
