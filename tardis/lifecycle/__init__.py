"""A container's life: create, save, restore and teardown. The wrapper, the agent and `tardis` share these."""
