"""The agent's socket: one JSON line in, one out. Only root can reach it."""

from __future__ import annotations

import contextlib
import functools
import json
import selectors
import socket
from collections.abc import Callable, Iterator
from typing import Any

from tardis import files
from tardis.errors import Reason, TardisError
from tardis.lifecycle import agent_link
from tardis.node.context import Node


@contextlib.contextmanager
def sole_agent(node: Node, *, replace: bool) -> Iterator[socket.socket | None]:
    """The listening socket, or None if another agent has it."""
    files.make_private_directory(node.state_dir / "locks")
    busy = TardisError("another agent is running, and does not stop", reason=Reason.BUSY)
    with contextlib.ExitStack() as stack:
        for attempt in reversed(range(20 if replace else 1)):
            if replace:
                agent_link.ask(node, "stop", timeout=1)
            try:
                stack.enter_context(files.locked(node.state_dir / "locks" / "agent", 0.5, busy))
                break
            except TardisError:
                if replace and not attempt:
                    raise
        else:
            yield None
            return
        path = agent_link.socket_path(node)
        path.unlink(missing_ok=True)
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        with files.short_path(path) as short:
            listener.bind(str(short))
        path.chmod(0o600)
        listener.listen(1024)
        listener.setblocking(False)
        yield listener


class Server:
    def __init__(
        self,
        listener: socket.socket,
        selector: selectors.BaseSelector,
        answer: Callable[[dict[str, Any]], dict[str, object]],
    ) -> None:
        self._listener, self._selector, self._answer = listener, selector, answer
        # Those who asked to `watch`, and are answered once no exit can be missed.
        self.waiting: list[socket.socket] = []
        selector.register(listener, selectors.EVENT_READ, self._accept)

    def release(self, ready: bool) -> None:
        while ready and self.waiting:
            self._reply(self.waiting.pop(), {"request": "watch"})

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                client.setblocking(False)
                self._selector.register(client, selectors.EVENT_READ, functools.partial(self._read, client))

    def _read(self, client: socket.socket) -> None:
        self._selector.unregister(client)
        try:
            request = files.parse_json(client.recv(65536))
        except (OSError, ValueError):
            client.close()
            return
        if request.get("request") == "watch":
            self.waiting.append(client)
        else:
            self._reply(client, request)

    def _reply(self, client: socket.socket, request: dict[str, Any]) -> None:
        with client, contextlib.suppress(OSError):
            client.send(json.dumps(self._answer(request)).encode() + b"\n")
