"""Waiting for a job's claim, on any kind of store.

A holder is called dead once its beat has stood still for `lease_seconds`, by the clock of whoever watches it:
no time is ever compared between nodes.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TypeVar

from tardis import log
from tardis.bundle.job import Job
from tardis.errors import ClaimError
from tardis.linux import worker
from tardis.store.model import ClaimPhase, ClaimState, Holder

T = TypeVar("T")


def for_claim(
    job: Job,
    look: Callable[[], ClaimState | None],
    take: Callable[[ClaimState | None], T | None],
    me: Holder,
    lives: Callable[[Holder], bool | None],
    wait: float,
    grace: float,
    poll: float,
) -> tuple[T, ClaimState | None]:
    """What `take` gave, and the claim that it replaced. It gives None if the claim is no longer as seen.

    `wait` is for a holder that is on its way out, and `grace` for one that is known to run on.
    """
    start = time.monotonic()
    last, still_since, beats, told = None, start, False, False
    while True:
        worker.pulse()
        # A slow answer may be as old as its question, and says nothing of the time before it came.
        asked, seen, now = time.monotonic(), look(), time.monotonic()
        if not (seen and last) or (seen.epoch, seen.beat) != (last.epoch, last.beat):
            beats, still_since = bool(seen and last), now
        last = seen
        known = lives(seen.holder) if seen and seen.holder and not seen.free else None
        lasts = (seen.holder if seen and seen.holder else me).lease_seconds
        expired = known is None and asked - still_since > lasts
        if not seen or seen.free or known is False or expired:
            if taken := take(seen):
                if seen and expired and not seen.free:
                    log.warning("claim.expired", f"took the job over from {seen.holder}, which fell silent")
                return taken, seen
            if now - start > wait + lasts:
                raise ClaimError(f"the claim on the job {job} keeps changing hands")
        elif (known or beats) and now - start > (
            min(grace, wait) if seen.phase == ClaimPhase.RUNNING else wait
        ):
            raise ClaimError(
                f"the job {job} is held by {seen.holder}, which is {seen.phase}",
                hint="Stop that container first, or give this one another TARDIS_JOB",
            )
        if seen and not told and now - start > 0.5:
            log.info("claim.waiting", f"waiting for {seen.holder}, which is {seen.phase}")
            told = True
        time.sleep(poll)
