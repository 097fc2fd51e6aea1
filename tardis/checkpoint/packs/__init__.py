"""Format 2: files as rows of pages, in packs that checkpoints share. See docs/internals/format.md."""
