"""`tardis doctor`: whether this node can checkpoint, and what to do if it cannot."""

from __future__ import annotations

import dataclasses
import json
import signal
import sys

import click

from tardis import log, units
from tardis.cli import doctor_checks, jobs
from tardis.cli.doctor_checks import FAILED, OK, WARNING, Diagnosis
from tardis.node.context import Node

_JSON_VERSION = 1
_COLOURS = {OK: "green", WARNING: "yellow", FAILED: "red"}


@click.command("doctor")
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
@click.option("--store", metavar="URL", help="Check only this bucket, which needs no root and no engine.")
def command(as_json: bool, store: str | None = None) -> None:
    """Check this node, by checkpointing and restoring a tiny process.

    It also checks the settings, the stores, the log, the agent and each engine's registration. It needs no
    image. On a node with a GPU it tries a CUDA process too, and notes whether GPU jobs may be saved there.
    It changes nothing else. The exit code is 1 if a check failed; a warning does not count.
    """
    for number in (signal.SIGTERM, signal.SIGHUP):
        # So that the trial's container is removed on the way out.
        signal.signal(number, lambda number, _frame: sys.exit(128 + number))
    diagnoses, node, subject = [], Node.load(), "The bucket" if store else "This node"
    if store and not (url := jobs.store_at(store, node)).is_bucket:
        raise click.UsageError("--store takes a bucket's URL.")
    for diagnosis in [doctor_checks.bucket(url, node)] if store else doctor_checks.examine(node):
        diagnoses.append(diagnosis)
        if not as_json:
            _show(diagnosis)
    failed = list(dict.fromkeys(diagnosis.check for diagnosis in diagnoses if diagnosis.status == FAILED))
    if as_json:
        checks = [{k: log.plain(v) for k, v in dataclasses.asdict(each).items()} for each in diagnoses]
        click.echo(json.dumps({"version": _JSON_VERSION, "ok": not failed, "checks": checks}, indent=2))
    else:
        click.echo(f"\n{subject} is not ready: {', '.join(failed)}." if failed else f"\n{subject} is ready.")
    raise SystemExit(1 if failed else 0)


def _show(diagnosis: Diagnosis) -> None:
    status = click.style(f"{diagnosis.status:<8}", fg=_COLOURS[diagnosis.status])
    click.echo(f"{status} {diagnosis.check:<13}{units.show_text(diagnosis.message)}")
    if diagnosis.remedy:
        click.echo(f"{'':<22}{units.show_text(diagnosis.remedy)}.")
