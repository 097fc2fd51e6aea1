"""Finding and editing config.json, and a job's identity."""

import json
from pathlib import Path

import pytest

from tardis.bundle import config, edits, job
from tardis.bundle.options import Options
from tardis.errors import ConfigError, StorageError

THEIRS = {"path": "/usr/bin/nvidia-hook"}
SPEC = {
    "ociVersion": "1.2.0",
    "root": {"path": "rootfs"},
    "process": {"cwd": "/", "args": ["sh"], "user": {"uid": 0, "gid": 0}},
    "mounts": [{"destination": "/work/cache", "type": "tmpfs"}, {"destination": "/data/", "source": "/d"}],
    "hooks": {"prestart": [THEIRS]},
}


@pytest.fixture
def bundle(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(SPEC, indent=3))
    return tmp_path


def add(spec, destination="/work"):
    return edits.add_workdir(spec, Path("/host"), destination)


def test_the_work_directory_goes_in_once_and_comes_out_again(bundle):
    spec = config.edit(bundle, add, None).spec
    assert [mount["destination"] for mount in spec["mounts"]] == ["/work", "/work/cache", "/data/"]
    assert spec["process"]["cwd"] == "/work"
    assert [Path(hook["path"]).name for hook in spec["hooks"]["prestart"]] == [
        "nvidia-hook",
        edits.WORKDIR_HOOK,
    ]
    written = (bundle / "config.json").stat()
    config.edit(bundle, add, None)
    assert (bundle / "config.json").stat().st_ino == written.st_ino
    assert config.edit(bundle, edits.remove_workdir, None).spec == SPEC


@pytest.mark.parametrize(
    ("change", "error"),
    [
        (lambda spec: add(spec, "/data"), StorageError),
        (lambda spec: spec["process"].update(cwd=3), ConfigError),
    ],
    ids=["destination is mounted", "adds a schema error"],
)
def test_a_refused_edit_changes_nothing(bundle, change, error):
    before = (bundle / "config.json").read_bytes()
    with pytest.raises(error):
        config.edit(bundle, change, None)
    assert [path.read_bytes() for path in bundle.iterdir()] == [before]


def test_a_replaced_cwd_is_reported():
    assert add({"process": {"cwd": "/app"}}) == "/app"
    assert add({"process": {"cwd": "/"}}) is None


def test_a_container_keeps_its_own_criu_configuration():
    spec = {"annotations": {"org.criu.config": "/theirs.conf"}}
    for _ in range(2):
        edits.use_criu_config(spec, Path("/ours.conf"))
    assert edits.inherited_criu_config(spec) == "/theirs.conf"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[]", "not a JSON object"),
        ('{"a":' * 100 + "1" + "}" * 100, "nested deeper"),
        ("[" * 10**6, "nested deeper"),
        (" " * (17 << 20), "larger than"),
    ],
    ids=["list", "deep", "very deep", "large"],
)
def test_limits(bundle, text, said):
    (bundle / "config.json").write_text(text)
    with pytest.raises(ConfigError, match=said):
        config.read(bundle)


def test_a_config_that_is_nowhere():
    with pytest.raises(ConfigError, match=r"no config\.json was found for the container ns/absent"):
        config.find("ns", "absent", Path("/nonexistent"))


@pytest.mark.parametrize(
    ("pod", "name", "expected"),
    [
        (None, None, "moby/abc"),
        (None, "train", "moby/train"),
        (job.Pod("team", "web-0", "app"), None, "k8s.io/team_web-0_app"),
        (job.Pod("team", "web-0", "app"), "other_web-0", "k8s.io/team_other_web-0_app"),
    ],
)
def test_identity(pod, name, expected):
    assert str(job.identify("moby", "abc", pod, Options(job=name))) == expected
