"""The agent's loop. It never touches a store: threads and child processes do."""

from __future__ import annotations

import contextlib
import os
import selectors
import signal
import socket
import sys
import time
from typing import Any

import tardis
from tardis import log
from tardis import settings as node_settings
from tardis.agent import server
from tardis.agent.chores import Chores
from tardis.agent.exits import Exits
from tardis.agent.groups import Groups
from tardis.agent.leases import Leases
from tardis.agent.left_behind import LeftBehind
from tardis.agent.metrics import Metrics
from tardis.agent.notices import Notices
from tardis.agent.roster import Roster
from tardis.agent.upgrade import Upgrade, stamp
from tardis.bundle import options
from tardis.lifecycle import agent_link
from tardis.node.context import Node


def serve(*, replace: bool) -> int:
    """Run until told to stop. Without `replace`, an agent of this version stays, and this returns 0."""
    os.environ.pop(log.CALL_VARIABLE, None)
    node = Node.load()
    log.setup(node, "agent")
    upgrade = Upgrade()
    with server.sole_agent(node, replace=replace or bool(agent_link.other_version(node))) as listener:
        try:
            is_outdated = listener and Agent(node, listener, upgrade).run()
        except Exception as error:
            log.failure("agent.crashed", "the agent ends", error)
            return agent_link.CRASHED
    if is_outdated:
        # In this process, so that whatever supervises the agent goes on doing so.
        os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])
    return 0


class Agent:
    def __init__(self, node: Node, listener: socket.socket, upgrade: Upgrade) -> None:
        self._node, self._settings_stamp, self._upgrade = node, stamp(node_settings.file()), upgrade
        self._selector = selectors.DefaultSelector()
        state = node.state
        self._roster = Roster(state)
        self._exits = Exits(state, self._selector)
        self._leases, self._chores, self._notices = Leases(state), Chores(), Notices()
        self._left_behind, self._groups = LeftBehind(), Groups()
        self._metrics = Metrics(self._roster, self._left_behind.jobs)
        self._server = server.Server(listener, self._selector, self._answer)
        self._stopping = False

    def run(self) -> bool:
        """True if it has stopped to make way for newly installed code."""
        wake, waker = socket.socketpair()
        waker.setblocking(False)
        signal.set_wakeup_fd(waker.fileno(), warn_on_full_buffer=False)
        self._selector.register(wake, selectors.EVENT_READ, lambda: wake.recv(64))
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, self._stop)
        signal.signal(signal.SIGHUP, lambda *_: None)
        self._apply_settings()
        log.info("agent.started", f"Tardis {tardis.__version__} is watching this node")
        _tell_systemd(b"READY=1")
        with contextlib.closing(self._exits):
            while not self._stopping and agent_link.socket_path(self._node).exists():
                self._tick()
                if self._upgrade.is_ready() and not (self._server.waiting or self._exits.waiting):
                    log.info("agent.stopped", "Tardis was installed anew, so the agent restarts")
                    # The restart would forget a signal that was only noted.
                    signal.signal(signal.SIGTERM, signal.SIG_DFL)
                    return not self._stopping
                for key, _ in self._selector.select(self._pause()):
                    key.data()
        log.info("agent.stopped", "the agent was told to stop")
        return False

    def _tick(self) -> None:
        if (now := stamp(node_settings.file())) != self._settings_stamp:
            self._settings_stamp, fresh = now, Node.load()
            if fresh.state_dir == self._node.state_dir:
                self._node = fresh
                self._apply_settings()
        records = self._roster.refresh()
        self._exits.tick(records, self._node)
        # Before `watch` is answered, so that a container whose claim is lost does not get to start.
        self._leases.tick(records)
        self._server.release(self._exits.ready())
        self._left_behind.tick(self._node)
        self._groups.tick(records, self._node)
        self._chores.hasten(self._groups.unsaved())
        self._chores.tick(records, self._node, doomed=self._notices.doomed)

    def _pause(self) -> float:
        if self._server.waiting or self._exits.waiting:
            return 0.02
        longest = 0.25 if self._groups.has_members else 1
        return min(
            [longest, *(record.lease_seconds / 10 for record in self._roster.records if record.shared)]
        )

    def _apply_settings(self) -> None:
        log.setup(self._node, "agent")
        mistakes = options.mistakes_in_defaults(self._node)
        for problem in *self._node.problems, *(each.message for each in mistakes):
            log.error("settings.invalid", problem, reason="bad_setting")
        with log.tolerated("state.failed", "a mistake in the settings would cost running jobs these ones"):
            node_settings.keep_if_good(options.mistakes_in_defaults)
        self._metrics.listen(self._node.metrics_address)
        self._notices.watch(self._node)

    def _answer(self, request: dict[str, Any]) -> dict[str, object]:
        if request.get("request") == "count":
            self._metrics.count(request)
        elif request.get("request") == "tally":
            self._metrics.tallies.add(request)
        elif request.get("request") == "notice":
            return self._notices.look_again(float(request.get("since", 0)))
        elif request.get("request") == "stop":
            self._stop()
        return {"pid": os.getpid(), "version": tardis.__version__, "time": time.time()}

    def _stop(self, *_: object) -> None:
        self._stopping = True


def _tell_systemd(message: bytes) -> None:
    if address := os.environ.pop("NOTIFY_SOCKET", ""):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.sendto(message, "\0" + address[1:] if address[0] == "@" else address)
