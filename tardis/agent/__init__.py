"""The node's long-running part: exit codes, notices, intervals, claims, groups and metrics."""
