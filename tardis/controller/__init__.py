"""The chart's controller. It talks only to the API server, has no key, and no job depends on it."""
