"""JSON Schemas that ship with Tardis."""
