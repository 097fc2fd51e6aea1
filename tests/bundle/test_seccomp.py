"""Refusing io_uring and multipath TCP: which containers have Node.js, and that no profile is loosened."""

import copy
import operator

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tardis.bundle import schema, seccomp
from tardis.bundle.config import Bundle
from tardis.checkpoint import facts


def bundle(path, args=("sh",), search="/usr/bin:/opt/bin", **linux):
    spec = {"root": {"path": "rootfs"}, "process": {"args": list(args), "env": [f"PATH={search}"]}}
    return Bundle(path, {**spec, "linux": linux})


@pytest.fixture
def with_node(tmp_path):
    (tmp_path / "rootfs/opt/bin").mkdir(parents=True)
    (tmp_path / "rootfs/opt/bin/node").symlink_to("/somewhere/in/the/container")
    return tmp_path


def test_node_is_found_on_the_path_or_as_the_command(with_node):
    assert seccomp.has_unconfined_nodejs(bundle(with_node))
    assert seccomp.has_unconfined_nodejs(bundle(with_node, ["/elsewhere/node", "x.js"], search=""))
    assert not seccomp.has_unconfined_nodejs(bundle(with_node, search="/usr/bin"))


def test_a_container_with_a_profile_of_its_own_does_not_count(with_node):
    assert not seccomp.has_unconfined_nodejs(bundle(with_node, seccomp={"defaultAction": "SCMP_ACT_ALLOW"}))


@pytest.mark.parametrize("search", ["/..", "/door"])
def test_the_hosts_files_do_not_count(with_node, search):
    (with_node / "node").touch()
    (with_node / "rootfs/door").symlink_to(with_node)
    assert not seccomp.has_unconfined_nodejs(bundle(with_node, search=search))


def test_the_profile_is_valid_matches_an_earlier_checkpoint_and_can_go_again(with_node):
    before, after = bundle(with_node), bundle(with_node)
    seccomp.block_unsaveable(after.spec)
    assert after.linux["seccomp"] and not schema.added_errors(before.spec, after.spec, None)
    then = facts.gather(before, None)
    assert facts.changes(then, facts.gather(after, None), facts.compare_variables(then, after, ())) == []
    seccomp.remove_added_profile(after.spec)
    assert "seccomp" not in after.linux


ALLOW, DENY = "SCMP_ACT_ALLOW", "SCMP_ACT_ERRNO"
COMPARE = {"SCMP_CMP_EQ": operator.eq, "SCMP_CMP_NE": operator.ne}
CALLS = [
    (name, (a, 1, c)) for name in ("socket", "io_uring_setup", "read") for a in (2, 40) for c in (0, 262)
]
CONDITIONS = st.fixed_dictionaries(
    {
        "index": st.sampled_from([0, 1]),
        "value": st.sampled_from([1, 2, 40]),
        "op": st.sampled_from([*COMPARE]),
    }
)
NAMES = st.lists(st.sampled_from(["socket", "io_uring_setup", "read"]), min_size=1, unique=True)
RULES = st.lists(
    st.fixed_dictionaries({"names": NAMES, "args": st.lists(CONDITIONS, max_size=2)}), max_size=4
)


def actions(profile, name, arguments):
    """Of every rule that matches, as runc reads them."""

    def matches(conditions):
        combine = all if len({each["index"] for each in conditions}) == len(conditions) else any
        return combine(COMPARE[each["op"]](arguments[each["index"]], each["value"]) for each in conditions)

    rules = [rule for rule in profile["syscalls"] if name in rule["names"] and matches(rule.get("args", []))]
    return {rule["action"] for rule in rules} or {profile["defaultAction"]}


@given(st.sampled_from([ALLOW, DENY, "SCMP_ACT_KILL"]), RULES)
def test_any_profile_loses_those_two_and_nothing_else(default, rules):
    action = DENY if default == ALLOW else ALLOW
    before = {"defaultAction": default, "syscalls": [rule | {"action": action} for rule in rules]}
    seccomp.block_unsaveable(spec := {"linux": {"seccomp": copy.deepcopy(before)}})
    after = copy.deepcopy(spec["linux"]["seccomp"])
    for name, arguments in CALLS:
        then, now = actions(before, name, arguments), actions(after, name, arguments)
        if name == "io_uring_setup" or (name, arguments[2]) == ("socket", 262):
            assert now == {DENY} or now == then != {ALLOW}
        else:
            assert now == then
    seccomp.block_unsaveable(spec)
    assert spec == {"linux": {"seccomp": after}}
