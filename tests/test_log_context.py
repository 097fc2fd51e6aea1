"""Which container a line of the log is about."""

import threading

from tardis import log


def test_one_threads_container_does_not_label_anothers_lines(logged):
    with log.about(container="a"):
        other = threading.Thread(target=log.info, args=["notice.plan", "other"])
        other.start()
        other.join()
        log.info("container.exited", "inside")
    log.info("agent.stopped", "after")
    assert [line.get("container") for line in logged()] == [None, "a", None]
