"""A container's end."""

from tardis.lifecycle import repair as repair
