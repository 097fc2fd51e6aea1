"""Fills in the generated parts of docs/reference/ from the source: `./run docs`.

A part lies between `<!-- generated: NAME -->` and `<!-- end -->`. The text around it is written by hand.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast

import click
import yaml

from tardis.admin.remedies import REMEDIES
from tardis.agent.metrics import Metrics
from tardis.cli.main import main as tardis_command

ROOT = Path(__file__).parent.parent
PAGES = sorted(ROOT.glob("docs/reference/*.md"))
PART = re.compile(r"<!-- generated: (.*?) -->\n.*?<!-- end -->", re.DOTALL)


def parts() -> dict[str, str]:
    log = schema("log-record")
    events = log["properties"]["event"]
    return {
        "variables": _options("Variable", schema("variables")),
        "settings": _options("Key", schema("settings")),
        "fields": _fields(log),
        "events": _table(
            ["Event", "Meaning"], ((each, events["meta:enum"][each]) for each in events["enum"])
        ),
        "reasons": _table(["Reason", "Remedy"], sorted(REMEDIES.items())),
        "metrics": _table(["Metric", "Type", "Labels", "Meaning"], metrics()),
        "alerts": _alerts(),
        **_commands(),
    }


def filled(page: str, made: dict[str, str]) -> str:
    return PART.sub(lambda part: f"<!-- generated: {part[1]} -->\n\n{made[part[1]]}\n\n<!-- end -->", page)


def schema(name: str) -> Any:
    return json.loads((ROOT / f"schemas/{name}.json").read_text())


def metrics() -> list[tuple[str, str, str, str]]:
    """The name, type, labels and help text of each metric that the agent serves."""
    served = Metrics(cast(Any, SimpleNamespace(records=[])))
    # A labelled metric shows its labels only in samples, which a failure gives to those that have none.
    served.count({"operation": "restore", "outcome": "failed", "reason": "error"})
    rows = []
    for family in served.registry.collect():
        labels = getattr(family, "_labelnames", None) or [*family.samples[0].labels]
        name = family.name + {"counter": "_total", "info": "_info"}.get(family.type, "")
        rows.append(
            (name, family.type, _codes(each for each in labels if each != "le"), family.documentation)
        )
    return sorted(rows)


def _options(title: str, described: Any) -> str:
    rows = []
    for name, option in described["properties"].items():
        meaning, _, default = option["description"].partition(" Default: ")
        rows.append((name, default.removesuffix("."), meaning))
    return _table([title, "Default", "Meaning"], rows)


def _fields(log: Any) -> str:
    rows = []
    for name, field in log["properties"].items():
        has_few_values = "enum" in field and name not in ("event", "reason")
        values = f" One of {_codes(field['enum'])}." if has_few_values else ""
        rows.append((name, "yes" if name in log["required"] else "", field["description"] + values))
    return _table(["Field", "In every line", "Meaning"], rows)


def _alerts() -> str:
    [group] = yaml.safe_load((ROOT / "deploy/prometheus/alerts.yaml").read_text())["groups"]
    return _table(
        ["Alert", "Severity", "Fires while", "After"],
        (
            (rule["alert"], rule["labels"]["severity"], f"`{rule['expr']}`", rule.get("for", ""))
            for rule in group["rules"]
        ),
    )


def _commands() -> dict[str, str]:
    top = click.Context(tardis_command, info_name="tardis", terminal_width=110)
    texts = {}
    for name in tardis_command.list_commands(top):
        command = tardis_command.get_command(top, name)
        assert command
        text = command.get_help(click.Context(command, top, name))
        texts[f"tardis {name}"] = (
            "```text\n" + re.sub(r"\n(Options:\n)? +--help .*", "", text).strip() + "\n```"
        )
    return texts


def _codes(words: Iterable[str]) -> str:
    return ", ".join(f"`{word}`" for word in words)


def _table(heads: list[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table whose first column is code."""
    lines = [heads, *([f"`{name}`", *cells] for name, *cells in rows)]
    first, *others = ("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)
    return "\n".join([first, "|---" * len(heads) + "|", *others])


if __name__ == "__main__":
    made = parts()
    for path in PAGES:
        path.write_text(filled(path.read_text(), made))
