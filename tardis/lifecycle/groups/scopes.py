"""Which groups a container may come to belong to, and its ledger in each."""

from __future__ import annotations

import zlib
from typing import TYPE_CHECKING

from tardis import files, store
from tardis.bundle.job import Pod
from tardis.bundle.options import Options
from tardis.checkpoint import keys
from tardis.node.context import Node
from tardis.node.record import Joining, Record, Scope

if TYPE_CHECKING:
    from tardis.group.ledger import Ledger

_MAX_NAME = 200


def of(options: Options, pod: Pod | None, owner: str | None) -> tuple[Scope, ...]:
    """Widest first. `owner` names the pod's Job."""
    # A pod's namespace has no underscore, so no name reaches a group of another one.
    prefix = f"{pod.namespace}_" if pod else ""
    if options.group:
        return (Scope(f"{prefix}{options.group}", Joining.ALWAYS),)
    wide = [Scope(_short(f"{prefix}job_{owner}"), Joining.BY_TALKING)] if owner else []
    return (*wide, Scope(_short(f"{prefix}pod_{options.job or pod.name}"), Joining.BY_POD)) if pod else ()


def ledger(record: Record, name: str, node: Node, *, in_thread: bool = False) -> Ledger:
    from tardis.group.ledger import Ledger

    timeout = None if in_thread else node.store_timeout
    return Ledger(
        store.open_board(record.storage.store, record.job.namespace, name, timeout), keys.for_running(node)
    )


def _short(name: str) -> str:
    encoded = files.encode_name(name)
    return name if len(encoded) <= _MAX_NAME else f"{encoded[:60]}-{zlib.crc32(encoded.encode()):08x}"
