"""Changing a job's checkpoints by hand, under its claim: removing, recovering and importing."""

from __future__ import annotations

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from tardis import files, log, units, worker
from tardis.checkpoint import claim as claims
from tardis.checkpoint import history, manifest, transfer, verify
from tardis.checkpoint import store as stores
from tardis.checkpoint.claim import Claim, Holder
from tardis.checkpoint.store import Store
from tardis.checkpoint.summary import ASIDE, CURRENT, SAVED, Item, Summary, summarise
from tardis.errors import ClaimError, TardisError, reason_of
from tardis.lifecycle import retire, storage, survey
from tardis.lifecycle.survey import Standing
from tardis.settings import Settings
from tardis.state import State
from tardis.volumes import directories

T = TypeVar("T")
_PURGE_LIMIT = 3600


def remove(
    found: Standing, pick: Callable[[Standing], list[Item]], settings: Settings, *, reason: str
) -> list[Item]:
    """Remove what `pick` chooses of the job as it is by then. `purge` frees the space.

    While a container holds the job, only what that container can no longer touch may go.
    """
    store = found.store

    def under_claim(claim: Claim) -> list[Item]:
        chosen = pick(Standing(summarise(store), False))
        for item in chosen:
            _remove(item, store, claim, reason)
        if any(item.kind == CURRENT for item in chosen):
            for generation in store.generations()[-1:]:
                # Or the next create would take it for a checkpoint that has lost its link.
                if not stores.why_aside(generation):
                    stores.note_aside(
                        generation, "superseded", "another checkpoint took its place", claim.fence
                    )
        if not store.current():
            history.write(claim, history.History())
        return chosen

    def beside_holder(held: ClaimError) -> list[Item]:
        now = survey.standing_of(store, settings)
        chosen = pick(replace(now, held=True))
        if not (now.holder and now.holder.container and all(is_settled(item) for item in chosen)):
            raise held
        for item in chosen:
            _remove(item, store, None, reason)
        return chosen

    with log.about(job=store.job):
        try:
            return _with_claim(store, found.summary, settings, under_claim)
        except ClaimError as error:
            held = error
        return survey.on(store.base, settings, lambda: beside_holder(held))


def is_settled(item: Item) -> bool:
    """A generation that is being committed is not current yet, but has no note either."""
    return item.kind == SAVED or (item.kind == ASIDE and item.note is not None)


def recover(found: Standing, name: str | None, settings: Settings) -> tuple[Item | None, list[Path]]:
    """Make a checkpoint that was set aside the current one. Returns it, and what was set aside for it.

    It is None if the job's current checkpoint was only held back by the count of crashes.
    """
    store = found.store

    def work(claim: Claim) -> tuple[Item | None, list[Path]]:
        summary = summarise(store)
        if not name and summary.current and summary.crashes >= history.MAX_CRASHES:
            history.write(claim, replace(history.read(store), crashes=0))
            log.info("checkpoint.recovered", "the count of crashes was reset", checkpoint=summary.current.id)
            return None, []
        candidates = [item for item in summary.of_kind(ASIDE) if name in (None, item.name)]
        if not candidates:
            raise TardisError(
                f"{store.job} has no checkpoint {f'{name} ' if name else ''}that was set aside",
                hint="`tardis inspect` shows what it has",
                reason="not_found",
            )
        item = candidates[0]
        verify.verify(item.path, manifest.read(item.path))
        displaced = _make_current(item.path, claim, f"{item.name} was recovered in its place")
        log.info("checkpoint.recovered", f"{item.name} is current again", checkpoint=item.id, path=store.link)
        return item, displaced

    with log.about(job=store.job):
        return _with_claim(store, found.summary, settings, work)


def import_(source: transfer.Reader, store: Store, set_aside: bool, settings: Settings) -> list[Path]:
    """Make an exported checkpoint the job's current one. Returns what was set aside for it."""

    def make_room() -> None:
        directories.make_trusted(store.link.parent)
        storage.remember(store.base, settings)

    def work(claim: Claim) -> list[Path]:
        if store.current() and not set_aside:
            raise TardisError(
                f"{store.job} already has a checkpoint in {store.base}",
                hint="Pass --set-aside to keep it beside this one, or --as for another job",
                reason="exists",
            )
        generation = store.begin(claim.fence)
        source.unpack(generation)
        displaced = _make_current(generation, claim, "another was imported in its place")
        size = source.manifest.size
        message = (
            f"imported {units.show_size(size)}, taken of {source.manifest.job} on {source.manifest.node}"
        )
        log.info("checkpoint.imported", message, checkpoint=source.manifest.id, bytes=size, path=store.link)
        return displaced

    survey.on(store.base, settings, make_room)
    try:
        with log.about(job=store.job):
            return _with_claim(store, None, settings, work, source.fd)
    finally:
        # The store may be what failed.
        worker.in_background(store.purge, _PURGE_LIMIT)


def purge(base: Path, settings: Settings) -> None:
    """Free the space of all that was removed from a store."""
    trash = survey.on(base, settings, lambda: list(base.glob("*/.jobs/.trash-*")))
    for path in trash:
        # Removing a large tree gives no sign of progress, so it gets as long as writing one does.
        storage.bounded(f"the store {base}", settings.checkpoint_timeout, partial(files.remove_tree, path))


def _make_current(generation: Path, claim: Claim, why: str) -> list[Path]:
    store = claim.store
    before = set(store.aside())
    claim.check()
    store.commit(generation, claim.fence)
    history.write(claim, history.History())
    displaced = sorted(set(store.aside()) - before)
    for previous in displaced:
        stores.note_aside(previous, "superseded", why, claim.fence)
    return displaced


def _remove(item: Item, store: Store, claim: Claim | None, reason: str) -> None:
    if item.kind == SAVED:
        store.trash(item.path)
    elif claim and item.kind == CURRENT:
        store.remove_current(claim.fence)
    else:
        store.discard(item.path, claim.fence if claim else None)
    with log.about(reason=reason, checkpoint=item.id, bytes=item.size, path=item.path):
        if item.kind == CURRENT:
            log.warning("checkpoint.removed", "the job's checkpoint was removed")
        else:
            log.info("checkpoint.pruned", f"{item.name}, which was not current, was removed")


def _with_claim(
    store: Store,
    seen: Summary | None,
    settings: Settings,
    work: Callable[[Claim], T],
    keep: int | None = None,
) -> T:
    """Raises ClaimError, which names the holder, unless the job is free."""
    for record in State(settings.state_dir).records(store.job):
        # Its exit code decides what becomes of the checkpoint, so that is settled first.
        if not record.released and not record.alive():
            with contextlib.suppress(TardisError):
                retire.release(record, settings, wait=0)

    def run() -> T:
        with _held(store, seen, settings) as claim:
            return work(claim)

    return survey.on(store.base, settings, run, keep)


@contextlib.contextmanager
def _held(store: Store, seen: Summary | None, settings: Settings) -> Iterator[Claim]:
    def lives(other: Holder) -> bool | None:
        known = survey.lives(other, store, settings)
        # The lease is counted from the survey, so that many dead holders are waited for only once.
        watched = seen and time.monotonic() - seen.seen_at > other.lease and claims.look(store) == seen.claim
        return False if known is None and watched else known

    me = storage.holder(os.urandom(8).hex(), settings)
    try:
        claim, before = claims.acquire(store, me, lives, wait=0, grace=0)
    except ClaimError as error:
        raise ClaimError(error.message, hint="Stop it, or wait for it to end") from None
    except OSError as error:
        # A full disk has no room for a new claim, and is when removing matters most. The last holder's
        # fence serves as well: it goes as soon as anyone else gets the job.
        before = claims.look(store) if reason_of(error) == "disk_full" else None
        if not (before and before.holder and (before.free or lives(before.holder) is False)):
            raise
        claim = Claim(store, before.epoch, before.holder.run)
    done = threading.Event()

    def renew() -> None:
        while not done.wait(me.lease / 6):
            with contextlib.suppress(OSError, ClaimError):
                claim.renew()

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        # A create waits for a holder that is on its way out.
        claim.announce(claims.LEAVING)
        if before and before.phase == claims.FINISHED:
            storage.remove_checkpoint(claim)
        yield claim
    finally:
        done.set()
        renewer.join()
        with contextlib.suppress(OSError, ClaimError):
            store.abandon(claim.fence)
            claim.announce(claims.RELEASED)
            claim.drop()
