"""A stand-in for EC2 for each module, with two instances in one zone and one in another."""

import pytest

from integration.testbed.ec2 import Cloud


@pytest.fixture(scope="module")
def cloud():
    with Cloud() as cloud:
        yield cloud


@pytest.fixture(scope="module")
def a(cloud):
    return cloud.launch("a")


@pytest.fixture(scope="module")
def b(cloud):
    return cloud.launch("b")


@pytest.fixture(scope="module")
def far(cloud):
    return cloud.launch("far", zone="us-east-1b")


@pytest.fixture(autouse=True)
def _as_new(cloud):
    yield
    cloud.reset()
