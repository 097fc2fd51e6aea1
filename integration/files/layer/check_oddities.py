"""Whatever a job can do to its files is saved, applied and undone."""

import os
import socket
import subprocess

import pytest
from rig import MS_BIND, NAME, Rig, assert_same, sh, snapshot, write

from tardis.layer import archive, image, overlay

ODDITIES = {
    "nothing": ":",
    "new and changed files": "mkdir -p new/deep; echo new >new/deep/file; echo more >>file; : >keep",
    "a deleted file": "rm file dir/sub/b",
    "a deleted directory": "rm -r dir",
    "a replaced directory": "rm -r dir; mkdir -p dir/sub; echo new >dir/new",
    "a renamed directory": "mv dir moved; echo new >moved/sub/new",
    "swapped directories": "mv dir t; mv other dir; mv t other",
    "a file in place of a directory": "rm -r dir; echo file >dir",
    "a directory in place of a file": "rm file; mkdir file; echo new >file/new",
    "a directory in place of a link": "rm link; mkdir link; echo new >link/a",
    "a link in place of a directory": "rm -r dir; ln -s other dir",
    "names that imitate deletions": "touch .wh.file dir/.wh..wh..opq",
    "owners": "chown 1000:2000 file dir; chown -h 7:8 link; touch new; chown 4000000000:3000000000 new",
    "modes": "chmod 6755 file; chmod 1777 dir; chmod 0 keep other",
    "set-id bits of another owner": "chown 5:5 file; chmod 6711 file",
    "the root's own attributes": "chmod 711 .; chown 3:4 .; setfattr -n user.root -v 1 .",
    "nanosecond times": "touch -d @1.000000001 file dir; touch -hd @1700000000.999999999 link",
    "times before 1970 and after 2242": "touch -d @-1.25 file; touch -d @9000000000.5 keep",
    "xattrs": "setfattr -n 'user.a=b%3D' -v 0x000aff file; setfattr -hn trusted.empty dir link",
    "a capability": "chown 9 file; setcap cap_net_raw+ep file",
    "acls": "setfacl -m u:1000:rw file; touch dir/before; setfacl -dm g:7:rx dir; touch dir/after",
    "hard links": "echo new >new; ln new dir/second; ln new other/third; ln file twin; mkfifo p; ln p q",
    "holes": "truncate -s 9M all; echo a >end; truncate -s 1M end start; echo b >>start",
    "fifos and devices": "mkfifo fifo; mknod null c 1 3; mknod disk b 259 70000",
    "names that are not utf-8": r"""mkdir $'\xff\xfe'; touch $'\xff\xfe/\n\x80' 'é "\'; ln -s $'\xc3' x""",
    "long names": "n=$(printf %0255d 0); for _ in {1..20}; do mkdir $n; cd $n; done; ln -s $n l; ln l m",
    "links that dangle or lead out": "ln -s /etc/passwd absolute; ln -s ../../.. up; ln -s self self",
    "several parts": "mkdir many; cd many; touch {1..2100}; ln 1 a; ln 2100 z; head -c 33M /dev/zero >big",
}


@pytest.mark.parametrize("script", ODDITIES.values(), ids=ODDITIES)
def test_oddity(rig, script):
    source = rig.container()
    sh(source, script)
    _, restored = rig.round_trip(source)
    rig.round_trip(restored)


@pytest.mark.parametrize(
    ("options", "script", "path", "xattr"),
    [
        ("", "rm -r dir; mkdir dir", "dir", "trusted.overlay.opaque"),
        (
            "redirect_dir=on",
            "mv dir other/moved; rm other/moved/a",
            "other/moved",
            "trusted.overlay.redirect",
        ),
        ("metacopy=on", "chmod 600 file", "file", "trusted.overlay.metacopy"),
        ("metacopy=on", "mv file dir/moved", "dir/moved", "trusted.overlay.redirect"),
        ("userxattr", "rm -r dir; mkdir dir", "dir", "user.overlay.opaque"),
    ],
)
def test_what_an_overlay_notes_in_xattrs_restores_on_one_without_that_feature(
    rig, options, script, path, xattr
):
    rig.options = options
    source = rig.container()
    sh(source, script)
    assert xattr in os.listxattr(source.upper / path)
    rig.options = "redirect_dir=off,metacopy=off"
    rig.round_trip(source)


def test_a_socket(rig, monkeypatch):
    monkeypatch.chdir((source := rig.container()).root)
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
    assert (rig.round_trip(source)[1].root / "socket").is_socket()


def test_holes_take_no_room(rig):
    source, target = rig.container(), rig.container()
    sh(source, "echo middle | dd of=sparse bs=1G seek=9 status=none; truncate -s 20G sparse")
    assert rig.save(source).bytes < 1 << 20
    rig.apply(target)
    with open(target.root / "sparse", "rb") as file:
        found = os.fstat(file.fileno())
        assert (found.st_size, os.pread(file.fileno(), 7, 9 << 30)) == (20 << 30, b"middle\n")
    assert found.st_blocks < 2048


def test_files_show_in_an_overlay_that_has_looked_for_them(rig):
    source, target = rig.container(), rig.container()
    sh(source, "echo new >new; echo changed >file")
    rig.save(source)
    assert ((target.root / "new").exists(), (target.root / "file").read_text()) == (False, "file")
    rig.apply(target)
    assert [(target.root / name).read_text() for name in ("new", "file")] == ["new\n", "changed\n"]


def test_volumes_are_neither_saved_nor_written_nor_unmounted(rig):
    source, target, volume = rig.container(), rig.container(), rig.directory()
    write(volume / "sub/b", "the volume's")
    sh(source, "rm -r dir; mkdir -p dir/sub; echo new >dir/sub/b")
    rig.mount("", source.root / "other", flags=MS_BIND, source=volume)
    rig.mount("", target.root / "dir", flags=MS_BIND, source=volume)
    before = snapshot(volume)
    assert rig.save(source).files == (b"./dir/sub/b",)
    rig.apply(target)
    assert (target.upper / "dir/sub/b").read_text() == "new\n"
    rig.undo(target)
    assert snapshot(target.root / "dir") == before


def test_what_the_target_has_stays_unless_the_restore_is_exact(rig):
    source, target = rig.container(), rig.container()
    sh(source, "echo saved >file")
    sh(target, "echo later >file; echo later >extra; rm keep")
    rig.save(source)
    rig.apply(target)
    assert [(target.root / name).exists() for name in ("extra", "keep")] == [True, False]
    assert (target.root / "file").read_text() == "saved\n"
    rig.round_trip(source, target, exact=True)


def test_a_plain_directory(rig):
    source, target = rig.small_disk("1m"), rig.small_disk("1m")
    sh(source, "mkdir dir; echo a >dir/a; ln dir/a b")
    sh(target, "echo other >dir")
    rig.round_trip(source, target)


def test_undo_needs_no_image(rig):
    source, target = rig.container(), rig.container()
    sh(source, "rm -r dir; echo new >file; chmod 700 other; touch other/new")
    rig.round_trip(source, overlay.Overlay(target.root, target.upper, ()))


def test_gnu_tar_lists_and_extracts_the_archive(rig):
    source, extracted = rig.directory(), rig.directory()
    sh(source, "mkdir dir other; touch file keep; ln -s dir link")
    for name in ("owners", "xattrs", "hard links", "holes", "names that are not utf-8", "nanosecond times"):
        sh(source, ODDITIES[name])
    sh(source, "n=$(printf %0200d 0); mkdir $n; truncate -s 1M $n/$n; ln -s $n/$n long")
    listing = rig.save(source)
    tar = ["tar", "--zstd", "-f", rig.store / f"{NAME}.tar.zst"]
    listed = subprocess.run([*tar, "-t"], capture_output=True, check=True)
    assert (len(listed.stdout.splitlines()), listed.stderr) == (listing.entries, b"")
    subprocess.run([*tar, "-xp", "--xattrs", "--xattrs-include=*", "-C", extracted], check=True)
    assert_same(extracted, snapshot(source))


def test_a_new_name_is_noticed(rig):
    listing = rig.save(source := rig.container())
    assert not archive.names_changed(source, listing)
    sh(source, "touch link_remap.1")
    assert archive.names_changed(source, listing)


def test_an_image_is_known_by_its_content(rig, tmp_path):
    def identify(change):
        with Rig(tmp_path) as other:
            sh(other.lowers[0], change)
            return image.identify(other.container(), tmp_path / "cache")

    digests = [identify(change) for change in (":", "touch keep", "printf KEEP >keep", "chmod 600 keep")]
    assert digests[0] == digests[1] and len(set(digests)) == 3
