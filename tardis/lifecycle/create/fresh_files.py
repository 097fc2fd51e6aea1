"""The saved files of a job that starts afresh. Nothing of an earlier run or of a restore is left in them."""

from __future__ import annotations

import contextlib
import os

from tardis import files, log
from tardis.bundle import binds
from tardis.bundle.config import Bundle
from tardis.errors import TardisError
from tardis.lifecycle import repair
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.storage import directories


def prepare(record: Record, bundle: Bundle, node: Node) -> None:
    if any(each.is_saved or each.destination == "/dev/shm" for each in binds.of(bundle).values()):
        from tardis.carry.files import saved_mounts

        try:
            saved_mounts.recover(bundle)
        except (TardisError, OSError) as error:
            raise repair.not_rolled_back(error) from error
    if (
        record.storage.store.is_bucket
        and record.options.workdir_container_path
        and os.listdir(record.storage.work)
    ):
        _renew_work(record, bundle, node)


def _renew_work(record: Record, bundle: Bundle, node: Node) -> None:
    """What a crash left on this node is no part of the job, which another node would start without it."""
    kept = node.state_dir / "failures" / f"work-{record.run}"
    with contextlib.suppress(OSError):  # It may be on another disk.
        files.make_private_directory(kept.parent)
        record.storage.work.rename(kept)
        os.utime(kept)
    directories.retire_work(record.storage, delete=True)
    directories.make_work(record.storage, *bundle.host_user())
    fate = f"are in {kept} for a week" if kept.exists() else "were removed"
    log.warning("workdir.stale", f"the files that an earlier run left in the work directory {fate}")
    if not kept.exists():
        from tardis.linux import worker

        worker.in_background(lambda: directories.purge_work(record.storage), 3600)
