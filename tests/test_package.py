"""The release: its version, its CRIU, and what it is built and started with."""

import importlib.util
import re

import pytest
import yaml

import tardis
from deploy.package import archives, cache, criu

STATUS = "Package: crit\nVersion: 4.2-1\n\nPackage: criu\nStatus: install ok installed\nVersion: {}\n\n"


@pytest.mark.parametrize("version", ["4.1.1-1", "4.3-1", "4.2+git20260101-1", "4.2.10-1"])
def test_any_other_criu_is_refused(version):
    criu.check_version(STATUS.format("4.2.1-2+b1"))
    with pytest.raises(cache.BuildError, match="the package needs 4"):
        criu.check_version(STATUS.format(version))


def test_the_chart_is_of_this_version_and_takes_its_image():
    chart, values = (
        yaml.safe_load((cache.CHECKOUT / "deploy/helm/tardis" / name).read_text())
        for name in ("Chart.yaml", "values.yaml")
    )
    assert chart["version"] == chart["appVersion"] == tardis.__version__
    assert values["image"]["tag"] == ""


def test_the_images_script_names_modules_that_exist():
    modules = set(re.findall(r"(?:-m |, )(tardis\.[a-z_.]+)", archives.SCRIPT.read_text()))
    assert len(modules) >= 4 and [name for name in modules if not importlib.util.find_spec(name)] == []


def test_the_builder_needs_nothing_of_the_tests():
    sources = [path.read_text() for path in archives.SCRIPT.parent.glob("*.py")]
    assert sources and not re.findall(r"(?:from|import) (?:integration|tests)\b", "".join(sources))
