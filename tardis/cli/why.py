"""`tardis why`: a job's story from this node's log, ending in the cause and the remedy."""

from __future__ import annotations

import itertools
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

import click

from tardis import log, units
from tardis.admin import remedies, story
from tardis.admin.story import Happening
from tardis.bundle.job import KUBERNETES
from tardis.checkpoint import left_behind
from tardis.cli import jobs, log_files, output
from tardis.errors import TardisError
from tardis.log import Line
from tardis.node.context import Node

_SHOWN = 25
_PER_EVENT = 1000
_ROUTINE = "call.intercepted", "call.passed", "call.modified", "call.skipped", "workdir.mounted"
_BEHIND = "The job has not caught up with an earlier run."
_NODE_EVENTS = "notice.received", "agent.crashed"


@click.command("why")
@click.argument("name", metavar="JOB", shell_complete=jobs.complete)
@click.option("--all", "everything", is_flag=True, help=f"Every line, not the last {_SHOWN} that matter.")
@click.option(
    "--log",
    "logs",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Read this log, not this node's. Repeat it for a job that has moved between nodes.",
)
@jobs.store_option
@output.json_option
def command(
    name: str, everything: bool, logs: tuple[Path, ...], as_json: bool, store: str | None = None
) -> None:
    """Tell a job's story: why it started afresh, and what to do.

    JOB may also be a container's id, or a pod's NAME or NAMESPACE/NAME.
    """
    node = jobs.begin(changes=False)
    sources = logs or (node.log_file,)
    job, lines = _lines_of(log.plain(name), sources, everything)
    found = story.happenings([line for line in lines if line["event"] not in _NODE_EVENTS])
    if store or not logs:
        stored = _left_behind(job, store, node)
        job = _job_named(job, set(stored)) or job
        found += stored.get(job, [])
    if not lines and not found:
        raise TardisError(
            f"{', '.join(map(str, sources))} says nothing of {job}",
            hint="It ran on another node, without TARDIS_ENABLE=1, or on a runtime other than tardis-runc",
            reason="not_found",
        )
    told = lines if everything else [line for line in lines if line["event"] not in _ROUTINE]
    if as_json:
        findings = [{**vars(each), "remedy": _remedy(each, job)} for each in found]
        output.as_json({"job": job, "story": told, "findings": findings})
        return
    output.say(job)
    _tell(told, everything)
    for finding in found:
        output.say()
        output.say(f"{_when(finding.time)}  {finding.outcome}")
        if finding.reason:
            output.say(f"Cause:   {finding.cause} ({finding.reason})")
            if finding.hint:
                output.say(f"Hint:    {finding.hint}")
            output.say(f"Remedy:  {_remedy(finding, job)}")
    if not found:
        output.say()
        output.say("The log has no start of this job, and no error that still stands.")


def _lines_of(name: str, sources: tuple[Path, ...], everything: bool) -> tuple[str, list[Line]]:
    """The job that `name` stands for, and its lines. No other job's are kept in memory."""
    complaints: dict[str, None] = {}

    def scan(*needles: bytes) -> Iterator[Line]:
        return (line for each in sources for line in log_files.scan(each, needles, complaints.setdefault))

    def whole(word: str) -> bytes:
        return b'"%s"' % log_files.spelled(word)

    # The first time at which each job and container that the name fits is in the log.
    seen: dict[tuple[str | None, tuple[str, str]], str] = {}
    for line in scan(_needle(name)):
        job = line["job"] if isinstance(line.get("job"), str) else None
        if _is(name, line) or (job and name in (job, units.show_text(job))):
            seen[job, _container(line)] = min(line["time"], seen.get((job, _container(line)), "~"))
    for complaint in complaints:
        output.note(complaint)
    if not seen:
        return name, []
    # The first lines of a pod's container may come before it knows which job it carries on.
    last = {container: job for job, container in sorted(seen, key=seen.__getitem__) if job}
    provisional = {it for it in seen if it[1][0] == KUBERNETES and it[1][1] and it[0] != last.get(it[1])}
    job = _job_named(name, {job for job, _ in seen.keys() - provisional if job})
    if job and name not in (job, job.partition("/")[2]):
        for line in (line for line in scan(whole(job)) if line.get("job") == job):
            seen[job, _container(line)] = min(line["time"], seen.get((job, _container(line)), "~"))
    containers = {container: time for (each, container), time in seen.items() if each in (job, None)}
    first = min(containers.values())

    def belongs(line: Line) -> bool:
        if line["event"] in _NODE_EVENTS:
            return bool(line["time"] > first)
        return line["job"] == job if "job" in line else _container(line) in containers

    # A call that fails early knows its container, but not yet its job.
    ids = [id for _, id in sorted(containers, key=containers.__getitem__)[-50:] if id]
    lines = filter(belongs, scan(*map(whole, (job or name, *ids, *_NODE_EVENTS))))
    kept, dropped = log_files.newest(lines, None if everything else _PER_EVENT)
    if dropped:
        output.note(
            f"{dropped} lines are older than the last {_PER_EVENT} of their kind: --all reads them too"
        )
    return job or name, kept


def _needle(name: str) -> bytes:
    """What every line that `name` fits has in it."""
    # The longest part that needs no escaping, since a name may have been copied from a table.
    parts = re.split(r"/|\\(?:x..|u....|U........|.)", name)
    if "\\" in name or re.fullmatch("[0-9a-f]{12}", name):
        return log_files.spelled(max(parts, key=len))
    return log_files.spelled(parts[-1]) + b'"'


def _job_named(name: str, fitting: set[str]) -> str | None:
    """None if only calls that never came to know their job mention it."""
    found = {job for job in fitting if name in (job, units.show_text(job))} or fitting
    if len(found) > 1:
        choices = ", ".join(sorted(found))
        raise TardisError(f"{name} could be any of {choices}", hint="Name it in full", reason="ambiguous")
    return next(iter(found), None)


def _left_behind(name: str, store: str | None, node: Node) -> dict[str, list[Happening]]:
    """By job. The store knows this whichever node it happened on, and knows whether it still holds."""
    found: dict[str, list[Happening]] = {}
    for job in jobs.look_around(store, node, lambda job: name in set.union(*jobs.spellings(job))).jobs:
        for item in job.summary.left_behind:
            cause = left_behind.describe(item.name, item.left_behind_on or "", item.note or "")
            finding = Happening(units.timestamp(item.since), _BEHIND, reason="left_behind", cause=cause)
            found.setdefault(log.plain(job.store.job), []).append(finding)
    return found


def _is(name: str, line: Line) -> bool:
    namespace, container = _container(line)
    names = {str(line.get("job", "")).partition("/")[2], container, f"{namespace}/{container}"}
    if "pod_name" in line:
        names |= {str(line["pod_name"]), f"{line.get('pod_namespace')}/{line['pod_name']}"}
    if re.fullmatch("[0-9a-f]{64}", container):
        names.add(container[:12])
    return name.strip("/") != "" and name in names | set(map(units.show_text, names))


def _container(line: Line) -> tuple[str, str]:
    return str(line.get("namespace", "")), str(line.get("container", ""))


def _tell(lines: list[Line], everything: bool) -> None:
    runs = [[line] for line in lines]
    if not everything:
        by_kind = itertools.groupby(lines, lambda line: (line["event"], line.get("reason")))
        runs = [list(run) for _, run in by_kind]
        if runs[:-_SHOWN]:
            output.say(f"({sum(map(len, runs[:-_SHOWN]))} earlier lines: --all shows them)")
            runs = runs[-_SHOWN:]
    width = max((len(run[-1]["event"]) for run in runs), default=0)
    for *earlier, line in runs:
        again = f" (and {len(earlier)} more since {_when(earlier[0]['time'])})" if earlier else ""
        output.say(
            f"{_when(line['time'])}  {line['level']:7} {line['event']:{width}}  {line['message']}{again}"
        )


def _when(moment: str) -> str:
    return f"{moment[:19]}Z"


def _remedy(finding: Happening, job: str) -> str | None:
    return finding.reason and remedies.remedy(finding.reason).replace(" JOB", f" {shlex.quote(job)}")
