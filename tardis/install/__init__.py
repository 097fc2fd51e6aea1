"""Setting up a node: the wrapper's link, each engine's registration, the agent's unit and log rotation."""
