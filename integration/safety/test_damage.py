"""A damaged checkpoint is refused before the process runs."""

import pytest

from integration.scenes import (
    STATE,
    STORE,
    change_files,
    checkpoint,
    create,
    events,
    files_of,
    generations,
    reasons,
)

DAMAGE = {
    "missing": lambda path: path.unlink(),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "one bit flipped": lambda path: flip(path),
}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def damage_each(containerd, node, name, chosen):
    job = containerd.start_job(name)
    token, untouched = job.token(), files_of(job)
    change_files(job)
    checkpoint(containerd, name)
    generation = node.path(f"{STORE}/default/.jobs/{name}/gen-1")
    cases = chosen(sorted(path.name for path in generation.iterdir() if path.stat().st_size))
    for file, kind in cases:
        original = (generation / file).read_bytes()
        DAMAGE[kind](generation / file)
        assert containerd.start_job(name).token() != token, (file, kind)
        assert files_of(job) == untouched
        failed = node.log(name, "restore.failed")[-1]
        assert (failed["level"], failed["reason"]) == ("ERROR", "damaged")
        assert file.removesuffix(".zst") in failed["message"]
        containerd.remove(name)
        (generation / file).write_bytes(original)
        node.run("ln", "-s", f".jobs/{name}/gen-1", f"{STORE}/default/{name}")
    assert len(node.log(name, "restore.failed")) == len(cases)
    assert "restore.files_in" not in events(node, name)
    assert containerd.start_job(name).token() == token


def test_some_files(containerd, node, name):
    files = "manifest.json", "pages-1.img", "layer.tar.zst", "dump.log", "layer.json", "descriptors.json"
    damage_each(containerd, node, name, lambda _: list(zip(files, [*DAMAGE] * 2, strict=True)))


@pytest.mark.slow
def test_every_file(containerd, node, name):
    damage_each(containerd, node, name, lambda files: [(file, kind) for file in files for kind in DAMAGE])


def test_a_criu_that_spins_is_ended(containerd, node, name, configure):
    job = containerd.start_job(name)
    token, untouched = job.token(), files_of(job)
    change_files(job)
    checkpoint(containerd, name)
    # Only a directory without a manifest gets a truncated image past the checks.
    node.sh(f"""cd {STORE}/default; rm {name}; mv .jobs/{name}/gen-1 {name}
        rm {name}/manifest.json; truncate -s 100K {name}/pages-1.img""")
    configure(restore_timeout="4s")
    assert containerd.start_job(name).token() != token
    assert files_of(job) == untouched
    assert reasons(node, name, "restore.failed") == ["timeout"]
    assert node.run("pgrep", "criu", check=False).stdout == ""
    assert (
        int(node.run("du", "-sm", f"{STATE}/containers", f"{STATE}/failures", "-c").stdout.split()[-2]) < 10
    )
    assert generations(node, name) == ["gen-1"]


def test_a_missing_link_is_not_a_silent_fresh_start(containerd, node, name):
    containerd.start_job(name)
    checkpoint(containerd, name)
    node.run("rm", f"{STORE}/default/{name}")
    containerd.start_job(name)
    assert reasons(node, name, "restore.failed") == ["damaged"]
    checkpoint(containerd, name)
    assert generations(node, name) == ["gen-1", "gen-2"]


def test_a_newer_format_is_left_as_it_is(containerd, node, name):
    token = containerd.start_job(name).token()
    checkpoint(containerd, name)
    manifest = node.path(f"{STORE}/default/{name}/manifest.json")
    newer = manifest.read_text().replace('"version": 1', '"version": 99', 1)
    manifest.write_text(newer)
    assert "Upgrade Tardis" in create(containerd, name, {"TARDIS_RESTORE": "required"}).stderr
    job = containerd.start_job(name)
    assert job.token() != token
    job.exit(0)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert manifest.read_text() == newer
    assert reasons(node, name, "restore.failed") == ["newer_format"] * 2
