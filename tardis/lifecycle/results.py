"""The work directory of a job whose store is a bucket. It is on the node, and must not be the only copy."""

from __future__ import annotations

from tardis import files, log
from tardis.checkpoint import keys
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.storage import directories
from tardis.store.interface import Lease
from tardis.store.model import ClaimPhase, Kind


def are_due(record: Record) -> bool:
    """Whether the job has finished, and has yet to put the files that it keeps on its store."""
    wanted = record.finished and record.options.workdir_cleanup == "keep"
    return wanted and record.holds_claim and _is_on_node(record) and any(record.storage.work.glob("*"))


def settle(record: Record, lease: Lease, node: Node) -> None:
    """Call before the claim is released: the job's next container on this node gets the same directory."""
    if are_due(record):
        from tardis.checkpoint.packs import loose_files

        lease.announce(ClaimPhase.LEAVING)
        key, scratch = keys.for_saving(node), node.state.scratch(record.container)
        entry = loose_files.save(lease, Kind.RESULTS, key, scratch, tree=record.storage.work)
        files.remove_tree(scratch)
        log.info("results.stored", "`tardis results` fetches the work directory", path=entry.location)
    if _is_on_node(record) and (record.finished or record.ended_by_checkpoint):
        directories.retire_work(record.storage, delete=True)


def _is_on_node(record: Record) -> bool:
    return record.storage.store.is_bucket and bool(record.options.workdir_container_path)
