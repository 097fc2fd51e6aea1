"""The life of the process that serves a job's memory, and the restore's talk with it."""

from __future__ import annotations

import contextlib
import gc
import os
import socket
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tardis import files, log, units
from tardis.checkpoint.keys import Key
from tardis.checkpoint.packs.placement import LazyMemory
from tardis.errors import RestoreError, TardisError
from tardis.lazy.guards import Guards
from tardis.lazy.reader import FrameReader
from tardis.lazy.server import PageServer
from tardis.linux import companion, worker
from tardis.linux.process import Process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.store.blobs import Blobs
from tardis.store.interface import JobStore, Named

# CRIU connects to this, in its work directory.
_SOCKET = "lazy-pages.socket"


class Order(NamedTuple):
    memory: LazyMemory
    store: JobStore
    entry: Named
    key: Key | None
    # The container's memory limit.
    limit: int | None


class ServerLink:
    """The restore's end. The server takes its closing, before `confirm`, for a restore that has failed."""

    def __init__(self, control: socket.socket, record: Record, node: Node) -> None:
        self._control, self._record, self._node = control, record, node

    def introduce(self, init: int) -> None:
        """CRIU has made the container's first process, and none of its memory."""
        with _talking():
            self._control.sendall(b"%10d" % init)

    def confirm(self, timeout: float) -> None:
        """CRIU has made every process. Raises RestoreError unless their missing pages are in safe hands."""
        with _talking():
            self._control.settimeout(timeout)
            self._control.sendall(b"?")
            server = Process.of(int(self._control.recv(16)))
        self._node.state.apply(self._record, transitions.fetching, server)


@contextlib.contextmanager
def started(order: Order, directory: Path, record: Record, node: Node) -> Iterator[ServerLink]:
    """`directory` is CRIU's work directory."""
    with socket.socket(socket.AF_UNIX) as control:
        with files.short_path(directory / _SOCKET) as path, socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(path))
            listener.listen()
            control.connect(str(path))
            worker.in_background(partial(_run, order, listener, record, node), 0, keep=listener.fileno())
        yield ServerLink(control, record, node)


@contextlib.contextmanager
def _talking() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError):
        raise RestoreError("the process that fetches memory did not answer", reason="fetch_failed") from None


def _run(order: Order, listener: socket.socket, record: Record, node: Node) -> None:
    began, rows = time.monotonic(), order.memory.rows()
    _harden()
    control = listener.accept()[0]
    guards = Guards(int(control.recv(10, socket.MSG_WAITALL)), record)

    def serve(blobs: Blobs) -> int | None:
        """Returns the bytes that it has read, unless the job has ended first."""
        reader = FrameReader(order.memory.pages, rows, blobs, order.key)
        server = PageServer(order.memory, rows, reader, guards, criu)
        if server.serve_until(control) and control.recv(1):
            control.sendall(b"%d" % os.getpid())
            return reader.bytes if server.serve(order.limit) else None
        raise RestoreError("its restore was given up", reason="fetch_failed")

    # CRIU hangs if this closes before its last message, which may come after the last page.
    with listener.accept()[0] as criu:
        try:
            size, seconds = order.store.read(order.entry, serve), time.monotonic() - began
            # The restore hangs up once CRIU has ended, and this process is in the record.
            control.recv(1)
        except Exception as error:
            guards.end_job(error)
            size = None
    guards.dismiss()
    if size is not None:
        _note_end(record, node)
        message = f"all of the job's memory is in, {units.show_size(order.memory.size)} of it while it ran"
        log.info("restore.memory_in", message, duration=seconds, bytes=size)


def _harden() -> None:
    gc.enable()
    companion.harden()
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("-1000")


def _note_end(record: Record, node: Node) -> None:
    """The agent ends a job whose server has gone without this, so a full disk is waited out."""
    while (now := node.state.refresh(record)) and now.alive():
        with contextlib.suppress(TardisError, OSError):
            node.state.apply(record, transitions.fetching, None)
            return
        time.sleep(1)
