"""Programs that we did not write come back."""

import pytest

from integration.cycles import complaints, user_namespace
from integration.workloads import programs

# Their image takes minutes to make and to import.
pytestmark = pytest.mark.slow


@pytest.fixture
def start(containerd, node, name):
    yield lambda flags=(): programs.start(containerd, name, flags)
    containerd.remove(name)
    assert complaints(node, name) == []


def test_redis_keeps_its_data_and_a_blocked_client(start):
    programs.redis(*start())


def test_postgresql_commits_a_transaction_that_began_two_restores_ago(node, start):
    programs.postgresql(*start(user_namespace(node)))


def test_nginx_keeps_its_workers(node, start):
    programs.nginx(*start(user_namespace(node)))


def test_a_jvm_counts_on(start):
    programs.jvm(*start())


def test_nodejs_counts_on(start):
    programs.nodejs(*start())
