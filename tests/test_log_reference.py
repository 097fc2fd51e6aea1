"""The log's schema and the remedies say just what the source can log."""

import json
import re

import jsonschema
import pytest

from tardis.admin.remedies import REMEDIES
from tests import log_vocabulary
from tests.log_vocabulary import ROOT

SOURCE = log_vocabulary.collect()
SCHEMA = json.loads((ROOT / "schemas/log-record.json").read_text())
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
    "properties.event.meta:enum of schemas/log-record.json": (
        SOURCE.events,
        SCHEMA["properties"]["event"]["meta:enum"],
    ),
    "REMEDIES of tardis/admin/remedies.py": (SOURCE.reasons, REMEDIES),
}


@pytest.mark.parametrize("place", PLACES)
def test_in_step_with_the_source(place):
    used, listed = PLACES[place]
    todo = [f"Add {name!r} to {place}. It is used at {used[name]}." for name in used if name not in listed]
    todo += [f"Remove {name!r} from {place}: nothing logs it." for name in listed if name not in used]
    assert not todo, "\n".join(todo)


def test_every_event_is_a_literal():
    assert not SOURCE.hidden, f"Give the event as a literal 'area.event' at {', '.join(SOURCE.hidden)}"


def test_the_schema_takes_the_manuals_example_and_is_strict():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    validator = jsonschema.Draft202012Validator(SCHEMA)
    example = json.loads(re.search(r"```json\n(.*)", (ROOT / "docs/reference/log.md").read_text())[1])
    validator.validate(example)
    for change in ({"event": "a.b"}, {"reason": "x"}, {"other": 1}, {"bytes": "1"}, {"time": "today"}):
        assert not validator.is_valid(example | change)
    for key in ("reason", "call_id", "job"):
        assert not validator.is_valid({name: value for name, value in example.items() if name != key})
