"""Edits to the engines' configuration files."""

import json
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tardis.install import containerd, docker
from tardis.install.containerd import V2, V3
from tardis.install.host import WRAPPER

RUNC = """\
# Ours.
version = {version}

[plugins."{plugin}".containerd.runtimes.runc]
  runtime_type = "io.containerd.runc.v2"  # the usual shim
  pod_annotations = ["example.test/*"]
  [plugins."{plugin}".containerd.runtimes.runc.options]
    SystemdCgroup = true
"""


def put(root, name, text):
    (root / name).parent.mkdir(parents=True, exist_ok=True)
    (root / name).write_bytes(text.encode())
    return root / name


def runtimes(text, plugin):
    return tomllib.loads(text.removeprefix("\ufeff"))["plugins"][plugin]["containerd"]["runtimes"]


def add_to_containerd(root, text):
    put(root, containerd.FILE, text)
    return containerd.add(root, text)


def start_process(root, pid, *argv, inside="../.."):
    put(root, f"proc/{pid}/cmdline", "\0".join(argv) + "\0")
    (root / f"proc/{pid}/root").symlink_to(inside)


@pytest.mark.parametrize(("version", "plugin"), [(2, V2), (3, V3)])
@pytest.mark.parametrize(
    "saved",
    [str, str.rstrip, lambda text: text.replace("\n", "\r\n"), "\ufeff{}".format],
    ids=["plain", "no last newline", "crlf", "bom"],
)
def test_containerd_gets_a_copy_of_its_runc_runtime(tmp_path, version, plugin, saved):
    before = saved(RUNC.format(version=version, plugin=plugin))
    after = add_to_containerd(tmp_path, before)

    assert after.startswith(before)
    assert runtimes(after, plugin)["tardis"] == {
        "runtime_type": "io.containerd.runc.v2",
        "pod_annotations": ["example.test/*"],
        "options": {"SystemdCgroup": True, "BinaryName": WRAPPER},
    }
    assert "\r" not in before or after.count("\r\n") == after.count("\n")
    assert (containerd.is_registered(before), containerd.is_registered(after)) == (False, True)
    assert add_to_containerd(tmp_path, after) == after
    assert containerd.remove(after).rstrip() == before.rstrip()


def test_containerd_1_keeps_its_default_runtime(tmp_path):
    assert list(runtimes(containerd.add(tmp_path, None), V2)) == ["runc", "tardis"]


@pytest.mark.parametrize("text", ["", "root = '/data'\r\n", '# disabled_plugins = ["cri"]\n[debug]\n'])
def test_a_file_that_names_no_version_and_no_plugin_becomes_version_2(tmp_path, text):
    after = add_to_containerd(tmp_path, text)
    assert text in after and tomllib.loads(after)["version"] == 2
    assert "tardis" in runtimes(after, V2)
    assert "\r" not in text or after.count("\r\n") == after.count("\n")


def test_a_runtime_of_another_shim_is_no_model(tmp_path):
    text = f"""version = 3
    [plugins."{V3}".containerd]
    default_runtime_name = "kata"
    runtimes.kata = {{ runtime_type = "io.containerd.kata.v2", options = {{ ConfigPath = "/k" }} }}
    """
    assert runtimes(add_to_containerd(tmp_path, text), V3)["tardis"]["options"] == {"BinaryName": WRAPPER}


def test_inline_runtimes_are_edited_in_place(tmp_path):
    text = (
        f'version = 3\n[plugins."{V3}".containerd]\nruntimes = {{ runc = {{ sandboxer = "shim" }} }} # one\n'
    )
    after = add_to_containerd(tmp_path, text)
    assert list(runtimes(after, V3)) == ["runc", "tardis"]
    assert after.endswith("# one\n")
    assert tomllib.loads(containerd.remove(after)) == tomllib.loads(text)


def test_the_cgroup_driver_follows_runc_and_other_changes_stay(tmp_path):
    text = add_to_containerd(tmp_path, RUNC.format(version=3, plugin=V3)) + "NoPivotRoot = true # mine\n"
    after = add_to_containerd(tmp_path, text.replace("SystemdCgroup = true", "SystemdCgroup = false", 1))
    assert after == text.replace("SystemdCgroup = true", "SystemdCgroup = false")


def test_removal_keeps_the_comment_on_the_next_table(tmp_path):
    later = "\n# For the dashboards.\n[metrics]\naddress = ':1338'\n"
    text = add_to_containerd(tmp_path, RUNC.format(version=2, plugin=V2)) + later
    assert containerd.remove(text).endswith(later)
    assert "tardis" not in containerd.remove(text)


def test_version_2_gets_the_runtime_in_the_import_that_replaces_the_rest(tmp_path):
    put(tmp_path, containerd.FILE, 'version = 2\nimports = ["conf.d/*.toml"]\n')
    put(tmp_path, "etc/containerd/conf.d/1.toml", f'[plugins."{V2}"]\nsandbox_image = "pause"\n')
    last = put(tmp_path, "etc/containerd/conf.d/2.toml", RUNC.format(version=2, plugin=V2))
    put(tmp_path, "etc/containerd/conf.d/3.toml", "[debug]\nlevel = 'info'\n")
    assert containerd.locate(tmp_path) == last


@pytest.mark.parametrize(
    ("version", "plugin", "release", "counts"),
    [(3, V3, "2.1.9", True), (2, V2, "2.1.9", False), (2, V2, "2.3.0", True)],
)
def test_version_3_takes_the_cgroup_driver_from_an_import_if_containerd_does(
    tmp_path, version, plugin, release, counts
):
    put(tmp_path, "usr/bin/containerd", f"#!/bin/sh\necho containerd containerd/v2 v{release} abc\n").chmod(
        0o755
    )
    put(tmp_path, "etc/more.toml", RUNC.format(version=version, plugin=plugin))
    after = add_to_containerd(tmp_path, 'version = 3\nimports = ["/etc/more.toml"]\n')
    assert containerd.locate(tmp_path) == tmp_path / containerd.FILE
    assert runtimes(after, V3)["tardis"]["options"].get("SystemdCgroup", False) is counts


def test_an_import_that_would_void_the_runtime_is_refused(tmp_path):
    put(tmp_path, "etc/more.toml", RUNC.format(version=3, plugin=V3))
    with pytest.raises(ValueError, match="later version"):
        add_to_containerd(tmp_path, 'version = 2\nimports = ["/etc/more.toml"]\n')


def test_a_file_that_k3s_writes_is_not_edited(tmp_path):
    text = RUNC.format(version=3, plugin=V3)
    registered = add_to_containerd(tmp_path, text)
    generated = put(tmp_path, f"var/lib/rancher/k3s/agent/{containerd.FILE}", text)
    assert containerd.locate(tmp_path) == generated
    with pytest.raises(ValueError, match="their template"):
        containerd.add(tmp_path, text)
    generated.write_text(registered)
    assert containerd.add(tmp_path, registered) == registered


def test_containerd_without_cri_needs_nothing(tmp_path):
    put(tmp_path, containerd.FILE, 'disabled_plugins = ["cri"]\n')
    assert containerd.locate(tmp_path) is None


def test_a_running_engine_says_where_its_file_is(tmp_path):
    start_process(tmp_path, 1, "containerd", "--config", "/var/run/docker/containerd/containerd.toml")
    start_process(tmp_path, 2, "dockerd", "--config-file", "/in/a/container.json", inside=".")
    assert containerd.locate(tmp_path) == tmp_path / containerd.FILE
    assert docker.locate(tmp_path) == tmp_path / docker.FILE

    start_process(tmp_path, 3, "/usr/bin/containerd", "-c", "/srv/containerd.toml")
    start_process(tmp_path, 4, "/usr/bin/dockerd", "--config-file=/srv/docker.json")
    assert containerd.locate(tmp_path) == tmp_path / "srv/containerd.toml"
    assert docker.locate(tmp_path) == tmp_path / "srv/docker.json"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 9", "version = 9"),
        ("version = 1", "convert it"),
        ("[plugins.cri]\nsandbox_image = 'pause'", "convert it"),
        (f'[plugins."{V2}"]\nsandbox_image = "pause"', "convert it"),
        ('version = "2"', "version = '2'"),
        ("version = 2\n[plugins", "line 2|end of document"),
        ("version = 2\nplugins = 3", "plugins is not a table"),
        ("version = 2\nimports = ['gone.toml']", "gone.toml: no such file"),
        ("v\0e\0r\0", "UTF-16"),
        (f'version = 3\nplugins."{V3}".containerd.runtimes.tardis.options.BinaryName = "crun"', "rename"),
    ],
)
def test_a_bad_containerd_file_is_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        add_to_containerd(tmp_path, text)


def test_daemon_json_keeps_its_layout(tmp_path):
    before = '{\n\t"dns": [ "10.0.0.1",  "10.0.0.2" ],\n\t"labels": ["é"]\n}'
    added = f',\n\t"runtimes": {{\n\t\t"tardis": {{\n\t\t\t"path": "{WRAPPER}"\n\t\t}}\n\t}}'
    assert docker.add(tmp_path, before) == before.replace('"]\n}', f'"]{added}\n}}')


WORDS = st.text('ab"{}:,\\ é', max_size=4) | st.sampled_from(["path", "tardis-runc"])
VALUES = st.recursive(
    st.none() | st.integers() | WORDS,
    lambda inner: st.lists(inner) | st.dictionaries(WORDS, inner),
    max_leaves=4,
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    first=st.dictionaries(WORDS, VALUES, max_size=2),
    others=st.dictionaries(WORDS, st.fixed_dictionaries({"path": WORDS}), max_size=2),
    last=st.dictionaries(WORDS, VALUES, max_size=2),
    indent=st.sampled_from([None, 0, 2, "\t"]),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_daemon_json_gains_the_runtime_and_nothing_else(
    tmp_path_factory, first, others, last, indent, newline
):
    root = tmp_path_factory.getbasetemp()
    config = {**first, **({"runtimes": others} if others else {}), **last}
    before = json.dumps(config, indent=indent).replace("\n", newline)
    after = docker.add(root, before)
    assert json.loads(after) == {**config, "runtimes": {**others, "tardis": {"path": WRAPPER}}}
    assert docker.add(root, after) == after
    assert docker.remove(after).rstrip() == before


@pytest.mark.parametrize(
    "text", [None, "", " \n", "{}", '{"runtimes": {}}', '{"runtimes": null}', "\ufeff{}"]
)
def test_an_empty_daemon_json_gets_the_runtime(tmp_path, text):
    assert json.loads(docker.add(tmp_path, text)) == {"runtimes": {"tardis": {"path": WRAPPER}}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{\n"debug": true,\n}', "line [23]"),
        ('{\n// why\n"debug": true}', "line 2"),
        ("[]", "not a JSON object"),
        ('{"runtimes": ["a"]}', '"runtimes" is not'),
        ('{"runtimes": {}, "runtimes": {"a": {}}}', "twice"),
        ('{"runtimes": {"tardis": {"path": "/bin/crun"}}}', "rename"),
    ],
)
def test_a_bad_daemon_json_is_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        docker.add(tmp_path, text)


def test_dockerd_is_not_given_runtimes_both_ways(tmp_path):
    start_process(tmp_path, 1, "dockerd", "--add-runtime", "crun=/bin/crun")
    with pytest.raises(ValueError, match="would not start again"):
        docker.add(tmp_path, "{}")
