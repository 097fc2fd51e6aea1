"""Which containers get the seccomp rule for Node.js."""

import pytest

from tardis.bundle import nodejs, schema
from tardis.bundle.config import Bundle


def bundle(path, args=("sh",), search="/usr/bin:/opt/bin", **linux):
    spec = {"root": {"path": "rootfs"}, "process": {"args": list(args), "env": [f"PATH={search}"]}}
    return Bundle(path, {**spec, "linux": linux})


@pytest.fixture
def with_node(tmp_path):
    (tmp_path / "rootfs/opt/bin").mkdir(parents=True)
    (tmp_path / "rootfs/opt/bin/node").symlink_to("/somewhere/in/the/container")
    return tmp_path


def test_node_is_found_on_the_path_or_as_the_command(with_node):
    assert nodejs.would_open_a_ring(bundle(with_node))
    assert nodejs.would_open_a_ring(bundle(with_node, ["/elsewhere/node", "x.js"], search=""))
    assert not nodejs.would_open_a_ring(bundle(with_node, search="/usr/bin"))


def test_a_profile_of_the_containers_own_is_left_alone(with_node):
    assert not nodejs.would_open_a_ring(bundle(with_node, seccomp={"defaultAction": "SCMP_ACT_ALLOW"}))


@pytest.mark.parametrize("search", ["/..", "/door"])
def test_the_hosts_files_do_not_count(with_node, search):
    (with_node / "node").touch()
    (with_node / "rootfs/door").symlink_to(with_node)
    assert not nodejs.would_open_a_ring(bundle(with_node, search=search))


def test_the_rule_is_valid_and_added_once(with_node):
    before, after = bundle(with_node), bundle(with_node)
    nodejs.refuse_ring(after.spec)
    assert not schema.added_errors(before.spec, after.spec, None)
    assert not nodejs.would_open_a_ring(after)
