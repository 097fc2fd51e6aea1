"""`tardis check`: whether running jobs would survive a move."""

from __future__ import annotations

import click

from tardis import log, records
from tardis.checkpoint import findings
from tardis.checkpoint.findings import Finding, Verdict
from tardis.cli import exits, output, running
from tardis.lifecycle.save import batch
from tardis.node.context import Node
from tardis.node.record import Trigger

_WORTH_SAYING = 2
_FATES = {
    Verdict.REFUSED: "cannot be checkpointed",
    Verdict.LOST: "would be lost",
    Verdict.WRONG: "would go wrong",
}


@click.command("check")
@click.argument("names", nargs=-1, metavar="[JOB]...", shell_complete=running.complete)
@click.option("--all", "everything", is_flag=True, help="Every enabled container that runs on this node.")
@output.json_option
def command(names: tuple[str, ...], everything: bool, as_json: bool) -> None:
    """Say whether running jobs would survive a move.

    Each job is frozen for a real dump, which is thrown away, and then runs on. Exits 6 if one would be
    refused, lost or wrong.
    """
    if bool(names) == everything:
        raise click.UsageError("Name a job, or pass --all.")
    node = Node.load()
    log.setup(node, "cli")
    members = batch.smallest_first(running.choose(names, node))
    batch.run(members, node.state, Trigger.CHECK, node.checkpoint_timeout, True, lambda _: None)
    if as_json:
        output.as_json(
            [{"job": str(each.record.job), "survives": _survives(each), **each.outcome} for each in members]
        )
    else:
        for member in members:
            _show(member)
        if not members:
            output.say("No enabled container runs on this node.")
    answers = set(map(_survives, members))
    raise SystemExit(exits.UNUSABLE if False in answers else exits.FAILED if None in answers else 0)


def _findings(member: batch.Member) -> list[Finding]:
    return [records.load(Finding, each) for each in member.outcome.get("findings", ())]


def _survives(member: batch.Member) -> bool | None:
    return not findings.risks(_findings(member)) if "findings" in member.outcome else None


def _show(member: batch.Member) -> None:
    if _survives(member) is None:
        output.note(f"{member.record.job} could not be checked: {member.outcome['error']}")
        return
    risks = findings.risks(found := _findings(member))
    output.say(f"{member.record.job} {_FATES[risks[0].verdict] if risks else 'would survive a move'}.")
    output.findings(found)
    if (seconds := member.outcome["last_checkpoint_seconds"]) >= _WORTH_SAYING:
        output.note(f"A last checkpoint would now take about {seconds:.0f}s.")
