"""What an operator does to stored jobs: inventory, edits and retention."""
