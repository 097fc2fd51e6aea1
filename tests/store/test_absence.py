"""A directory that cannot find its files never passes for one that has none."""

import contextlib
import errno
import os

import pytest

from tardis import store as stores
from tardis.admin import contents
from tardis.admin.summary import summarise
from tardis.checkpoint.keys import NO_KEYS
from tardis.errors import StorageError
from tardis.linux import mounts
from tardis.linux.process import wait_until
from tardis.node import network_stores
from tardis.store.model import History, Note
from tardis.store.posix import absence, history, notes
from tardis.store.renewal import Outcome
from tests.cli_rig import DAY, Rig


@pytest.fixture
def rig(tmp_path, monkeypatch):
    monkeypatch.setattr(absence, "_PAUSES", (0,) * 4)
    return Rig(tmp_path, monkeypatch)


@contextlib.contextmanager
def blind(base, first=0, count=10**9):
    """Of the calls on what is below `base`, `count` say ENOENT. Yields all the paths that were asked for."""
    asked = []

    def lying(call):
        def lie(path, *more, **options):
            if str(path).startswith(str(base)):
                asked.append(path)
                if first < len(asked) <= first + count:
                    raise FileNotFoundError(errno.ENOENT, "No such file or directory")
            return call(path, *more, **options)

        return lie

    with pytest.MonkeyPatch.context() as patch:
        for name in "stat", "lstat", "open", "listdir", "scandir", "readlink":
            patch.setattr(os, name, lying(getattr(os, name)))
        yield asked


@pytest.mark.parametrize("count", [1, 7, 10**9])
def test_whenever_it_goes_blind_a_store_says_the_truth_or_fails(rig, count):
    notes.write(rig.save("job", aside=True, age=DAY), Note("good", "x", left_behind=True), None)
    rig.save("job")
    history.write(claim := rig.hold("job"), History("ab", 1))
    job = stores.open_job(rig.base, claim.store.job, None)
    item = summarise(job).current

    def look():
        contents.check(job, item, NO_KEYS)
        return job.head()._replace(silence=0), job.lease(claim.epoch, claim.run).is_held()

    with blind(rig.base, count=0) as asked:
        truth = look()
    answers = []
    for first in range(len(asked)):
        with blind(rig.base, first, count), contextlib.suppress(StorageError):
            answers.append(look())
    assert all(each == truth for each in answers) and (count > 1 or len(answers) == len(asked) > 20)


def test_a_claim_is_lost_only_once_the_store_shows_that(rig):
    claim = rig.hold("job")
    with blind(rig.base):
        renewer = (
            stores.open_job(rig.base, claim.store.job, None).lease(claim.epoch, claim.run).keep_alive(0.3)
        )
        assert wait_until(lambda: renewer.failure, 10)
    assert wait_until(lambda: renewer.renewed_at, 10)
    # As when it is unmounted.
    rig.base.rename(rig.root / "elsewhere")
    rig.base.mkdir()
    assert wait_until(lambda: renewer.failure, 10) and not renewer.lost
    (rig.root / "elsewhere").rename(rig.base)
    rig.hold("job")
    assert wait_until(lambda: renewer.lost is Outcome.TAKEN_OVER, 10)
    renewer.stop()


def test_a_network_store_that_is_not_mounted_is_refused(rig, monkeypatch):
    local = mounts.holding(rig.root)._replace(type="ext4")
    monkeypatch.setattr(network_stores, "FSTAB", fstab := rig.root / "fstab")
    monkeypatch.setattr(mounts, "holding", lambda _: local)
    store = rig.root / "net work/checkpoint"
    network_stores.check_mounted(store, rig.settings)
    fstab.write_text(f"# a comment\nserver:/ {rig.root}/net\\040work nfs4 nofail 0 0\n")
    with pytest.raises(StorageError, match="net work, which is not mounted"):
        network_stores.check_mounted(store, rig.settings)
    monkeypatch.setattr(mounts, "holding", lambda _: local._replace(type="nfs4", point=store.parent))
    network_stores.check_mounted(store, rig.settings)
    fstab.unlink()
    monkeypatch.setattr(mounts, "holding", lambda _: local)
    with pytest.raises(StorageError, match="for good, remove") as raised:
        network_stores.check_mounted(store, rig.settings)
    os.unlink(raised.value.hint.rpartition("remove ")[2])
    network_stores.check_mounted(store, rig.settings)
