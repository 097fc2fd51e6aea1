"""runc's command line, and calling the real runc and its CRIU."""
