"""Whether plain runc may create a container that Tardis has failed on. Plain runc takes no claim.

This imports no library, since it must work when those are broken. The script tardis-runc has the same rule.
"""

from __future__ import annotations

from pathlib import Path

from tardis import files
from tardis.bundle import engine, job, options
from tardis.bundle.config import Bundle
from tardis.errors import RefusedError, TardisError, reason_of
from tardis.linux import mounts, worker
from tardis.settings import Settings


def refusal(bundle: Bundle, error: Exception, settings: Settings) -> RefusedError | None:
    """The error that the create is to fail with, or None if plain runc may run."""
    wanted, problems = options.with_defaults(bundle.variables, settings)
    if not wanted.enable or engine.is_auxiliary(bundle):
        return None
    if isinstance(error.__cause__, files.LimitError):
        return RefusedError(str(error), reason=reason_of(error))
    if wanted.restore == "required":
        need = "must be restored"
    elif wanted.names_storage or any(each.fatal for each in problems):
        need = "needs its storage and its claim"
    # runc itself keeps a job from running twice only if it is named by its id, and cannot leave the node.
    elif wanted.job or job.pod_of(bundle.annotations) or _may_be_shared(settings):
        need = "needs its claim"
    else:
        return None
    return RefusedError(f"the job {need}, and Tardis failed: {error}", reason=reason_of(error))


def _may_be_shared(settings: Settings) -> bool:
    if settings.store_url:
        return True

    def look() -> bool:
        store: Path = settings.check_guards().checkpoint_dir.resolve()
        return mounts.holding(next(each for each in (store, *store.parents) if each.exists())).is_network

    try:
        return worker.bounded(look, settings.store_timeout, TardisError("the default store does not answer"))
    except (TardisError, OSError):
        return True
