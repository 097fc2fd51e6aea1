"""Lines of `ctr events`."""

import pytest

from tardis.agent.ctr import Exit, parse

HEAD = "2025-04-04 19:10:59.898514001 +0000 UTC default"
EVENT = '{"container_id":"tc","id":"tc","pid":6615,"exit_status":137,"exited_at":{"seconds":1743793859}}'


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (f"{HEAD} /tasks/exit {EVENT}", Exit("default", "tc", 6615, 137)),
        (f"{HEAD} /tasks/exit " + EVENT.replace('"', '\\"'), Exit("default", "tc", 6615, 137)),
        (f"{HEAD} /tasks/exit " + EVENT.replace('"exit_status":137,', ""), Exit("default", "tc", 6615, 0)),
        (f"{HEAD} /tasks/exit " + EVENT.replace('"id":"tc"', '"id":"exec-1"'), None),
        (f"{HEAD} /tasks/delete {EVENT}", None),
        (f'{HEAD} /containers/create {{"label":"x {HEAD} /tasks/exit {EVENT}"}}', None),
        (f"{HEAD} /tasks/exit {EVENT[:-20]}}}", None),
        ("", None),
    ],
    ids=["plain", "escaped", "no status", "exec", "other topic", "imitation", "cut short", "empty"],
)
def test_parse(line, expected):
    assert parse(line) == expected
