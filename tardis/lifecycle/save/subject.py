"""What all stages of one try at a checkpoint are told."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis.bundle.config import Bundle
from tardis.errors import CheckpointError
from tardis.lifecycle.save.request import Request
from tardis.linux.process import Deadline
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.runc.argv import Invocation
from tardis.runc.status import Status

if TYPE_CHECKING:
    from tardis.lifecycle.groups.rounds import Round


class Subject(NamedTuple):
    """A running container, and the checkpoint that is asked of it."""

    # As it was when the try began.
    record: Record
    request: Request
    deadline: Deadline
    node: Node
    running: Status
    bundle: Bundle
    # The engine's `runc checkpoint`, or one that stands in for it.
    call: Invocation
    scratch: Path
    # None unless the container is a member of a group.
    round: Round | None = None

    @property
    def stays_frozen(self) -> bool:
        """The job does not run while its dump is stored."""
        return not self.request.leave_running or bool(self.round and self.round.group.pauses)

    @property
    def is_hurried(self) -> bool:
        return self.request.is_last or bool(self.round and self.round.group.pauses)

    @property
    def late(self) -> CheckpointError:
        """What to raise once the deadline has passed."""
        return CheckpointError(
            f"it did not end within {self.deadline.seconds:.0f}s",
            hint="Raise checkpoint_timeout, or stop_timeout for a checkpoint on stop",
            reason="timeout",
        )
