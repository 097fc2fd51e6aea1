"""The log's schema, the remedies and the manual say just what the source can log."""

import json
import re

import jsonschema
import pytest

from tardis.agent.metrics import Metrics
from tardis.agent.roster import Roster
from tardis.cli.remedies import REMEDIES
from tardis.node.state import State
from tests import log_vocabulary
from tests.log_vocabulary import ROOT

SOURCE = log_vocabulary.collect()
SCHEMA = json.loads((ROOT / "schemas/log-record.json").read_text())
MANUAL = (ROOT / "docs/logs-and-metrics.md").read_text()
TROUBLESHOOTING = (ROOT / "docs/troubleshooting.md").read_text()
ALERTS = (ROOT / "deploy/prometheus/alerts.yaml").read_text()


def rows(page, heading):
    """The first cells of the table under a heading."""
    return re.findall(r"^\| `([\w.]+)` \|", page.split(f"# {heading}\n")[1].split("\n#")[0], re.MULTILINE)


PLACES = {
    "properties.event.enum of schemas/log-record.json": (
        SOURCE.events,
        SCHEMA["properties"]["event"]["enum"],
    ),
    "properties of schemas/log-record.json": (SOURCE.fields, SCHEMA["properties"]),
    "properties.reason.enum of schemas/log-record.json": (
        SOURCE.reasons,
        SCHEMA["properties"]["reason"]["enum"],
    ),
    "the table Events of docs/logs-and-metrics.md": (SOURCE.events, rows(MANUAL, "Events")),
    "the table Fields of docs/logs-and-metrics.md": (SOURCE.fields, rows(MANUAL, "Fields")),
    "REMEDIES of tardis/cli/remedies.py": (SOURCE.reasons, REMEDIES),
}


@pytest.mark.parametrize("place", PLACES)
def test_in_step_with_the_source(place):
    used, listed = PLACES[place]
    todo = [f"Add {name!r} to {place}. It is used at {used[name]}." for name in used if name not in listed]
    todo += [f"Remove {name!r} from {place}: nothing logs it." for name in listed if name not in used]
    assert not todo, "\n".join(todo)


def test_troubleshooting_has_every_remedy():
    wanted = {f"| `{reason}` | {remedy} |" for reason, remedy in REMEDIES.items()}
    listed = set(re.findall(r"^\| `\w+` \|.*", TROUBLESHOOTING, re.MULTILINE))
    todo = [f"Add to docs/troubleshooting.md: {row}" for row in sorted(wanted - listed)]
    todo += [f"Remove from docs/troubleshooting.md: {row}" for row in sorted(listed - wanted)]
    assert not todo, "\n".join(todo)


def test_every_event_is_a_literal():
    assert not SOURCE.hidden, f"Give the event as a literal 'area.event' at {', '.join(SOURCE.hidden)}"


def test_the_schema_takes_the_manuals_example_and_is_strict():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    validator = jsonschema.Draft202012Validator(SCHEMA)
    example = json.loads(re.search(r"```json\n(.*)", MANUAL)[1])
    validator.validate(example)
    for change in ({"event": "a.b"}, {"reason": "x"}, {"other": 1}, {"bytes": "1"}, {"time": "today"}):
        assert not validator.is_valid(example | change)
    for key in ("reason", "call_id", "job"):
        assert not validator.is_valid({name: value for name, value in example.items() if name != key})


def test_the_manual_and_the_alerts_name_real_metrics(tmp_path):
    suffixes = {"counter": "_total", "info": "_info"}
    families = Metrics(Roster(State(tmp_path))).registry.collect()
    served = {family.name + suffixes.get(family.type, "") for family in families}
    assert set(rows(MANUAL, "Metrics")) == served
    assert set(re.findall(r"tardis_\w+", ALERTS)) - {"tardis_job"} <= served
    assert rows(MANUAL, "Alerts") == re.findall(r"alert: (\w+)", ALERTS)
