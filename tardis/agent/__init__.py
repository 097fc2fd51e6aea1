"""The node's long-running part: exit codes, notices, intervals, claims and metrics."""
