"""Taking a checkpoint, for every trigger."""
