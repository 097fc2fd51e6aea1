"""Setting up a node: the wrapper's link, each engine's registration, the agent's unit and log rotation."""

from tardis.install.engines import Registration, registrations

__all__ = ["Registration", "registrations"]
