"""Which changes to a container's variables and command make it another job."""

import os
from dataclasses import replace

import pytest

from tardis.bundle import cpu
from tardis.bundle.config import Bundle
from tardis.checkpoint import facts, own_names

OLD, NEW = ("train-abcde", "10.1.0.7", "uid-1"), ("train-fghij", "10.2.0.113", "uid-2")


def link(name, address, port=5432):
    url, prefix = f"tcp://{address}:{port}", f"{name}_PORT_{port}_TCP"
    return {
        f"{name}_SERVICE_HOST": address,
        f"{name}_SERVICE_PORT": port,
        f"{name}_SERVICE_PORT_SQL": port,
        f"{name}_PORT": url,
        prefix: url,
        f"{prefix}_ADDR": address,
        f"{prefix}_PORT": port,
        f"{prefix}_PROTO": "tcp",
    }


@pytest.fixture
def pod(tmp_path):
    """Makes a pod's bundle. Its variables and words may have {name}, {address} and {uid} in them."""

    def pod(identity, env, *words):
        own = dict(zip(("name", "address", "uid"), identity, strict=True))
        (hosts := tmp_path / own["uid"]).write_text("127.0.0.1\tlocalhost\n{address}\t{name}\n".format(**own))
        names = {"sandbox-namespace": "team", "container-name": "main"}
        names |= {"sandbox-name": own["name"], "sandbox-uid": own["uid"]}
        entries = [f"{key}={value}" for key, value in {"HOSTNAME": "{name}", **env}.items()]
        spec = {
            "process": {
                "args": [each.format(**own) for each in ("run", *words)],
                "env": [each.format(**own) for each in entries],
            },
            "mounts": [{"destination": "/etc/hosts", "type": "bind", "source": str(hosts)}],
            "annotations": {f"io.kubernetes.cri.{key}": value for key, value in names.items()},
        }
        return Bundle(tmp_path, spec)

    return pod


def changes(old, new, ignored=(), *, is_released=False):
    then = old if isinstance(old, facts.Facts) else facts.gather(old, None)
    if is_released:
        then = replace(then, own_names=None, cwd=None)
    return facts.changes(then, facts.gather(new, None), facts.compare_variables(then, new, ignored))


BY_NATURE = {
    "the pod's own": [{"ME": "{name}", "WHERE": "{address}", "ID": "{uid}"}] * 2,
    "made of those": [{"URL": "http://{address}:80/{name}?a={name}&b={uid}&c={address}"}] * 2,
    "services that come, go and move": [
        link("DB", "10.96.0.5") | link("OLD_ONE", "10.96.0.6"),
        link("DB", "10.96.0.9", 5433) | link("NEW_ONE", "10.96.0.7"),
    ],
    "credentials": [{"AWS_SESSION_TOKEN": "1"}, {"AWS_CONTAINER_CREDENTIALS_FULL_URI": "2"}],
    "Tardis's": [{"TARDIS_RESTORE": "auto"}, {"TARDIS_CHECKPOINT_INTERVAL": "5m"}],
    "a baseline": [cpu.variables("x86-64-v3"), {}],
    "the downward API's usual names": [{"NODE_NAME": "east"}, {"NODE_NAME": "west"}],
}
BY_THE_OWNER = {
    "changed": [{"IT": "0.1"}, {"IT": "0.5"}, "IT"],
    "added": [{}, {"IT": ""}, "IT"],
    "removed": [{"IT": "1"}, {}, "IT"],
    "another address": [{"IT": "10.1.0.70"}, {"IT": "10.2.0.1130"}, "IT"],
    "named like a link": [{"DB_SERVICE_HOST": "a"}, {"DB_SERVICE_HOST": "b"}, "DB_SERVICE_HOST"],
    "in place of a link": [*(link("DB", "10.96.0.5") | {"DB_PORT": port} for port in "12"), "DB_PORT"],
    "beside a link": [*(link("DB", "10.96.0.5") | {"DB_USER": user} for user in "ab"), "DB_USER"],
    "under one baseline": [*(cpu.variables("x86-64-v3") | {"GODEBUG": each} for each in "ab"), "GODEBUG"],
}


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("case", BY_NATURE)
def test_what_differs_by_nature_is_no_change(pod, case, is_released):
    then, now = BY_NATURE[case]
    assert changes(pod(OLD, then), pod(NEW, now), is_released=is_released) == []


@pytest.mark.parametrize("is_released", [False, True])
@pytest.mark.parametrize("case", BY_THE_OWNER)
def test_what_the_owner_changes_is_named(pod, case, is_released):
    then, now, name = BY_THE_OWNER[case]
    found = changes(pod(OLD, then), pod(NEW, now), is_released=is_released)
    assert found == [f"these variables differ: {name}"]


def test_a_change_beside_the_pods_name_is_seen(pod):
    assert changes(pod(OLD, {"OUT": "/a/{name}"}), pod(NEW, {"OUT": "/b/{name}"}))


def test_a_word_that_only_happens_to_be_the_pods_name_may_stay(pod):
    env = {"IT": "train-fghij.py on {address}"}
    assert changes(pod(OLD, env), pod(NEW, env)) == []


def test_the_nodes_name_and_address_may_differ(pod, monkeypatch):
    def on(node, address):
        monkeypatch.setattr(os, "uname", lambda: os.uname_result(("Linux", node, "6", "1", "x86_64")))
        monkeypatch.setattr(own_names, "_node_addresses", lambda: [address])
        return pod(OLD, {"AGENT": f"{address}:8125", "WHERE": f"{node}.internal"})

    then = facts.gather(on("east", "192.0.2.1"), None)
    assert changes(then, on("west", "192.0.2.22")) == []


@pytest.mark.parametrize("is_released", [False, True])
def test_arguments_may_differ_only_where_such_a_variable_was_put_in(pod, is_released):
    def differs(old, new):
        env = {"IP": "{address}", "ME": "{name}"}
        return changes(pod(OLD, env, old), pod(NEW, env, new), is_released=is_released)

    assert differs(*["--at={address}:80 --as {name} {address}"] * 2) == []
    for old, new in [
        ("--at={address}:80", "--at={address}:81"),
        ("--at=0.0.0.0", "--at={address}"),
        ("--at={address}", "--at=0.0.0.0"),
        ("{address} more", "{address}"),
    ]:
        assert differs(old, new) == ["the command differs, from its word 2"]


def test_users_can_name_more_even_after_the_checkpoint(pod):
    old = pod(OLD, {"RUN": "7", "OTEL_A": "1", "LR": "1"}, "--run=7", "7x")
    new = pod(NEW, {"RUN": "812", "OTEL_B": "2", "LR": "1"}, "--run=812", "7x")
    assert len(changes(old, new)) == 2
    assert changes(old, new, ("RUN", "OTEL_*")) == []
    assert changes(old, new, ("RUN", "OTEL")) == ["these variables differ: OTEL_A, OTEL_B"]


def test_another_cwd_is_a_change(pod):
    (new := pod(NEW, {})).spec["process"]["cwd"] = "/other"
    assert changes(pod(OLD, {}), new) == ["the cwd was / and is /other"]
    assert changes(pod(OLD, {}), new, is_released=True) == []
