"""A container's life under Tardis: admitted, restored, checkpointed, retired. Every trigger comes here."""
