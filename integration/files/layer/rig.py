"""Real overlays and tree comparison, for the checks that run on a node."""

import ctypes
import errno
import hashlib
import os
import stat
import subprocess
import tempfile
from pathlib import Path

from tardis.layer import archive, overlay
from tardis.layer.apply import apply
from tardis.layer.inner import settle
from tardis.layer.rollback import roll_back

NAME = "layer"
INNER = ("./.tardis-undo",)
IMAGE = {
    "keep": "keep",
    "file": "file",
    "empty": "",
    "dir/a": "a",
    "dir/sub/b": "b",
    "other/c": "c",
    "etc/hosts": "hosts",
}
_libc = ctypes.CDLL(None, use_errno=True)
_MNT_DETACH = 2
MS_RDONLY, MS_REMOUNT, MS_BIND = 1, 32, 4096


class Rig:
    """One image in two layers, any number of containers of it, and a store. Closing it unmounts all."""

    def __init__(self, base, options=""):
        self.base, self.options = Path(base), options
        self._mounts, self.will_settle = [], False
        self.lowers = [self.directory(), self.directory()]
        self.store, self.undo_dir = self.directory(), self.directory() / "undo"
        for index, (name, text) in enumerate(IMAGE.items()):
            write(self.lowers[index % 2] / name, text)
        (self.lowers[0] / "link").symlink_to("dir")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for point in reversed(self._mounts):
            _libc.umount2(bytes(point), _MNT_DETACH)

    def directory(self):
        return Path(tempfile.mkdtemp(dir=self.base))

    def mount(self, kind, point, options="", flags=0, source="rig"):
        arguments = os.fsencode(source), bytes(point), kind.encode(), ctypes.c_ulong(flags)
        if _libc.mount(*arguments, os.fsencode(options)):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), options)
        self._mounts.append(point)
        return point

    def small_disk(self, size, inodes=10_000):
        return self.mount("tmpfs", self.directory(), f"size={size},nr_inodes={inodes}")

    def container(self, disk=None, lowers=None):
        home = Path(tempfile.mkdtemp(dir=disk or self.base))
        for name in ("upper", "work", "root"):
            (home / name).mkdir()
        os.utime(home / "upper", ns=(1, 1))
        layers = ":".join(map(str, lowers or self.lowers))
        options = f"lowerdir={layers},upperdir={home}/upper,workdir={home}/work,index=off,{self.options}"
        return overlay.locate(self.mount("overlay", home / "root", options.rstrip(",")))

    def save(self, tree):
        return archive.save(tree, self.store, NAME)

    def apply(self, tree, exact=False):
        apply(tree, self.store, NAME, self.undo_dir, exact=exact, will_settle=self.will_settle)

    def undo(self, tree):
        roll_back(tree, NAME, self.undo_dir)

    def round_trip(self, source, target=None, exact=False):
        """Assert that apply gives `source`, undo the original, and apply `source` again."""
        target = target or self.container()
        saved, original = snapshot(source), snapshot(target)
        listing = self.save(source)
        assert_same(source, saved)
        self.apply(target, exact)
        assert_same(target, saved, but=INNER * self.will_settle)
        self.undo(target)
        assert_same(target, original)
        self.apply(target, exact)
        settle(target)
        assert_same(target, saved)
        return listing, target


def root_of(tree):
    return tree.root if isinstance(tree, overlay.Overlay) else tree


def sh(tree, script):
    subprocess.run(["bash", "-ec", script], cwd=root_of(tree), check=True)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(os.fsencode(content))


def fill(disk):
    """Take all the room that is left on `disk`, and return the file that has it."""
    with open(disk / "filler", "wb", buffering=0) as file:
        try:
            while True:
                file.write(bytes(4096))
        except OSError as error:
            assert error.errno == errno.ENOSPC
    return disk / "filler"


def assert_same(tree, expected, but=()):
    found = {path: fact for path, fact in snapshot(tree).items() if not path.startswith(but)}
    paths = sorted(path for path in found | expected if found.get(path) != expected.get(path))
    assert not paths, "".join(f"\n{p!a} is {found.get(p)}\n  and should be {expected.get(p)}" for p in paths)


def snapshot(tree):
    """All that a layer must keep, by path. It shares no code with what it checks."""
    facts, inodes = {}, {}
    pending = [(".", os.open(root_of(tree), os.O_PATH))]
    while pending:
        path, fd = pending.pop()
        found, handle = os.fstat(fd), f"/proc/self/fd/{fd}"
        facts[path] = fact = {
            "mode": oct(found.st_mode),
            "owner": (found.st_uid, found.st_gid),
            "mtime": found.st_mtime_ns,
            "device": found.st_rdev,
            "xattrs": {name: os.getxattr(handle, name) for name in os.listxattr(handle)},
        }
        if stat.S_ISDIR(found.st_mode):
            for name in os.listdir(handle):
                pending.append((f"{path}/{name}", os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=fd)))
        else:
            fact["names"] = inodes.setdefault((found.st_dev, found.st_ino), set())
            fact["names"].add(path)
        if stat.S_ISLNK(found.st_mode):
            fact["target"] = os.readlink("", dir_fd=fd)
        elif stat.S_ISREG(found.st_mode):
            with open(handle, "rb") as file:
                fact["content"] = found.st_size, hashlib.file_digest(file, "sha1").hexdigest()
        os.close(fd)
    return facts
