"""The lease under which a restore, or its rollback, may change files that the job's next holder also sees."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

from tardis import settings, store
from tardis.carry.files.plan import Plan
from tardis.linux import worker
from tardis.store.interface import Lease
from tardis.store.model import LeaseId


def lease_for_restore(plan: Plan) -> Lease | None:
    return _resume(plan.claim)


def lease_for_rollback(plan: Plan, held: LeaseId | None) -> Lease | None:
    """The very next lease is as good as the restore's own: nobody has had the job in between."""
    then = plan.claim
    is_next = held and (not then or held == replace(then, epoch=then.epoch + 1, run=held.run))
    return _resume(held if is_next else then)


def confirmation(
    lease: Lease | None, as_root: Callable[[], AbstractContextManager[None]] = nullcontext
) -> Callable[[], None]:
    """For a worker to call before each change. It asks twice a second, and raises once the lease is lost."""
    direct, asked = lease and store.resume(lease.id, None), -1.0

    def confirm() -> None:
        nonlocal asked
        if (now := time.clock_gettime(time.CLOCK_BOOTTIME)) - asked > 0.5:
            worker.pulse()
            if direct:
                with as_root():
                    direct.confirm()
            asked = now

    return confirm


def _resume(lease: LeaseId | None) -> Lease | None:
    return store.resume(lease, settings.load().store_timeout) if lease else None
