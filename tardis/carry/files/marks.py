"""The xattr that says how a writable layer relates to the job's checkpoints. Engines reuse layers."""

from __future__ import annotations

import enum
from dataclasses import dataclass

from tardis.bundle.config import Bundle
from tardis.layer import overlay
from tardis.linux import process
from tardis.records import stored

_VERSION = "1"


class MarkState(enum.StrEnum):
    # The job has run on the layer since the checkpoint that is named, if any.
    RAN = "ran"
    # The layer is just as the checkpoint that is named has it.
    SAVED = "saved"
    # A restore is changing the layer. Its undo directory is named.
    RESTORING = "restoring"


@stored("state subject boot")
@dataclass(frozen=True)
class Mark:
    state: MarkState
    subject: str = ""
    # A power cut can take files that were never synced, so SAVED holds for one boot.
    boot: str = ""

    def text(self) -> str:
        return " ".join((_VERSION, self.state, self.boot or process.boot_id(), self.subject))


def parse(text: str | None) -> Mark | None:
    if not text:
        return None
    version, state, boot, subject = [*text.split(" ", 3), "", "", ""][:4]
    is_known = version == _VERSION and state in list(MarkState)
    return Mark(MarkState(state), subject, boot) if is_known else Mark(MarkState.RAN)


def read(bundle: Bundle) -> Mark | None:
    layer = overlay.locate(bundle.rootfs)
    return parse(overlay.read_mark(layer)) if layer else None


def write(bundle: Bundle, mark: Mark | None) -> None:
    if layer := overlay.locate(bundle.rootfs):
        overlay.write_mark(layer, mark.text() if mark else "")
