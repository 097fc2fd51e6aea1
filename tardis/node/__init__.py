"""What this node knows: each container's record and its transitions, scratch space, and the stores in use."""
