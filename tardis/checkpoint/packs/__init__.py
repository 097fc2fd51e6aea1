"""Format 2: files as rows of pages, in packs that a job's checkpoints share. See docs/format.md."""
