"""What every kind of store has to do. integration/stores/test_bucket_store.py runs these on a bucket."""

import contextlib
import io
import multiprocessing
import os
import time

import pytest

from tardis import store as stores
from tardis.bundle.job import Job
from tardis.errors import ClaimError, StorageError
from tardis.linux.process import wait_until
from tardis.store.model import KEPT, ClaimPhase, History, Kind, Note
from tests import stored

NOTE = Note("why", "mismatch", 1.5, left_behind=True, node="a")


class Posix:
    def __init__(self, directory):
        self.base = directory / "store"
        self.base.mkdir(0o700)

    @contextlib.contextmanager
    def stalled(self):
        def stuck(call):
            return lambda path, *more, **options: (
                time.sleep(600) if str(path).startswith(str(self.base)) else call(path, *more, **options)
            )

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(io, "open", stuck(io.open))
            for name in (
                "unlink",
                "stat",
                "lstat",
                "open",
                "listdir",
                "scandir",
                "mkdir",
                "readlink",
                "rename",
            ):
                patch.setattr(os, name, stuck(getattr(os, name)))
            yield


@pytest.fixture
def rig(tmp_path, node_settings):
    return Posix(tmp_path)


@pytest.fixture
def job(rig):
    (opened := stores.open_job(rig.base, stored.JOB, 30)).prepare()
    return opened


def acquire(job, run, lives=None, lease=0.3):
    return job.acquire(stored.holder(run, lease), lambda _: lives, 0, 0)[0]


def draft(lease, content):
    def fill(blobs):
        with blobs.create("large") as append:
            append(content[:1])
            append(content[1:])
        blobs.put("small", b"s")

    lease.write(made := lease.begin(), fill)
    return made


def content(job, entry, start=0):
    def read(blobs):
        with blobs.open("large") as file:
            file.seek(start)
            return file.read()

    return job.read(entry, read)


def test_a_job_that_has_nothing_leaves_no_trace(rig, job):
    acquire(job, "a").release()
    head = job.head()
    assert (head.current, head.aside, head.saved, head.claim, head.history) == (None, (), (), None, History())
    assert stores.open_store(rig.base, 30).jobs() == []


def test_a_draft_shows_only_once_it_is_committed(job):
    made = draft(lease := acquire(job, "a"), b"first")
    assert job.head().current is None
    entry = lease.commit(made, keep=None)
    assert (job.head().current.name, entry.kind) == (entry.name, Kind.CURRENT)
    assert (content(job, entry), content(job, entry, 3)) == (b"first", b"st")
    seen = job.read(entry, lambda blobs: (sorted(blobs.names()), blobs.has("small"), blobs.has("other")))
    assert seen == (["large", "small"], True, False)
    draft(lease, b"never committed")
    lease.release()
    assert (content(job, job.head().current), job.head().aside) == (b"first", ())


@pytest.mark.parametrize("keep", [None, NOTE])
def test_a_commit_removes_or_keeps_the_one_before(job, keep):
    lease = acquire(job, "a")
    lease.commit(draft(lease, b"first"), keep=None)
    lease.commit(draft(lease, b"second"), keep=keep)
    job.purge()
    assert content(job, job.head().current) == b"second"
    assert [(content(job, each), each.note) for each in job.head().aside] == [(b"first", NOTE)] * bool(keep)


def test_what_is_set_aside_can_come_back_or_go(job):
    lease = acquire(job, "a")
    lease.commit(draft(lease, b"first"), keep=None)
    lease.set_aside(NOTE)
    [aside] = job.head().aside
    assert (job.head().current, aside.note) == (None, NOTE)
    lease.remove(back := lease.commit(aside, keep=None))
    assert (back.kind, job.head().current, job.head().aside) == (Kind.CURRENT, None, ())


def save_files(lease, data):
    lease.write(made := lease.begin(Kind.SAVED), lambda blobs: blobs.put("large", data))
    return lease.file(made, Kind.SAVED)


def test_saved_files_and_the_history_outlast_the_lease(job):
    save_files(lease := acquire(job, "a"), b"newer")
    lease.write_history(History("ab", 2))
    lease.release()
    [saved] = job.head().saved
    assert (content(job, saved), job.head().history) == (b"newer", History("ab", 2))
    job.discard(saved)
    assert job.head().saved == ()


def test_blobs_are_removed_from_a_draft_together(job):
    def fill(blobs):
        for name in "abc":
            blobs.put(name, b"bytes")
        blobs.remove({"a", "c"})

    lease = acquire(job, "a")
    lease.write(made := lease.begin(), fill)
    assert job.read(lease.commit(made, keep=None), lambda blobs: blobs.names()) == ["b"]


def test_what_is_shared_stays_for_as_long_as_any_checkpoint_has_it(job):
    lease = acquire(job, "a")
    entry = lease.commit(draft(lease, b"first"), keep=None)
    tag = job.read(entry, lambda blobs: blobs.tags()["large"])
    for keep in KEPT, None, None:

        def borrow(blobs, before=entry):
            assert job.read(before, blobs.can_share)
            job.read(before, lambda old: blobs.share(old, ["large"]))

        lease.write(made := lease.begin(), borrow)
        job.purge()
        entry = lease.commit(made, keep=keep)
        assert len(job.head().kept) == bool(keep)
        for kept in job.head().kept:
            lease.remove(kept)
        job.purge()
        assert job.read(entry, lambda blobs: (blobs.tags(), bytes(blobs.read("large", 3, 9)))) == (
            {"large": tag},
            b"st",
        )
    assert content(job, entry) == b"first"


def test_a_commit_keeps_only_so_many_and_any_entry_can_be_replaced(job):
    lease = acquire(job, "a")
    for number in range(4):
        lease.commit(draft(lease, b"%d" % number), keep=NOTE if number == 1 else KEPT, most_kept=1)
    for entry in (*(head := job.head()).aside, *head.kept, head.current):
        lease.replace(entry, draft(lease, content(job, entry) + b"!"))
    job.purge()
    entries = *(head := job.head()).aside, *head.kept, head.current
    assert [(content(job, each), each.note) for each in entries] == [
        (b"0!", NOTE),
        (b"2!", KEPT),
        (b"3!", None),
    ]


def test_a_draft_can_be_filed_as_results(job):
    lease = acquire(job, "a")
    lease.write(made := lease.begin(Kind.RESULTS), lambda blobs: blobs.put("large", b""))
    lease.file(made, Kind.RESULTS)
    [filed] = job.head().saved
    assert (filed.kind, content(job, filed), job.head().current) == (Kind.RESULTS, b"", None)


def test_jobs_are_listed_and_kept_apart_whatever_their_names(rig):
    jobs = [Job("default", name) for name in ("a", "a/b", "..", ".jobs", "é *")] + [Job("other", "a")]
    for each in jobs:
        (opened := stores.open_job(rig.base, each, 30)).prepare()
        (lease := acquire(opened, "a")).commit(draft(lease, str(each).encode()), keep=None)
    listed = {each.job: content(each, each.head().current) for each in stores.open_store(rig.base, 30).jobs()}
    assert listed == {each: str(each).encode() for each in jobs}


def test_a_lease_that_is_renewed_is_not_taken_and_one_that_is_silent_is(rig, job):
    lease = acquire(job, "a", lease=2)
    before, context = job.claim().beat, multiprocessing.get_context("fork")
    (agent := context.Process(target=lambda: stores.resume(lease.id, None).keep_alive(2).join())).start()
    try:
        assert wait_until(lambda: job.claim().beat != before, 30)
        with pytest.raises(ClaimError, match="c-a on host-a"):
            acquire(job, "b")
    finally:
        agent.kill()
    assert acquire(job, "b").is_held() and not lease.is_held()


@pytest.mark.parametrize("phase", [ClaimPhase.RELEASED, ClaimPhase.FINISHED])
def test_the_next_holder_learns_how_the_last_one_left(job, phase):
    acquire(job, "a", lease=600).announce(phase)
    _, before = job.acquire(stored.holder("b"), lambda _: True, 0, 0)
    assert (before.phase, before.holder.run, job.claim().holder.run) == (phase, "a", "b")


def test_nothing_that_a_late_holder_does_has_any_effect(job):
    old = acquire(job, "a")
    old.commit(draft(old, b"first"), keep=None)
    unfinished, new = draft(old, b"late"), acquire(job, "b", lives=False)
    current = new.commit(draft(new, b"second"), keep=NOTE)
    before = job.head()
    for late in (
        lambda: old.commit(unfinished, keep=None),
        lambda: old.commit(before.aside[0], keep=None),
        lambda: old.write(current, lambda blobs: blobs.put("large", b"late")),
        lambda: old.set_aside(NOTE),
        lambda: old.annotate(before.aside[0], Note("late")),
        lambda: old.remove(current),
        lambda: old.remove(before.aside[0]),
        lambda: save_files(old, b"late"),
        lambda: old.write_history(History("late")),
        lambda: old.announce(ClaimPhase.FINISHED),
        old.abandon,
        old.release,
    ):
        with contextlib.suppress(ClaimError, StorageError):
            late()
        assert job.head()._replace(silence=0) == before._replace(silence=0)
    assert content(job, current) == b"second"
    for asked in old.check, old.confirm:
        with pytest.raises(ClaimError, match="host-b"):
            asked()


def test_each_race_has_one_winner(job):
    context = multiprocessing.get_context("fork")
    for _ in range(5):
        start, winners = context.Barrier(4), context.SimpleQueue()

        def race(run, start=start, winners=winners):
            start.wait()
            with contextlib.suppress(ClaimError):
                winners.put(acquire(job, run, lives=True).id)

        racers = [context.Process(target=race, args=[os.urandom(4).hex()]) for _ in range(4)]
        for each in racers:
            each.start()
        for each in racers:
            each.join()
        assert [each.exitcode for each in racers] == [0] * 4 and not winners.empty()
        stores.resume(winners.get(), 30).announce(ClaimPhase.RELEASED)
        assert winners.empty()


def test_every_call_gives_up_on_a_store_that_stalls(rig, job):
    held = acquire(job, "a")
    entry, made = held.commit(draft(held, b"first"), keep=None), held.begin()
    lease, whole = stores.resume(held.id, 0.1), stores.open_store(rig.base, 0.1)
    calls = [
        *(getattr(lease.store, name) for name in ("prepare", "head", "claim", "purge")),
        *(getattr(lease, name) for name in ("is_held", "check", "confirm", "release", "begin", "abandon")),
        whole.jobs,
        lambda: whole.purge(0.1),
        lambda: acquire(lease.store, "b"),
        lambda: content(lease.store, entry),
        lambda: lease.store.discard(entry),
        lambda: lease.announce(ClaimPhase.LEAVING),
        lambda: lease.write(made, lambda blobs: blobs.put("small", b"")),
        lambda: lease.start_writing(made, lambda blobs: blobs.put("small", b"")).result(30, ClaimError("")),
        lambda: lease.commit(made, keep=None),
        lambda: lease.set_aside(NOTE),
        lambda: lease.annotate(entry, NOTE),
        lambda: lease.remove(entry),
        lambda: lease.file(made, Kind.SAVED),
        lambda: lease.write_history(History("ab")),
    ]
    with rig.stalled():
        for number, call in enumerate(calls):
            with pytest.raises(StorageError, match="did not answer"):
                pytest.fail(f"call {number} returned {call()}")


def test_a_boards_names_are_given_once_and_it_is_no_job(rig, job):
    board, whole = (
        stores.open_board(rig.base, job.job.namespace, "a/group", 30),
        stores.open_store(rig.base, 30),
    )
    assert (board.names(), board.read("one"), whole.groups()) == ([], None, [])
    for name, data in ("one", b"first"), ("one", b"second"), ("two", b"2"):
        board.create(name, data)
    assert (sorted(board.names()), board.read("one")) == (["one", "two"], b"first")
    assert (whole.groups(), whole.jobs()) == ([(job.job.namespace, "a/group")], [])
    board.remove(["one", "two", "none"])
    assert (board.names(), whole.groups()) == ([], [])
