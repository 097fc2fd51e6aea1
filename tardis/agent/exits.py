"""Each container's exit code: from `ctr events` where there is a containerd, else from the kernel."""

from __future__ import annotations

import contextlib
import fcntl
import functools
import os
import selectors
import struct
import time
from dataclasses import dataclass

from tardis import log
from tardis.agent import ctr
from tardis.linux import libc, process
from tardis.node import transitions
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.node.state import State

# Linux 6.15: struct pidfd_info, of which we need `mask` at its start and `exit_code` at its end.
_PIDFD_GET_INFO, _PIDFD_INFO_EXIT, _PIDFD_INFO = 0xC040FF0B, 8, struct.Struct("Q52xi")
# How long ctr's event, and then the kernel's answer, may take after the process has ended.
_EVENT_WAIT, _KERNEL_WAIT = 0.7, 1.2
_RETRY = 2


@dataclass
class _Watch:
    record: Record
    pidfd: int | None
    ended_at: float | None = None
    kernel_code: int | None = None


class Exits:
    def __init__(self, state: State, selector: selectors.BaseSelector) -> None:
        self._state, self._selector = state, selector
        self._watches: dict[str, _Watch] = {}
        self._streams: dict[str, ctr.Stream] = {}
        self._retry_at: dict[str, float] = {}

    @property
    def waiting(self) -> bool:
        return any(watch.ended_at for watch in self._watches.values())

    def ready(self) -> bool:
        return all([stream.ready() for stream in self._streams.values()])  # noqa: C419  Each has to be asked.

    def tick(self, records: list[Record], node: Node) -> None:
        wanted = {record.run: record for record in records if record.has_process}
        for run, watch in list(self._watches.items()):
            if run not in wanted or wanted[run].init != watch.record.init:
                self._forget(run)
        for run in wanted.keys() - self._watches.keys():
            self._watch(wanted[run])
        for address in {each.containerd for each in records if each.containerd and not each.has_exited}:
            if address not in self._streams and time.monotonic() >= self._retry_at.get(address, 0):
                self._subscribe(address, node)
        for watch in [each for each in self._watches.values() if each.ended_at]:
            self._ask_kernel(watch)

    def close(self) -> None:
        for stream in self._streams.values():
            stream.close()

    def _watch(self, record: Record) -> None:
        assert record.init
        watch = self._watches[record.run] = _Watch(record, None)
        with contextlib.suppress(OSError):
            watch.pidfd = libc.pidfd_open(record.init.pid)
        if watch.pidfd is not None and not record.init.exists():
            os.close(watch.pidfd)
            watch.pidfd = None
        if watch.pidfd is None:
            watch.ended_at = None if record.init.alive() else time.monotonic()
        else:
            self._selector.register(watch.pidfd, selectors.EVENT_READ, functools.partial(self._ended, watch))

    def _ended(self, watch: _Watch) -> None:
        if watch.pidfd is not None and not watch.ended_at:
            assert watch.record.init
            # That works on any kernel, if the engine has not reaped the process yet.
            watch.ended_at, watch.kernel_code = time.monotonic(), watch.record.init.zombie_code()
            self._selector.unregister(watch.pidfd)

    def _forget(self, run: str) -> None:
        watch = self._watches.pop(run)
        if watch.pidfd is not None:
            if not watch.ended_at:
                self._selector.unregister(watch.pidfd)
            os.close(watch.pidfd)
            watch.pidfd = None

    def _ask_kernel(self, watch: _Watch) -> None:
        waited = time.monotonic() - (watch.ended_at or 0)
        if watch.pidfd is not None and (reaped := _reaped_code(watch.pidfd)) is not None:
            watch.kernel_code = reaped
        if watch.record.containerd in self._streams and waited < _EVENT_WAIT:
            return
        if watch.kernel_code is not None or waited > _KERNEL_WAIT:
            self._note(watch.record, watch.kernel_code, "kernel")

    def _subscribe(self, address: str, node: Node) -> None:
        self._retry_at[address] = time.monotonic() + _RETRY
        if (program := ctr.program(node)) and os.path.exists(address):
            with contextlib.suppress(OSError):
                stream = self._streams[address] = ctr.Stream(program, address)
                self._selector.register(stream, selectors.EVENT_READ, functools.partial(self._read, address))

    def _read(self, address: str) -> None:
        if (exits := self._streams[address].read()) is None:
            self._selector.unregister(self._streams[address])
            self._streams.pop(address).close()
        for event in exits or ():
            for record in [watch.record for watch in self._watches.values()]:
                ours = record.container.namespace, record.container.id, record.init and record.init.pid
                if record.containerd == address and ours == (event.namespace, event.container, event.pid):
                    self._note(record, event.code, "ctr")

    def _note(self, record: Record, code: int | None, source: str) -> None:
        self._forget(record.run)
        with log.about(**record.log_fields()), log.tolerated("state.failed", "an exit code was not stored"):
            # A failed restore takes its init back, and the fresh start's has not ended.
            current = self._state.refresh(record)
            if current and current.init == record.init and not current.has_exited:
                self._state.apply(record, transitions.exited, code, time.time())
                unknown = "the container's exit code is not known"
                message = unknown if code is None else f"the container exited {code}"
                log.info("container.exited", message, exit_code=code, source=source)


def _reaped_code(pidfd: int) -> int | None:
    with contextlib.suppress(OSError, ValueError):
        answer = fcntl.ioctl(pidfd, _PIDFD_GET_INFO, _PIDFD_INFO.pack(_PIDFD_INFO_EXIT, 0))
        mask, status = _PIDFD_INFO.unpack(answer)
        if mask & _PIDFD_INFO_EXIT:
            return process.exit_code(status)
    return None
