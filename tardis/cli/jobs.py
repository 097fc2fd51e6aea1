"""What the commands on stored jobs share: naming a job and a store, and describing them as JSON."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import click

from tardis import log, units
from tardis.admin import inventory
from tardis.admin.inventory import Inventory, JobStatus
from tardis.admin.summary import Item
from tardis.bundle.job import KUBERNETES, Job
from tardis.cli import output
from tardis.errors import StorageError, TardisError, nearest
from tardis.node.context import Node
from tardis.store import posix
from tardis.store.model import Location

_COMPLETION_TIMEOUT = 1
_SHORT_ID = 12

store_option = click.option(
    "--store", metavar="PATH|URL", help="Use this store alone. It need not be one that this node knows."
)


class Quantity(click.ParamType):  # type: ignore[type-arg]
    """A duration or a size, spelled as in the settings."""

    def __init__(self, name: str, parse: Callable[[object], float]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> float:
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(f"{value!r}: {error}", param, ctx)


DURATION, SIZE = Quantity("duration", units.duration), Quantity("size", units.size)


def begin(*, changes: bool) -> Node:
    """The settings. Nothing is changed if a mistake in them may concern the stores or their limits."""
    node = Node.load()
    if changes:
        log.setup(node.check_guards("gc_max_age", "gc_max_size"), "cli")
    for problem in node.problems:
        output.note(problem)
    return node


def store_at(typed: str, node: Node, *, must_exist: bool = True) -> Location:
    """Also takes the value of TARDIS_NETWORKFS_HOST_PATH, whose store is one level down."""
    if "://" in typed:
        try:
            return Location(units.store_url(typed))
        except ValueError as error:
            message = f"--store {units.without_secrets(typed)}: {error}"
            raise StorageError(message, reason="path_refused") from None
    return Location(posix.locate(typed, node.store_timeout, must_exist=must_exist))


def look_around(store: str | None, node: Node, wanted: Callable[[Job], bool] = lambda _: True) -> Inventory:
    """Reports the stores that cannot be read."""
    found = inventory.take(node, None if store is None else store_at(store, node), wanted)
    for failure in found.failures:
        output.complain(failure)
    return found


@contextlib.contextmanager
def scratch(is_needed: bool = True) -> Iterator[Path]:
    """A private directory for large files. /tmp is often memory."""
    if not is_needed:
        yield Path(os.devnull)
        return
    with tempfile.TemporaryDirectory(prefix="tardis-", dir=os.environ.get("TMPDIR") or "/var/tmp") as made:
        yield Path(made)


def spellings(job: Job) -> tuple[set[str], set[str]]:
    """The job's full name, and its short ones. Each also as a table or the log shows it."""
    is_id = re.fullmatch("[0-9a-f]{64}", job.name)
    full, short = [str(job)], [job.name, *([job.name[:_SHORT_ID]] if is_id else [])]
    forms: tuple[Callable[[str], str], ...] = str, units.show_text, log.plain
    return {form(name) for name in full for form in forms}, {form(name) for name in short for form in forms}


def find(names: Sequence[str], store: str | None, node: Node, *, to_change: bool) -> list[JobStatus]:
    found = look_around(store, node, lambda job: not set(names).isdisjoint(set.union(*spellings(job))))
    known = {name for job in found.jobs for name in set.union(*spellings(job.store.job))}
    if not found.failures and {*names} - known and any(job.namespace == KUBERNETES for job in found.names):
        # Only a job's claim says which pod has had it last.
        wanted = {job.store.job for job in found.jobs}
        found = look_around(store, node, lambda job: job.namespace == KUBERNETES or job in wanted)
    if found.failures and to_change:
        raise StorageError(
            "nothing was changed, since the job may be in a store that cannot be read",
            hint="Name its store with --store",
            reason=found.failures[0].reason,
        )
    return list({(job := _one(name, found)).store: job for name in names}.values())


def chosen(
    names: Sequence[str], store: str | None, node: Node, *, to_change: bool
) -> tuple[list[JobStatus], list[TardisError]]:
    """The jobs that are named. With no names, every job, and why any store could not be read."""
    if names:
        return find(names, store, node, to_change=to_change), []
    found = look_around(store, node)
    return found.jobs, list(found.failures)


def _one(name: str, found: Inventory) -> JobStatus:
    present = [job for job in found.jobs if not job.is_empty or job.summary.removed]
    matches = [job for job in present if name in spellings(job.store.job)[0]]
    matches = matches or [job for job in present if name in spellings(job.store.job)[1]]
    matches = matches or [job for job in present if name in _pod_names(job)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        choices = ", ".join(f"{job.store.job} in {job.store.base}" for job in matches)
        hint = "Name it in full" if len({job.store.job for job in matches}) > 1 else "Pass --store"
        raise TardisError(f"{name} could be any of {choices}", hint=hint, reason="ambiguous")
    if found.failures:
        raise StorageError(f"{name} is in no store that could be read", reason=found.failures[0].reason)
    others = sorted(
        str(job) for job in found.names - {job.store.job for job in found.jobs if job not in present}
    )
    hint = f"Did you mean {nearest(name[:255], others)}?" if others else "`tardis list` shows the jobs"
    raise TardisError(f"no job {name} is stored here", hint=hint, reason="not_found")


def _pod_names(job: JobStatus) -> set[str]:
    pod = job.summary.claim.holder.pod if job.summary.claim and job.summary.claim.holder else ""
    return {pod, pod.partition("/")[2]} - {""}


def checkpoint_of(job: JobStatus, name: str | None) -> Item | None:
    """The checkpoint of that name, or else the current one."""
    if name is None:
        return job.summary.current
    if not (item := item_of(job, name)).kind.is_checkpoint:
        hint = f"`tardis export --plain --generation {name}` writes them as a tar file"
        message = f"{name} holds files, not a checkpoint. They are in {item.path}"
        raise TardisError(message, hint=hint, reason="not_found")
    return item


def item_of(job: JobStatus, name: str) -> Item:
    for item in job.summary.items:
        if name == item.name:
            return item
    has = ", ".join(item.name for item in job.summary.items) or "nothing"
    raise TardisError(f"{job.store.job} has no {name}", hint=f"It has {has}", reason="not_found")


def no_checkpoint(job: JobStatus) -> TardisError:
    hint = "`tardis inspect` shows what it has" if job.summary.items else ""
    why = f": {job.summary.removed.message}" if job.summary.removed else ""
    return TardisError(f"{job.store.job} has no current checkpoint{why}", hint=hint, reason="not_found")


def complete(context: click.Context, _parameter: click.Parameter, typed: str) -> list[str]:
    node = replace(Node.load(), store_timeout=_COMPLETION_TIMEOUT)
    store = context.params.get("store")
    try:
        found = inventory.take(node, store_at(store, node) if store else None, lambda _: False)
    except (TardisError, OSError):
        return []
    # A shell puts a completion on the command line without quoting it.
    names = {name for job in found.names for name in (str(job), job.name)}
    return sorted(name for name in names if name.startswith(typed) and re.fullmatch(r"[\w./:@+-]+", name))


def describe(job: JobStatus) -> dict[str, object]:
    summary, holder = job.summary, job.holder
    return {
        "job": str(job.store.job),
        "namespace": job.store.job.namespace,
        "name": job.store.job.name,
        "store": job.store.base,
        "state": job.state,
        "bytes": summary.size,
        "holder": holder
        and {"host": holder.host, "container": holder.container or None, "pod": holder.pod or None},
        "crashes": summary.crashes,
        "left_behind": bool(summary.left_behind),
        "problem": summary.problem,
        "items": [describe_item(item) for item in summary.items],
    }


def describe_item(item: Item) -> dict[str, object]:
    return {
        "name": item.name,
        "kind": item.kind,
        "path": item.path,
        "id": item.id,
        "created": units.timestamp(item.created),
        "bytes": item.size,
        "encrypted": item.is_encrypted,
        "note": item.note,
        "problem": item.problem,
        "left_behind": item.left_behind_on is not None,
    }
