"""Archives that Tardis did not write change nothing outside the root, and are undone."""

import json
import os
import stat

import pytest
import zstandard
from rig import NAME, assert_same, sh, snapshot, write

from tardis.errors import LayerError
from tardis.layer import listing, tar


def member(path, kind=stat.S_IFREG, link="", **fields):
    data = b"x" * (kind == stat.S_IFREG)
    made = tar.TarMember(os.fsencode(path), kind | 0o777, 7, 7, 7, len(data), os.fsencode(link), 0, {}, None)
    return tar.encode(made._replace(**fields)) + data + bytes(tar.padding(len(data)))


def directory(path):
    return member(path, stat.S_IFDIR)


def symlink(path, target, **fields):
    return member(path, stat.S_IFLNK, target, **fields)


def hard_link(path, target):
    return member(path, 0, target)


def craft(rig, first=(), last=(), directories=(), **fields):
    last = [*last, *map(directory, [*directories, "."]), tar.END]
    parts = [zstandard.compress(b"".join(part)) for part in (first, last) if part]
    value = {"version": 1, "removed": [], "replaced": [], "files": [], "sockets": [], **fields}
    value.update(directories=[".", *directories], parts=list(map(len, parts)))
    value.setdefault("entries", sum(len(value[key]) for key in ("removed", "directories", "files")))
    value.setdefault("bytes", sum(each.endswith(b"x" + bytes(511)) for each in first))
    (rig.store / f"{NAME}.tar.zst").write_bytes(b"".join(parts))
    (rig.store / f"{NAME}.json").write_text(json.dumps(value))


@pytest.fixture
def target(rig):
    """A container with links to a directory beside its root. That directory has to stay as it is."""
    container = rig.container()
    write((outside := container.root.with_name("outside")) / "precious", "precious")
    sh(container, f"ln -s {outside} out; ln -s ../outside/precious to-precious")
    before = snapshot(outside), os.stat(outside / "precious").st_ctime_ns, os.listdir(outside.parent)
    original = snapshot(container)
    yield container
    rig.undo(container)
    assert (
        snapshot(outside),
        os.stat(outside / "precious").st_ctime_ns,
        os.listdir(outside.parent),
    ) == before
    assert_same(container, original)


def refused(rig, target, words):
    with pytest.raises(LayerError, match=words):
        rig.apply(target)


ESCAPES = ["../outside/precious", "./../outside/precious", "./dir/../../outside/precious", "./out/precious"]


@pytest.mark.parametrize("path", [*ESCAPES, "ABSOLUTE", "./..", "./.", "./", "", "./a\0b"])
@pytest.mark.parametrize("key", ["files", "removed", "directories"])
def test_a_listed_path_that_leads_out(rig, target, key, path):
    path = path.replace("ABSOLUTE", str(target.root.with_name("outside") / "precious"))
    craft(rig, [member(path)] * (key == "files"), **{key: [path]})
    refused(rig, target, "is not a name in one of its directories")


@pytest.mark.parametrize("path", ESCAPES)
def test_a_member_that_the_listing_hides(rig, target, path):
    craft(rig, [member(path)], files=["./innocent"])
    refused(rig, target, "where its listing does not")


@pytest.mark.parametrize("path", [*ESCAPES, "./to-precious", "./keep", "./twin"])
def test_a_hard_link_to_what_is_not_in_the_archive(rig, target, path):
    craft(rig, last=[hard_link("./twin", path)], files=["./twin"])
    refused(rig, target, "hard link to something outside the archive")


def test_a_file_below_a_link_of_the_archive(rig, target):
    members = [symlink("./door", "../outside"), member("./door/precious")]
    craft(rig, members, files=["./door", "./door/precious"])
    refused(rig, target, "is not a name in one of its directories")
    craft(rig, members, files=["./door", "./door/precious"], directories=["./door"])
    refused(rig, target, "listed twice")
    craft(rig, members, files=["./door/precious"], directories=["./door"])
    refused(rig, target, "where its listing does not")


def test_a_file_over_a_link_of_the_archive(rig, target):
    craft(rig, [symlink("./door", "../outside/precious"), member("./door")], files=["./door"])
    refused(rig, target, "where its listing does not")


def test_links_are_given_attributes_and_other_names_without_being_followed(rig, target):
    door = symlink("./door", "../outside/precious", xattrs={b"trusted.note": b"1"})
    craft(rig, [door], [hard_link("./twin", "./door")], files=["./door", "./twin"])
    rig.apply(target)
    assert os.readlink(target.root / "twin") == "../outside/precious"


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("replaced", [[], ["./out"]])
def test_links_that_the_root_has_are_replaced_and_not_followed(rig, target, replaced, exact):
    files = ["./out/precious", "./to-precious"]
    craft(rig, list(map(member, files)), files=files, directories=["./out"], replaced=replaced)
    rig.apply(target, exact)
    assert [(target.upper / path).read_text() for path in files] == ["x", "x"]


def test_removals_do_not_follow_links(rig, target):
    craft(rig, removed=["./out/precious", "./to-precious"], directories=["./out"])
    rig.apply(target)
    assert os.listdir(target.root / "out") == []


def test_undo_does_not_follow_a_link_that_has_come_since(rig, target):
    files = ["./dir/precious", "./dir/a", "./file"]
    craft(rig, list(map(member, files)), files=files, directories=["./dir"])
    rig.apply(target)
    sh(target, "rm -r dir file; ln -s ../outside dir; ln -s ../outside/precious file")
    rig.undo(target)
    assert (target.root / "dir/a").read_text() == "a"
    sh(target, f"cp -a {rig.lowers[0]}/dir/sub dir/; touch -r {rig.lowers[0]}/dir dir")


@pytest.mark.parametrize("xattr", [b"trusted.overlay.redirect", b"trusted.tardis.mark", b"security.selinux"])
def test_xattrs_that_steer_the_mount(rig, target, xattr):
    craft(rig, [member("./new", xattrs={xattr: b"/keep"})], files=["./new"])
    refused(rig, target, "reserved xattr")


def nested(depth, name="d"):
    return ["." + f"/{name}" * level for level in range(1, depth + 1)]


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"version": 3}, "has format 3, and this Tardis reads up to 2"),
        ({"version": "1"}, "no format version"),
        ({"directories": nested(listing.MAX_DEPTH + 1)}, "nested deeper than the limit of 1024"),
        ({"directories": nested(65, "n" * 255)}, "longer than the limit of 16384"),
        ({"removed": [""] * (listing.MAX_ENTRIES + 1)}, "more entries than the limit of 5000000"),
        ({"bytes": listing.MAX_BYTES + 1}, "more than the limit of 16 TiB"),
        ({"extra": json.loads("[" * 100 + "]" * 100)}, "nested deeper than the limit of 64"),
        ({"files": [1]}, "not a list of paths"),
        ({"entries": 9}, "is not the 1 that it lists"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_listing_past_a_limit_is_refused_before_any_work(rig, target, fields, words):
    craft(rig, **fields)
    refused(rig, target, words)
    assert not rig.undo_dir.exists()


def test_a_huge_listing_is_refused_unread(rig, target):
    craft(rig)
    os.truncate(rig.store / f"{NAME}.json", 1 << 40)
    refused(rig, target, "larger than the limit of 512 MiB")


def test_a_member_larger_than_the_listing_says_is_refused_unwritten(rig, target):
    craft(rig, [member("./new", size=1 << 42)], files=["./new"])
    refused(rig, target, "holds more than its listing says")
    assert not (target.root / "new").exists()


def test_a_huge_header_is_refused_unread(rig, target):
    header = member("./new")
    craft(rig, [header[:124] + b"%011o" % (1 << 32) + header[135:]], files=["./new"])
    refused(rig, target, "header larger than the limit of 16 MiB")


def test_a_tree_past_a_limit_is_not_saved(rig):
    source = rig.container()
    sh(source, f"mkdir -p {nested(listing.MAX_DEPTH + 1)[-1]}")
    with pytest.raises(LayerError, match="nested deeper than the limit of 1024"):
        rig.save(source)
    assert os.listdir(rig.store) == []
    sh(source, "rm -r d")


def test_damage_to_any_byte_is_refused_or_harmless(rig, target):
    source = rig.container()
    sh(source, "echo new >file; ln file twin; ln -s file door; truncate -s 1M dir/holes; rm keep")
    rig.save(source)
    path = rig.store / f"{NAME}.tar.zst"
    whole, original = path.read_bytes(), snapshot(target)
    for at in range(0, len(whole), 7):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x10]) + whole[at + 1 :])
        try:
            rig.apply(target, exact=True)
        except LayerError:
            pass
        else:
            assert_same(target, snapshot(source))
        rig.undo(target)
        assert_same(target, original)
