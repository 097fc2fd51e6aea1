"""`create`, `run` and `restore`: carry the job on from its checkpoint, or start it afresh."""

from __future__ import annotations

from pathlib import Path

from tardis.bundle import config
from tardis.errors import RefusedError
from tardis.lifecycle import admit, begin, restore, retire
from tardis.wrapper.context import Context


def handle(context: Context) -> int:
    call, settings = context.call, context.settings
    if not begin.make_room(context.container, settings):
        context.pass_through()
    new = admit.applicant(context.container, context.runc, config.read(call.bundle))
    if not new:
        context.pass_through(handled=False)
    context.intercept()
    has_own_images = call.subcommand == "restore" and _holds_images(
        Path(call.value("image-path") or "checkpoint")
    )

    with begin.falling_back(new, settings):
        settings.check()
        record, any_checkpoint = admit.admit(new, settings)
        try:
            runc = restore.attempt(record, call, settings) if any_checkpoint and not has_own_images else None
            if not runc:
                begin.afresh(record, new.bundle, restores=has_own_images)
        except RefusedError:
            retire.retire(record, settings)
            raise

    if runc:
        return 0 if call.detached else begin.attend(record, call, runc, settings)
    if call.subcommand == "create":
        context.pass_through()
    return begin.run_unchanged(record, call, context.words, settings)


def _holds_images(directory: Path) -> bool:
    """An engine's own checkpoint is empty if we redirected it."""
    return (directory / "inventory.img").exists()
