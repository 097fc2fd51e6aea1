"""The loop that gives a job the pages that it waits for, and all others as they come."""

from __future__ import annotations

import ctypes
import os
import select
import socket
import struct
import time
from array import array

from tardis import units
from tardis.checkpoint.packs import unpacking
from tardis.checkpoint.packs.frames import PAGE
from tardis.checkpoint.packs.index import SLOT_BITS
from tardis.checkpoint.packs.placement import LazyMemory
from tardis.errors import RestoreError
from tardis.lazy.guards import Guards
from tardis.lazy.reader import FrameReader
from tardis.lazy.space import Space
from tardis.linux import memory, process

_PID = struct.Struct("=i")
# What CRIU sends in place of a pid when it has restored them all.
_FINISHED = 0x52535446
# A child that is forked meanwhile gets copies of its own. Most call exec or exit within this many seconds.
_CHILDHOOD = 2
_LOOK_EVERY = 0.2


class PageServer:
    def __init__(
        self,
        lazy: LazyMemory,
        rows: dict[int, array[int]],
        reader: FrameReader,
        guards: Guards,
        criu: socket.socket,
    ) -> None:
        self._lazy, self._rows, self._reader, self._guards, self._criu = lazy, rows, reader, guards, criu
        self._unseen = set(lazy.extents)
        self._stored = bytearray(len(lazy.pages.locations))
        for position, _, count in (each for row in rows.values() for each in unpacking.triples(row)):
            self._stored[position : position + count] = b"\1" * count
        self._spaces: dict[int, Space] = {}
        # When each was forked, of the processes that the checkpoint does not have.
        self._born: dict[Space, float] = {}
        # These get every page. Any other gets only the frames that it waits for.
        self._filled: set[Space] = set()
        self._waiting: dict[int, set[Space]] = {}
        self._looked = 0.0
        self._poller = select.poll()
        for fd in criu.fileno(), reader.fd, guards.job:
            self._poller.register(fd, select.POLLIN)

    def serve_until(self, control: socket.socket) -> bool:
        """While CRIU restores the processes, and until `control` is readable. False if the job has ended."""
        self._poller.register(control, select.POLLIN)
        while control.fileno() not in (ready := self._step()):
            if self._guards.job in ready:
                return False
        self._poller.unregister(control)
        while self._criu.fileno() in self._step(wait=False):
            pass
        if self._unseen:
            raise RestoreError(f"CRIU has not handed process {min(self._unseen)} over", reason="fetch_failed")
        self._filled = {*self._spaces.values()} - self._born.keys()
        return True

    def serve(self, limit: int | None) -> bool:
        """Until no page is missing. False if the job has ended first. `limit` is its memory limit."""
        while self._spaces:
            if not self._filled:
                self._turn_to_children(limit)
            if self._filled:
                self._reader.go_on(self._is_needed)
            if self._guards.job in self._step():
                return False
        return True

    def _step(self, *, wait: bool = True) -> list[int]:
        """Returns the descriptors that were readable."""
        reader, has_placed = self._reader, self._place()
        is_busy = reader.arrived or any(each.faults for each in self._spaces.values())
        timeout = 0 if has_placed or not wait else 1 if is_busy else _LOOK_EVERY * 1000
        ready = [fd for fd, _ in self._poller.poll(timeout)]
        for fd in ready:
            if fd == reader.fd:
                reader.collect()
            elif fd == self._criu.fileno():
                self._hear_criu()
            elif space := self._spaces.get(fd):
                for child in space.listen():
                    self._born[child] = time.monotonic()
                    self._add(child)
        is_time = time.monotonic() - self._looked > _LOOK_EVERY
        for space in list(self._spaces.values()):
            for position in space.positions_waited_for() if space.faults else ():
                reader.demand(number := self._lazy.pages.locations[position] >> SLOT_BITS)
                self._waiting.setdefault(number, set()).add(space)
            if is_time:
                self._looked = time.monotonic()
                space.look_for_exit()
            if space.is_whole():
                self._remove(space)
        return ready

    def _place(self) -> bool:
        """Put one frame in, so that no fault waits for more than that."""
        arrived = self._reader.arrived
        if (number := next((n for n in self._waiting if n in arrived), next(iter(arrived), None))) is None:
            return False
        data, waiting = arrived.pop(number), self._waiting.pop(number, set())
        source = ctypes.cast(data, ctypes.c_void_p).value or 0  # type: ignore[arg-type]
        rows, unfinished = list(unpacking.triples(self._rows[number])), set()
        for space in self._filled | waiting:
            if not all(space.fill(position, count, source + slot * PAGE) for position, slot, count in rows):
                unfinished.add(space)
        if unfinished:
            arrived[number] = data
            if unfinished & waiting:
                self._waiting[number] = unfinished & waiting
        return not unfinished

    def _is_needed(self, number: int) -> bool:
        rows = unpacking.triples(self._rows[number])
        return any(space.misses(position, count) for position, _, count in rows for space in self._filled)

    def _turn_to_children(self, limit: int | None) -> None:
        if not (old := {each for each, born in self._born.items() if time.monotonic() - born > _CHILDHOOD}):
            return
        needed, room = sum(each.left for each in old) * PAGE, memory.available()
        if limit:
            used = sum(
                memory.proportional(pid, kind)
                for pid in process.tree(self._guards.init)
                for kind in ("Anon", "Shmem")
            )
            room = min(room, limit - used)
        if needed > room:
            message = f"processes that it has just forked would need {units.show_size(needed)} of their own"
            raise RestoreError(message, reason="memory_limit")
        self._filled = old

    def _hear_criu(self) -> None:
        raw = self._criu.recv(_PID.size, socket.MSG_WAITALL)
        if len(raw) < _PID.size or (pid := _PID.unpack(raw)[0]) == _FINISHED:
            self._poller.unregister(self._criu)
        # A zombie's pid is negative, and comes alone.
        elif pid > 0 and (fds := socket.recv_fds(self._criu, 1, 1, socket.MSG_CMSG_CLOEXEC)[1]):
            extents = self._lazy.extents.get(pid, [])
            first, end = (extents[0].position, sum(extents[-1][1:])) if extents else (0, 0)
            self._unseen.discard(pid)
            self._add(Space(fds[0], extents, first, self._stored[first:end], self._guards.init))

    def _add(self, space: Space) -> None:
        self._spaces[space.fd] = space
        self._guards.hold(self._spaces)
        self._poller.register(space.fd, select.POLLIN)

    def _remove(self, space: Space) -> None:
        """With its last descriptor closed, the process's memory is ordinary memory."""
        self._poller.unregister(space.fd)
        del self._spaces[space.fd]
        self._guards.hold(self._spaces)
        os.close(space.fd)
        self._born.pop(space, None)
        for each in self._filled, *self._waiting.values():
            each.discard(space)
