"""The operator's `tardis` command."""
