"""Whether a checkpoint fits this container and this node."""

from __future__ import annotations

from tardis import log
from tardis.bundle.config import Bundle
from tardis.carry.files import trees
from tardis.checkpoint import facts
from tardis.checkpoint.manifest import Manifest
from tardis.checkpoint.variables import Comparison
from tardis.errors import Reason, RestoreError
from tardis.layer import overlay
from tardis.lifecycle import engine_notes
from tardis.lifecycle.image_digest import ImageDigest
from tardis.node.context import Node
from tardis.node.record import Record


class WrongMachineError(RestoreError):
    """The checkpoint would restore on another node."""


def before_fetch(found: Manifest | None, record: Record, bundle: Bundle, digest: ImageDigest) -> None:
    """Fetching packs may take hours, so whatever needs no digest is compared first."""
    if found and found.format == 2:
        # Another node is worth waiting for only if the image is the same.
        is_elsewhere = facts.machine_differences(found.ran_on)
        _match(found, record, bundle, digest.result(60) if is_elsewhere else None)


def after_fetch(
    found: Manifest | None, record: Record, bundle: Bundle, digest: ImageDigest, node: Node
) -> None:
    """Compare everything, and log the variables that differ and may do so."""
    if not found:
        return
    # On a new node the digest takes a reading of the whole image.
    then = found.ran_on.image_id
    is_the_same = then and not digest.is_known(0.05) and then == engine_notes.image_id(record, node)
    compared = _match(found, record, bundle, found.ran_on.image if is_the_same else digest.result(60))
    credentials, asked_for = compared.credentials(), compared.by_request()
    if names := sorted({*credentials, *asked_for})[:50]:
        say = log.info if {*credentials} <= {*asked_for} else log.warning
        message = f"the restored process keeps its old variables, and these differ: {', '.join(names)}"
        say("restore.variables_changed", message, variables=names)


def _match(found: Manifest, record: Record, bundle: Bundle, image: str | None) -> Comparison:
    compared = facts.compare_variables(found.ran_on, bundle, record.options.ignore_variables)
    changes = facts.changes(found.ran_on, now := facts.gather(bundle, image), compared)
    lacks = facts.machine_differences(found.ran_on) or facts.driver_differences(found.ran_on, now)
    if f"{trees.LAYER}.json" in found.restored_sizes and not overlay.locate(bundle.rootfs):
        lacks.append("the root file system was an overlay and is not")
    message = f"the checkpoint is not this container's: {'; '.join([*lacks, *changes])}"
    if changes:
        hint = "Create the container as it was, after `tardis recover`"
        if compared.by_the_owner():
            hint += ", or name the variables that may change in TARDIS_IGNORE_VARIABLES"
        raise RestoreError(message, hint=hint, reason=Reason.MISMATCH)
    if lacks:
        hint = f"Create the container on a node like {found.node}"
        raise WrongMachineError(message, hint=hint, reason=Reason.MISMATCH)
    return compared
