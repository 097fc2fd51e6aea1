"""Decisions about a move that need no engine: which volumes are saved, which CPUs fit, which labels go."""

from dataclasses import replace
from pathlib import Path

import pytest

from tardis.bundle import binds, cpu, options
from tardis.bundle.binds import Role
from tardis.bundle.config import Bundle
from tardis.carry.process import labels
from tardis.checkpoint import facts, findings
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import steering
from tardis.errors import StorageError

HEX = "ab" * 32
SOURCES = {
    "/docker": (f"docker/volumes/{HEX}/_data", Role.ANONYMOUS),
    "/nerdctl": (f"nerdctl/1/volumes/default/{HEX}/_data", Role.ANONYMOUS),
    "/image": (f"io.containerd.grpc.v1.cri/containers/{HEX}/volumes/{HEX}", Role.ANONYMOUS),
    "/empty": ("pods/u/volumes/kubernetes.io~empty-dir/tmp", Role.EMPTY_DIR),
    "/part": ("pods/u/volume-subpaths/tmp/worker/0", Role.EMPTY_DIR),
    "/token": ("pods/u/volumes/kubernetes.io~projected/api", Role.PROVIDED),
    "/claim": ("pods/u/volumes/kubernetes.io~csi/pvc/mount", Role.LASTING),
    "/part-of-claim": ("pods/u/volume-subpaths/pvc/worker/1", Role.LASTING),
    "/named": ("docker/volumes/results/_data", Role.LASTING),
}


@pytest.fixture
def bundle(tmp_path):
    def make(named="", mode="rw"):
        for source, _ in SOURCES.values():
            (tmp_path / source).mkdir(parents=True, exist_ok=True)
        mounts = [
            {"destination": point, "source": str(tmp_path / source), "options": ["rbind", mode]}
            for point, (source, _) in SOURCES.items()
        ]
        return Bundle(tmp_path, {"mounts": mounts, "process": {"env": [f"TARDIS_SAVE_MOUNTS={named}"]}})

    return make


def test_the_role_of_each_volume(bundle):
    assert [each.role for each in binds.of(bundle()).values()] == [role for _, role in SOURCES.values()]


@pytest.mark.parametrize(
    ("named", "mode", "saved"),
    [
        ("", "rw", "/docker /nerdctl /image /empty /part"),
        ("/named/", "rw", "/docker /nerdctl /image /empty /part /named"),
        ("None", "rw", ""),
        (" none, '/empty',/named,", "rw", "/empty /named"),
        ("", "ro", ""),
    ],
)
def test_which_are_saved(bundle, named, mode, saved):
    binds.check_named(made := bundle(named, mode), None)
    assert [each.destination for each in binds.saved(made)] == saved.split()


@pytest.mark.parametrize(
    ("named", "mode", "said"),
    [
        ("/nmed", "rw", "did you mean /named"),
        ("/claim/out", "rw", "did you mean /claim"),
        ("/named", "ro", "read-only"),
    ],
)
def test_a_name_that_cannot_be_saved_is_refused(bundle, named, mode, said):
    with pytest.raises(StorageError, match=said):
        binds.check_named(bundle(named, mode), "/work")


def test_a_hooks_quotes_are_left_to_the_shell():
    assert options.parse({"TARDIS_AFTER_RESTORE": ' echo "a b"'})[0].after_restore == 'echo "a b"'


@pytest.mark.parametrize("has_sets", [True, False], ids=["this release", "the first release"])
@pytest.mark.parametrize(
    ("then", "now", "said"),
    [
        ("sse2 avx", "sse2 avx avx2 sha_ni", None),
        ("sse2 avx mpx", "sse2 avx mpx", None),
        ("sse2 avx", "sse2 avx avx512f", "more registers"),
        ("sse2 avx avx512f", "sse2 avx avx512f amx_tile", "more registers"),
        ("sse2 avx avx512f", "sse2 avx", "lacks features"),
    ],
)
def test_which_cpu_fits(monkeypatch, has_sets, then, now, said):
    monkeypatch.setattr(cpu, "flags", lambda: ("flags", then.split()))
    ran_on = facts.gather(Bundle(Path(), {}), None)
    monkeypatch.setattr(cpu, "flags", lambda: ("flags", now.split()))
    found = facts.machine_differences(ran_on if has_sets else replace(ran_on, register_sets=None))
    assert [said in each for each in found] == [True] * bool(said)


@pytest.mark.parametrize(
    ("spec", "words"),
    [
        ({}, ""),
        ({"process": {"apparmorProfile": "strict"}}, "--lsm-profile apparmor:strict"),
        (
            {"process": {"selinuxLabel": "u:r:t:s0:c1,c2"}, "linux": {"mountLabel": "u:o:f:s0:c1,c2"}},
            "--lsm-profile selinux:u:r:t:s0:c1,c2 --lsm-mount-context u:o:f:s0:c1,c2",
        ),
    ],
)
def test_the_new_containers_labels_are_passed_on(spec, words):
    assert [word for each in labels.flags(Bundle(Path(), spec)) for word in each.words] == words.split()


@pytest.mark.parametrize("name", ['/a"', "/a\naction-script x", "/a\\", "/a]:/etc"])
def test_a_mounts_name_never_becomes_an_option(name):
    assert steering.external_mount(name, "/source") is None


def test_many_findings_of_one_kind_hide_no_other():
    many = [Finding("device", Verdict.NOTE, "", "", str(number // 2)) for number in range(500)]
    found = findings.ranked([*many, last := Finding("pipes", Verdict.REFUSED, "", "")])
    assert (found[0], len({*found})) == (last, findings.MAX_FINDINGS)


def test_a_job_that_is_held_to_a_level_fits_every_cpu_of_that_level_once_the_rest_is_hidden(monkeypatch):
    v2, v3, v4 = (list(cpu.features(level)) for level in cpu.LEVELS)
    monkeypatch.setattr(cpu, "flags", lambda: ("flags", [*v3, "aes", "sha_ni"]))
    seen = facts.gather(Bundle(Path(), {}), None, "x86-64-v3")
    then = replace(seen, cpu_features=cpu.features("x86-64-v3"))
    for flags, fits in (v2, False), (v3, True), ([*v4, "amx_tile"], True):
        monkeypatch.setattr(cpu, "flags", lambda flags=flags: ("flags", flags))
        assert (not facts.machine_differences(then)) == fits == ("x86-64-v3" in cpu.levels_here())
        assert "aes" in facts.machine_differences(seen)[0]


def test_holding_a_job_keeps_its_own_tunables_and_can_be_repeated():
    spec = {"process": {"env": ["GODEBUG=gctrace=1", "OPENBLAS_CORETYPE=Zen", "OTHER=1"]}}
    cpu.hold(spec, "x86-64-v3")
    once = list(spec["process"]["env"])
    cpu.hold(spec, "x86-64-v3")
    found = Bundle(Path(), spec).variables
    assert (spec["process"]["env"], found["OTHER"], found["OPENBLAS_CORETYPE"]) == (once, "1", "Haswell")
    assert found["GODEBUG"].startswith("gctrace=1,cpu.") and "cpu.avx2" not in found["GODEBUG"]
