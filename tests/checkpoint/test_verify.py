"""Every file of a checkpoint, damaged in every way, is refused."""

import os
from dataclasses import replace

import pytest

from tardis import files
from tardis.checkpoint import checksums, manifest
from tardis.errors import RestoreError
from tardis.store import in_directory
from tests import stored


@pytest.fixture(params=[False, True], ids=["identity", "zstd"])
def generation(request, tmp_path):
    stored.generation(tmp_path / "gen", tmp_path / "dump", compress=request.param)
    return tmp_path / "gen"


def check(generation):
    copy = generation.with_name(f"copy-{os.urandom(4).hex()}")
    copy.mkdir()
    checksums.verify(in_directory(generation), manifest.load(in_directory(generation)), copy)
    return {path.name: path.read_bytes() for path in copy.iterdir()}


def test_a_whole_checkpoint_decodes_to_its_dump(generation):
    assert check(generation) == stored.IMAGES


DAMAGE = {
    "missing": lambda path, data: None,
    "empty": lambda path, data: path.touch(),
    "cut short": lambda path, data: path.write_bytes(data[:-2]),
    "longer": lambda path, data: path.write_bytes(data + b"x"),
    "bit flipped": lambda path, data: path.write_bytes(bytes([data[0] ^ 1]) + data[1:]),
    "a FIFO": lambda path, data: os.mkfifo(path),
    "a directory": lambda path, data: path.mkdir(),
    "a link to a device": lambda path, data: path.symlink_to("/dev/zero"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_to_each_file(generation, damage):
    for path in sorted(generation.iterdir()):
        data = path.read_bytes()
        path.unlink()
        DAMAGE[damage](path, data)
        with pytest.raises(RestoreError, match=path.name.removesuffix(".zst")):
            check(generation)
        path.rmdir() if path.is_dir() else path.unlink(missing_ok=True)
        path.write_bytes(data)


def test_no_flipped_bit_changes_what_a_manifest_says(generation):
    path, whole = generation / manifest.NAME, manifest.load(in_directory(generation))
    data = path.read_bytes()
    for index in range(len(data)):
        path.write_bytes(data[:index] + bytes([data[index] ^ 1 << index % 8]) + data[index + 1 :])
        assert manifest.load_if_usable(in_directory(generation)) in (None, whole)


def test_an_image_that_is_not_listed(generation):
    (generation / "pages-2.img").write_bytes(b"x")
    with pytest.raises(RestoreError, match="not in the manifest"):
        check(generation)


@pytest.mark.parametrize(
    "changes",
    [
        {"options": ("action-script /bin/sh",)},
        {"files": {"../x": manifest.File(0, "", manifest.ALGORITHM, "identity", 0)}},
        {"open_files": {"../../etc/passwd": 0}},
        {"open_files": {"/etc/passwd": 0}},
        {"id": "a b"},
    ],
)
def test_a_manifest_cannot_reach_outside(tmp_path, changes):
    stored.generation(tmp_path / "gen", tmp_path / "dump", **changes)
    with pytest.raises(RestoreError, match="damaged"):
        manifest.load(in_directory(tmp_path / "gen"))


def test_a_file_cannot_decode_to_more_than_it_declares(tmp_path):
    made = stored.generation(tmp_path / "gen", tmp_path / "dump", compress=True)
    lying = replace(
        made, files=made.files | {"pages-1.img": replace(made.files["pages-1.img"], decoded_size=9)}
    )
    (tmp_path / "gen" / manifest.NAME).write_bytes(manifest.encode(lying))
    with pytest.raises(RestoreError, match="decodes to more"):
        check(tmp_path / "gen")


@pytest.mark.parametrize(
    ("log", "valid"),
    [
        ("Dumping finished successfully\n\n", True),
        ("Dumping finished successfully\nDumping FAILED.\n", False),
        ("", False),
    ],
)
def test_without_a_manifest_the_last_line_of_dump_log_decides(tmp_path, log, valid):
    (tmp_path / "dump.log").write_text(log)
    assert checksums.ended_well(in_directory(tmp_path)) == valid


def test_a_file_that_nfs_remembers_as_missing_is_asked_for_again(generation, monkeypatch):
    (generation / "dump.log").rename(hidden := generation.with_name("hidden"))
    monkeypatch.setattr(files, "revalidate", lambda *_: hidden.rename(generation / "dump.log"))
    assert checksums.ended_well(in_directory(generation))
