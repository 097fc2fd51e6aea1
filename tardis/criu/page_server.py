"""Being CRIU's page server: it sends the job's memory down a socket, and writes none of it to a file.

The two sides negotiate nothing, and the protocol has changed between releases. So it is spoken only with
those that it has been tested with.
"""

from __future__ import annotations

import contextlib
import socket
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Protocol

from tardis.criu import pagemaps
from tardis.criu.pagemaps import PAGE_SIZE
from tardis.errors import CheckpointError, Reason, reason_of
from tardis.linux import libc, worker

KNOWN_VERSIONS = "4.2", "4.2.1"
# CRIU's own server starts here too, clear of any file that the dump may write itself.
FIRST_PAGES = 0x10001
_HEADER = struct.Struct("@IQQQ")
_OPEN, _ADD, _CLOSE = 4, 6, (0x1023, 0x1024)
_NAMES = {1: "pagemap-{}.img", 2: "pagemap-shmem-{}.img"}
_REPORT_EVERY = 8 << 20
_BUFFER = 4 << 20


class Receiver(Protocol):
    def begin(self, name: str) -> None: ...

    def add(self, name: str, owner: str, address: int, size: int, fill: Callable[[memoryview], None]) -> None:
        """Must take all `size` bytes, through `fill`."""


class HungUpError(CheckpointError):
    reason = Reason.CRIU_FAILED


def connection() -> tuple[socket.socket, socket.socket]:
    """Our end, and CRIU's."""
    ours, theirs = socket.socketpair()
    with contextlib.suppress(OSError):
        theirs.setsockopt(socket.SOL_SOCKET, libc.SO_SNDBUFFORCE, _BUFFER)
    # A receive comes back this often, so that waiting for CRIU is not taken for a stall.
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("@ll", 0, 100_000))
    return ours, theirs


def options(theirs: socket.socket) -> list[str]:
    return ["page-server", f"ps-socket {theirs.fileno()}"]


def serve(ours: socket.socket, directory: Path, receiver: Receiver, report: Callable[[int], None]) -> None:
    """Until CRIU has sent everything. `receiver` gets the pages, and `directory` the pagemaps.

    `report` hears how many bytes have come: before CRIU gets its first answer, and then every few MiB.
    """

    def fill(buffer: memoryview) -> None:
        while buffer:
            try:
                if not (count := ours.recv_into(buffer, 0, socket.MSG_WAITALL)):
                    raise ConnectionResetError
                buffer = buffer[count:]
            except BlockingIOError:
                worker.pulse()
            except ConnectionError:
                raise HungUpError("CRIU hung up before it had sent the job's memory") from None

    header, number = memoryview(bytearray(_HEADER.size)), FIRST_PAGES
    current: _Memory | None = None
    total = reported = 0
    while True:
        fill(header)
        word, count, address, target = _HEADER.unpack(header)
        command, flags = word & 0xFFFF, word >> 16
        if command == _ADD and current and current.target == target and not flags & pagemaps.IN_PARENT:
            total += current.add(address, count, flags, fill)
            if total - reported > _REPORT_EVERY:
                report(reported := total)
            continue
        if current:
            current.close()
        if command == _OPEN and target & 0xFF in _NAMES:
            current, number = _Memory(target, number, directory, receiver), number + 1
            report(total)
            _answer(ours, b"\0")
        elif command in _CLOSE:
            return _answer(ours, bytes(4))
        else:
            raise _unexpected(f"the command {word:#x}")


class _Memory:
    """Of one process, or one piece of shared memory. CRIU sends them one after the other."""

    def __init__(self, target: int, number: int, directory: Path, receiver: Receiver) -> None:
        self.target, self._receiver = target, receiver
        self._pagemap = directory / _NAMES[target & 0xFF].format(target >> 8)
        self._pages = pagemaps.pages_name(number)
        self._entries = bytearray(pagemaps.header(number))
        if self._pagemap.exists():
            raise _unexpected(f"{self._pagemap.name} twice")
        receiver.begin(self._pages)

    def add(self, address: int, count: int, flags: int, fill: Callable[[memoryview], None]) -> int:
        """Returns how many bytes came with the row."""
        if address % PAGE_SIZE or address + count * PAGE_SIZE > 1 << 64:
            raise _unexpected(f"{count} pages at {address:#x}")
        self._entries += pagemaps.entry(address, count, flags)
        if not flags & pagemaps.PRESENT:
            return 0
        self._receiver.add(self._pages, self._pagemap.name, address, count * PAGE_SIZE, fill)
        return count * PAGE_SIZE

    def close(self) -> None:
        try:
            self._pagemap.write_bytes(self._entries)
        except OSError as error:
            raise CheckpointError(
                f"{self._pagemap} cannot be written: {error.strerror}", reason=reason_of(error)
            ) from None


def _answer(ours: socket.socket, data: bytes) -> None:
    try:
        ours.sendall(data)
    except ConnectionError:
        raise HungUpError("CRIU hung up before it had its answer") from None


def _unexpected(what: str) -> CheckpointError:
    hint = f"Name a released CRIU {KNOWN_VERSIONS[-1]} with the setting `criu`, and report this one's version"
    return CheckpointError(f"CRIU sent its page server {what}", hint=hint, reason=Reason.CRIU_FAILED)
