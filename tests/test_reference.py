"""docs/reference/ says what the source does."""

import re

import pytest

from tardis.bundle import options
from tools import reference

PARTS = reference.parts()


@pytest.mark.parametrize("page", reference.PAGES, ids=lambda page: page.name)
def test_the_page_is_up_to_date(page):
    assert page.read_text() == reference.filled(page.read_text(), PARTS), "Run ./run docs"


def test_every_part_is_on_one_page():
    placed = [name for page in reference.PAGES for name in reference.PART.findall(page.read_text())]
    assert sorted(placed) == sorted(PARTS)


def test_every_variable_is_described_with_its_real_default():
    assert reference.schema("variables")["properties"].keys() == options.PARSERS.keys()
    defaults = dict(re.findall(r"^\| `(\w+)` \| `?(off|[^`|]+(?=`))`? \|", PARTS["variables"], re.MULTILINE))
    assert len(defaults) > 5
    assert options.parse(defaults) == (options.Options(), [])


def test_the_alerts_name_real_metrics():
    alerts = (reference.ROOT / "deploy/prometheus/alerts.yaml").read_text()
    assert set(re.findall(r"tardis_\w+", alerts)) - {"tardis_job"} <= {row[0] for row in reference.metrics()}
