"""A process that a job depends on while it runs: a volume's watcher, or the server of its memory."""

import resource
import signal


def harden() -> None:
    # A shutdown signals everybody before it has saved the job.
    for number in signal.SIGTERM, signal.SIGHUP, signal.SIGINT:
        signal.signal(number, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
