"""Checkpoints that cost only what changed, and come back to the byte."""

import errno
import gc
import itertools
import mmap
import os
import signal
import time
from dataclasses import replace
from types import SimpleNamespace

import pytest

from tardis.admin.summary import summarise
from tardis.checkpoint import manifest
from tardis.checkpoint.packs import base, index, sections
from tardis.errors import TardisError
from tardis.layer import moving, stamps, views
from tardis.node.record import Trigger
from tests.simulation import PAGE, Simulation, key_file


@pytest.fixture
def job(tmp_path, monkeypatch, node_settings):
    made = Simulation(tmp_path, monkeypatch)
    made.fill(1000, 600)
    (made.tree / "file").write_bytes(made.random.randbytes(100_000))
    return made


def flip(path, offset, keep_time=True):
    before = path.stat()
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 4]), offset)
    if keep_time:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def on_disk(job):
    found = [
        path.lstat()
        for path in job.store.base.directory.glob("*/.jobs/*/gen-*/*")
        if path.name != manifest.NAME
    ]
    return sum({each.st_ino: each.st_size for each in found}.values())


def change_at_random(job):
    random, paths = (
        job.random,
        sorted(each for each in job.tree.rglob("*") if each.is_file() and not each.is_symlink()),
    )
    process, new = random.choice([1, 1, 7]), job.tree / random.choice(["", "d"]) / random.randbytes(3).hex()
    new.parent.mkdir(exist_ok=True)
    pages, first = job.memory.setdefault(process, {}), random.randrange(2000)
    match random.choice(["fill", "change", "change", "zero", "unmap", "move", "exit"]):
        case "fill":
            job.fill(first, random.randrange(600), process)
        case "change":
            job.change(random.choice([0.02, 0.3, 0.9]))
        case "zero":
            pages.update(dict.fromkeys(range(first, first + random.randrange(300)), bytes(PAGE)))
        case "unmap":
            job.memory[process] = {
                at: page for at, page in pages.items() if not first < at < first + 200 or at % 3
            }
        case "move":
            job.memory[process] = {at + first: page for at, page in pages.items()}
        case "exit":
            job.memory.pop(7, None)
    match (
        random.choice(["new", "new", "write", "grow", "hole", "link", "rename", "remove", "mode"])
        if paths
        else "new"
    ):
        case "new":
            new.write_bytes(random.randbytes(random.choice([0, 1, 2560, 4096, 70_000, 1_200_000])))
        case "write":
            if (path := random.choice(paths)).stat().st_size:
                flip(path, random.randrange(path.stat().st_size))
        case "grow" | "hole" as how:
            with random.choice(paths).open("r+b") as file:
                file.seek(100_000 * (how == "hole"), os.SEEK_END)
                file.write(random.randbytes(5000))
        case "link":
            new.hardlink_to(random.choice(paths))
            new.with_suffix(".link").symlink_to("nowhere")
        case "rename":
            random.choice(paths).rename(new)
        case "remove":
            random.choice(paths).unlink()
        case "mode":
            random.choice(paths).chmod(random.choice([0o600, 0o755]))


def check_random_history(job, rounds):
    job.fill(0, 500)
    for _ in range(rounds):
        for _ in range(job.random.randrange(4)):
            change_at_random(job)
        job.version = job.random.choice(["4.2.1", "4.2.1", "3.19"])
        job.checkpoint(job.random.choice([Trigger.INTERVAL, Trigger.INTERVAL, Trigger.STOP]))
        if job.random.random() < 0.2 and (kept := job.store.head().kept):
            job.lease.remove(job.random.choice(kept))
            job.store.purge()
        if job.random.random() < 0.2:
            job.take_over()
        assert all(map(job.restores, job.entries())) and len(job.entries()) <= 3


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(each, marks=pytest.mark.slow) for each in range(3, 20))]
)
def test_every_kept_checkpoint_of_a_random_history_comes_back(tmp_path, monkeypatch, node_settings, seed):
    key = key_file(tmp_path / "key") if seed % 2 else None
    chosen = {
        "keep_checkpoints": 3,
        "encryption_key_file": key,
        "compression": ["always", "never"][seed % 3 == 0],
    }
    job = Simulation(tmp_path, monkeypatch, seed=seed, **chosen)
    check_random_history(job, 14)
    assert summarise(job.store).size == on_disk(job)


@pytest.mark.parametrize("version", ["4.2.1", "5.0"])
def test_only_what_changed_is_written(job, version, monkeypatch):
    # With one seed in fifty, the first frame of the memory that moves has no anchor and is stored again.
    monkeypatch.setattr(index, "os", SimpleNamespace(urandom=bytes))
    job.version = version
    job.fill(10_000, 3000)
    for number in range(200):
        (job.tree / str(number)).write_bytes(job.random.randbytes(2048))
    full = job.checkpoint()
    job.change(0.01)
    job.fill(5, 3)
    (job.tree / "7").write_bytes(b"other")
    assert job.checkpoint().written < full.size * 0.03
    # As after a restore: files are new inodes, and shared memory has another name.
    job.memory = {9: job.memory[1]}
    for path in list(job.tree.iterdir()):
        os.link(path, job.root / "other-name")
        os.unlink(job.root / "other-name")
    (job.tree / "file").rename(job.tree / "renamed")
    assert job.checkpoint(Trigger.STOP).written < full.size * 0.05
    assert all(map(job.restores, job.entries()))


def test_zeros_are_not_stored(job):
    job.settings = replace(job.settings, compression="never")
    job.memory = {1: dict.fromkeys(range(5000), bytes(PAGE))}
    assert job.checkpoint().size < 120_000 and job.restores(job.entries()[0])


def test_the_store_stays_within_twice_the_live_data(job):
    job.fill(10_000, 5000)
    full = job.checkpoint().size
    for _ in range(12):
        job.change(0.08)
        job.checkpoint()
        assert on_disk(job) < 2 * full
    assert all(map(job.restores, job.entries())) and len(job.entries()) == 2


def test_a_file_at_rest_is_not_read_again_and_one_that_is_mapped_is(job, monkeypatch):
    with views.merged(job.tree) as tree, stamps.of(job.tree, tree) as stamped:
        if not stamped.are_possible:
            pytest.skip("needs a temporary directory on ext4, XFS or Btrfs")
    (job.tree / "mapped").write_bytes(bytes(PAGE))
    with (job.tree / "mapped").open("r+b") as file:
        mapping = mmap.mmap(file.fileno(), PAGE)
    mapping[0] = 1
    # Somebody's sync may clean the page meanwhile, and the next write then does show in the file's times.
    for value in range(2, 12):
        time.sleep(0.05)
        job.checkpoint()
        before, mapping[0] = (job.tree / "mapped").stat(), value
        if (job.tree / "mapped").stat().st_ctime_ns == before.st_ctime_ns:
            break
    assert (job.tree / "mapped").stat().st_ctime_ns == before.st_ctime_ns
    read = moving.file

    def noted(tree, path, inodes):
        with (job.root / "read").open("ab") as notes:
            notes.write(path + b"\n")
        return read(tree, path, inodes)

    monkeypatch.setattr(moving, "file", noted)
    job.checkpoint()
    assert (job.root / "read").read_text().split() == ["./mapped"] and job.restores(job.entries()[0])


def test_a_node_without_room_for_a_spool_streams(job, monkeypatch):
    monkeypatch.setattr(sections, "_RESERVE", 1 << 62)
    job.checkpoint()
    job.change(0.5)
    job.checkpoint()
    assert all(map(job.restores, job.entries()))


def test_a_store_without_hard_links_gets_whole_checkpoints(job, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no links")

    full = job.checkpoint()
    monkeypatch.setattr(os, "link", refuse)
    assert job.checkpoint().written > full.size * 0.9 and all(map(job.restores, job.entries()))


@pytest.mark.parametrize("harm", ["rot", "write", "remove", "cut", "index", "compaction"])
def test_a_pack_that_went_bad_is_not_trusted_again(job, monkeypatch, harm):
    taken, directory = job.checkpoint(), job.entries()[0].location.directory
    pack = directory / max(taken.files, key=lambda name: taken.files[name].size)
    if harm != "rot":
        monkeypatch.setattr(base, "_AT_LEAST", 0)
        monkeypatch.setattr(base, "_SHARE", 1 << 60)
    match harm:
        case "remove":
            pack.unlink()
        case "cut":
            os.truncate(pack, 1000)
        case _:
            flip(directory / taken.contents.index_name if harm == "index" else pack, 100, harm != "write")
    assert job.refusal().reason == "damaged"
    if harm == "compaction":
        job.change(0.8)
        with pytest.raises(TardisError, match="went bad"):
            job.checkpoint()
    job.checkpoint()
    assert job.restores(job.entries()[0])


@pytest.mark.parametrize("encrypted", [False, True])
def test_a_flipped_bit_is_never_restored(job, encrypted):
    job.settings = replace(
        job.settings, encryption_key_file=key_file(job.root / "key") if encrypted else None
    )
    job.checkpoint()
    [entry] = job.entries()
    for path in entry.location.directory.iterdir():
        # A pack's last frames are all in use. In the manifest, not every blank counts.
        for offset in 0, path.stat().st_size // 2 | 1, path.stat().st_size - 4:
            flip(path, offset)
            assert job.refusal().reason == "damaged"
            flip(path, offset)
    assert job.restores(entry)


@pytest.mark.parametrize("fault", ["kill", "full"])
@pytest.mark.parametrize("stride", [4, pytest.param(1, marks=pytest.mark.slow)])
def test_a_fault_at_any_step_loses_no_committed_checkpoint(job, fault, stride):
    """Each call that changes a file is a step, in whichever process it is made."""
    job.memory = {1: {}}
    job.fill(0, 300)
    job.checkpoint()
    steps = job.root / "steps"
    for step in itertools.count(1, stride):
        job.change(0.6)
        steps.write_bytes(b"")
        before = job.store.read(job.entries()[0], manifest.load).id
        if not (pid := os.fork()):
            gc.freeze()
            os.setpgid(0, 0)
            try:
                fail_at(step, steps, fault)
                job.checkpoint()
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
        job.take_over()
        now = job.store.read(job.entries()[0], manifest.load).id
        job.record = replace(job.record, checkpoint=now)
        if now != before:
            job.states[now] = {1: dict(job.memory[1])}, job.states[before][1]
        assert all(map(job.restores, job.entries())), step
        if steps.stat().st_size < step:
            break
    assert step > 20 and now != before


def fail_at(step, steps, fault):
    def failing(call):
        def wrapped(*arguments, **options):
            with steps.open("ab") as counter:
                counter.write(b".")
                is_due = counter.tell() >= step
            if is_due and fault == "kill":
                os.killpg(0, signal.SIGKILL)
            if is_due and call.__name__ not in ("unlink", "rmdir"):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return call(*arguments, **options)

        return wrapped

    for name in "fsync", "pwrite", "link", "symlink", "rename", "replace", "mkdir", "unlink", "rmdir":
        setattr(os, name, failing(getattr(os, name)))


def test_format_1_is_kept_for_the_nodes_own_disk(job):
    job.record = replace(job.record, shared=False)
    taken = [job.checkpoint(each) for each in (Trigger.STOP, Trigger.INTERVAL, Trigger.STOP)]
    assert [each.format for each in taken] == [1, 2, 2] and len(job.entries()) == 2


def test_a_job_that_finishes_leaves_no_kept_checkpoint(job):
    job.checkpoint()
    job.checkpoint()
    job.finish()
    job.store.purge()
    assert job.entries() == [] and on_disk(job) == 0
