"""What must follow a job, and CRIU alone does not carry. `base` has the steps, and `registry` the list."""
