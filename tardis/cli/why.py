"""`tardis why`: a job's story from this node's log, ending in the cause and the remedy."""

from __future__ import annotations

import itertools
import re
import shlex
from pathlib import Path

import click

from tardis import log, units
from tardis.cli import jobs, log_files, output, remedies, story
from tardis.cli.log_files import Line
from tardis.cli.story import Finding
from tardis.errors import TardisError

_SHOWN = 25
_ROUTINE = "call.intercepted", "call.passed", "call.modified", "call.skipped", "workdir.mounted"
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
@output.json_option
def command(name: str, everything: bool, logs: tuple[Path, ...], as_json: bool) -> None:
    """Tell a job's story: why it started afresh, and what to do.

    JOB may also be a container's id, or a pod's NAME or NAMESPACE/NAME.
    """
    sources = logs or (jobs.begin(changes=False).log_file,)
    job, lines = _lines_of(log.plain(name), sources)
    found = story.findings([line for line in lines if line["event"] not in _NODE_EVENTS])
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


def _lines_of(name: str, sources: tuple[Path, ...]) -> tuple[str, list[Line]]:
    complaints: dict[str, None] = {}

    def read(*words: str) -> list[Line]:
        found = (line for each in sources for line in log_files.read(each, words, complaints.setdefault))
        return sorted(found, key=lambda line: line["time"])

    # The longest part that needs no escaping, since a name may have been copied from a table.
    near = read(max(re.split(r"/|\\(?:x..|u....|U........|.)", name), key=len))
    for complaint in complaints:
        output.note(complaint)
    job = _job_named(name, near, sources)
    its = read(job, *_NODE_EVENTS) if job else near
    own = [line for line in its if line.get("job") == job] if job else [n for n in near if _is(name, n)]
    containers = {_container(line) for line in own if "container" in line}

    def belongs(line: Line) -> bool:
        if line["event"] in _NODE_EVENTS:
            return bool(line["time"] > own[0]["time"])
        return line["job"] == job if "job" in line else _container(line) in containers

    # A call that fails early knows its container, but not yet its job.
    ids = sorted({id for _, id in containers})[-50:]
    return job or name, list(filter(belongs, read(job or name, *ids, *_NODE_EVENTS)))


def _job_named(name: str, lines: list[Line], sources: tuple[Path, ...]) -> str | None:
    """None if only calls that never came to know their job mention it."""
    named = [line for line in lines if isinstance(line.get("job"), str)]
    exact = {line["job"] for line in named if name in (line["job"], units.show_text(line["job"]))}
    found = exact or {line["job"] for line in named if _is(name, line)}
    if len(found) > 1:
        choices = ", ".join(sorted(found))
        raise TardisError(f"{name} could be any of {choices}", hint="Name it in full", reason="ambiguous")
    if not found and not any(_is(name, line) for line in lines):
        raise TardisError(
            f"{', '.join(map(str, sources))} says nothing of {name}",
            hint="It ran on another node, without TARDIS_ENABLE=1, or on a runtime other than tardis-runc",
            reason="not_found",
        )
    return str(found.pop()) if found else None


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


def _remedy(finding: Finding, job: str) -> str | None:
    return finding.reason and remedies.remedy(finding.reason).replace(" JOB", f" {shlex.quote(job)}")
