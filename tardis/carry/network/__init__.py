"""A job's addresses, names and sockets."""
