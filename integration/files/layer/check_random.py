"""Random operations on real overlays. A failure names its seed, and SEEDS asks for more of them."""

import contextlib
import os
import random
import shutil

import pytest
from rig import assert_same, snapshot

NAMES = ["dir", "sub", "other", "file", "keep", "link", "a", "b", "new", "\udcff"]
OPTIONS = ["redirect_dir=off", "redirect_dir=on", "redirect_dir=on,metacopy=on", "userxattr"]


def scramble(root, chance, steps):
    def paths():
        found = [os.path.join(top, name) for top, dirs, files in os.walk(root) for name in dirs + files]
        return sorted(found)

    def old():
        return chance.choice(paths() or [f"{root}/none"])

    def new():
        directories = [path for path in paths() if os.path.isdir(path) and not os.path.islink(path)]
        return os.path.join(chance.choice([root, *directories]), chance.choice(NAMES))

    def write(path):
        fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            os.pwrite(fd, chance.randbytes(chance.choice([0, 1, 512, 5000])), chance.choice([0, 3, 70_000]))
        finally:
            os.close(fd)

    def replace_directory(path):
        shutil.rmtree(path)
        os.mkdir(path)

    operations = [
        lambda: write(new()),
        lambda: write(old()),
        lambda: os.mkdir(new()),
        lambda: os.mkfifo(new()),
        lambda: os.symlink(chance.choice(NAMES), new()),
        lambda: os.link(old(), new(), follow_symlinks=False),
        lambda: os.unlink(old()),
        lambda: shutil.rmtree(old()),
        lambda: replace_directory(old()),
        lambda: os.rename(old(), new()),
        lambda: os.rename(old(), new()),
        lambda: os.chmod(old(), chance.randrange(0o10000)),
        lambda: os.lchown(old(), chance.randrange(3), chance.randrange(3)),
        lambda: os.utime(old(), ns=(0, chance.randrange(10**18)), follow_symlinks=False),
        lambda: os.setxattr(old(), f"user.{chance.randrange(2)}", chance.randbytes(3)),
    ]
    while steps:
        with contextlib.suppress(OSError):
            chance.choice(operations)()
            steps -= 1


def scrambled(rig, chance):
    rig.options = chance.choice(OPTIONS)
    container = rig.container()
    scramble(str(container.root), chance, chance.choice([3, 10, 40]))
    return container


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", 50))))
def test_apply_gives_the_saved_tree_and_undo_the_original(rig, either_way, seed):
    chance = random.Random(seed)
    source = scrambled(rig, chance)
    _, restored = rig.round_trip(source)

    scramble(str(restored.root), chance, 10)
    rig.round_trip(restored, scrambled(rig, chance), exact=True)

    used = scrambled(rig, chance)
    original = snapshot(used)
    rig.apply(used)
    rig.undo(used)
    assert_same(used, original)
