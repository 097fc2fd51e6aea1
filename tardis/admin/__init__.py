"""What an operator does to stored jobs: inventory, edits, retention, encryption, requests and sums."""
