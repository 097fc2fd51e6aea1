"""Fixtures and rules for the tests that need real engines."""

import json
import os
import re
import secrets
import time
from pathlib import Path

import pytest

from integration import log_check
from integration.testbed import bucket as buckets
from integration.testbed import conda
from integration.testbed.containerd import Containerd
from integration.testbed.docker import Docker
from integration.testbed.host import nodes
from integration.testbed.node import Node

HERE = Path(__file__).parent
LOG_TAIL = 20
_began = []


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all", default=False) and "slow" not in config.getoption("markexpr"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    # The soaks mostly wait, and would otherwise go on long after all others.
    items.sort(key=lambda item: not item.path.name.endswith("soak.py"))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    _began[:] = [time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime())]
    nodes[:] = [node for node in nodes if node.alive]
    if os.geteuid() != 0:
        pytest.skip("needs root, to run real engines: sudo ./run test")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    result = yield
    # The testbed's own tests write logs of their own. A whole machine may be unable to answer.
    if item.path.name != "test_testbed.py":
        faults = [fault for node in nodes if isinstance(node, Node) for fault in log_check.new_faults(node)]
        if faults:
            pytest.fail("\n".join(["The log breaks schemas/log-record.json:", *faults[:10]]), pytrace=False)
    return result


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        report.longrepr = (str(HERE), None, reason)  # one line for all that share a reason
        if os.environ.get("CI") == "true":
            report.outcome, report.longrepr = "failed", f"no engine test may be skipped in CI. {reason}"
    if report.failed:
        for node in nodes:
            if tail := [line for line in node.log_text().splitlines() if _is_news(line)]:
                report.sections.append(
                    (f"Tardis log of node {node.name}", "\n".join(map(_brief, tail[-LOG_TAIL:])))
                )
    return report


def _is_news(line):
    when = re.search(r'"time": "([^"]*)"', line)
    return "call.intercepted" not in line and not (when and [when[1]] < _began)


def _brief(line):
    try:
        record = json.loads(line)
    except ValueError:
        return line
    words = [record.get(key, "") for key in ("level", "container", "event", "message", "traceback")]
    return " ".join([record["time"][14:23], *filter(None, words)])


@pytest.fixture(scope="module")
def node():
    """A node that the tests of one module share."""
    with Node() as node:
        yield node


@pytest.fixture(scope="module")
def containerd(node):
    """containerd on the module's node, with the python image."""
    containerd = Containerd(node).start()
    containerd.load("python")
    return containerd


@pytest.fixture(scope="module")
def docker(node):
    return Docker(node).start()


@pytest.fixture
def no_container_is_left(docker):
    yield
    for container in docker.client.containers.list(all=True):
        container.remove(force=True)


@pytest.fixture(scope="module")
def bucket():
    """An S3 server for the whole module."""
    try:
        buckets.layer()
    except conda.NoMicromambaError as error:
        pytest.skip(str(error))
    with buckets.Bucket() as bucket:
        yield bucket


@pytest.fixture
def fresh_node():
    """A node for this test alone."""
    with Node("fresh") as node:
        yield node


@pytest.fixture
def name(request):
    """A container id that no other test has."""
    words = re.findall("[a-z0-9]+", request.node.name.lower().removeprefix("test_"))
    return f"{'-'.join(words)[:24].rstrip('-')}-{secrets.token_hex(3)}"


@pytest.fixture
def configure(node):
    """Changes the settings of the module's node until the test ends."""
    yield node.configure
    node.configure()
