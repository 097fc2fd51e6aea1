"""The one object that stands for this node."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tardis import settings

if TYPE_CHECKING:
    from tardis.node.state import State


class Node(settings.Settings):
    """This node's settings, and the state directory that they name."""

    @classmethod
    def load(cls) -> Node:
        return cls(**vars(settings.load()))

    @property
    def state(self) -> State:
        # Not at the top: the wrapper needs its settings even when a library is missing.
        from tardis.node.state import State

        return State(self.state_dir)
