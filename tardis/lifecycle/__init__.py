"""What happens to an enabled container: admitted, restored, checkpointed, settled."""
