"""Answering the kubelet for a pod's container that waits, frozen, for its group."""

from __future__ import annotations

import contextlib
import json
import os
import socket
from collections.abc import Iterator

from tardis import log
from tardis.carry.network import interfaces, iptables, member_links
from tardis.carry.network.connections import LISTENING
from tardis.carry.process.namespaces import has_own_network
from tardis.errors import TardisError
from tardis.lifecycle import questions
from tardis.linux import netlink
from tardis.linux.survey import Survey
from tardis.linux.worker import Worker
from tardis.node.context import Node
from tardis.node.record import Record

_ANSWER = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


@contextlib.contextmanager
def answering(record: Record, node: Node) -> Iterator[None]:
    """Meanwhile its HTTP, TCP and exec probes pass. One that fails all the same costs only a restore."""
    with contextlib.ExitStack() as stack:
        if record.pod and record.init:
            with log.tolerated("group.failed", "the container's probes may fail while it waits"):
                _answer_execs(record, node)
                _answer_connections(record, record.init.pid, stack)
        yield


def stop_answering(record: Record) -> None:
    record.container.probe_patterns.unlink(missing_ok=True)
    if record.pod and record.init and has_own_network(record.init.pid):
        with contextlib.suppress(TardisError):
            _redirect(record, record.init.pid, [])


def _answer_execs(record: Record, node: Node) -> None:
    """The script tardis-runc does that, for the commands that it finds in this file."""
    if commands := questions.commands_of(record, node):
        # As Go writes JSON.
        escapes = {ord(each): f"\\u{ord(each):04x}" for each in "<>&\u2028\u2029"}
        texts = (json.dumps(each, separators=(",", ":"), ensure_ascii=False) for each in commands)
        record.container.probe_patterns.write_text(
            "".join(f'"args":{it.translate(escapes)}\n' for it in texts)
        )


def _answer_connections(record: Record, pid: int, stack: contextlib.ExitStack) -> None:
    survey = Survey(pid)
    rows = (row for row in survey.ip_table("tcp") if row[3] == LISTENING and int(row[9]) in survey.sockets)
    if not (has_own_network(pid) and (ports := {interfaces.parse_end(row[1])[1] for row in rows})):
        return
    listener = stack.enter_context(netlink.socket_in(pid, socket.AF_INET, socket.SOCK_STREAM))
    listener.bind(("", 0))
    listener.listen()
    stack.enter_context(Worker(lambda: _serve(listener), keep=listener.fileno()))
    nodes = ",".join(str(each) for each in interfaces.own_addresses(os.getpid()) if each.version == 4)
    to_us = f"-j REDIRECT --to-ports {listener.getsockname()[1]}"
    _redirect(record, pid, [f"-s {nodes} -p tcp --dport {port} {to_us}" for port in ports if nodes])


def _redirect(record: Record, pid: int, rules: list[str]) -> None:
    iptables.fill(iptables.namespace_of(pid), "nat", "PREROUTING", member_links.chain_of(record.job), rules)


def _serve(listener: socket.socket) -> None:
    """Any other client on the node finds its connection closed."""
    while True:
        with contextlib.suppress(OSError), listener.accept()[0] as client:
            client.settimeout(0.2)
            if b"\r\nUser-Agent: kube-probe/" in client.recv(1 << 16):
                client.sendall(_ANSWER)
