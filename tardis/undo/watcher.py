"""The process that keeps one volume's undo record for as long as a container runs."""

from __future__ import annotations

import contextlib
import json
import os
import select
import socket
import stat
import time
from collections.abc import Callable, Iterator
from typing import Any

from tardis.linux import libc, mounts, process
from tardis.linux.process import Deadline, Process
from tardis.undo import holdings, kernel, masks
from tardis.undo.actors import Actors
from tardis.undo.changes import NameChanges
from tardis.undo.checkpoints import Checkpoints, Steps
from tardis.undo.contents import ContentChanges
from tardis.undo.opens import WRITING, Open, Opens
from tardis.undo.paths import below, join, parent_of
from tardis.undo.place import Site
from tardis.undo.tracker import Tracker

_TICK, _SLICE = 0.25, 0.002
# For how long a start waits for work that can also be done while the job runs.
_HEAD_START = 0.5


class Watcher:
    """`opens` is a fanotify group that holds each open until it is answered."""

    def __init__(self, place: Site, init: Process, opens: int, pulse: Callable[[], None]) -> None:
        self._place, self._init = place, init
        self._exit, self._actors = libc.pidfd_open(init.pid), Actors(init.pid)
        self.tracker = Tracker(place, pulse)
        self._opens = Opens(opens, self.tracker, self._in_volume)
        self._changes = NameChanges(self.tracker, self._actors, self._opens)
        self._contents = ContentChanges(self.tracker, self._changes, self._actors)
        self._changes.on_close = self._contents.closed
        self._checkpoints = Checkpoints(self.tracker, self._contents, init.pid, self._in_volume)
        # For each of the container's mounts, longest first: where /proc says it is, and what it shows.
        self._views: list[tuple[str, str]] = []
        self._work: list[Steps] = []
        self._is_ending = self._is_masked = False

    def start(self, checkpoint: str | None, *, has_lapsed: bool) -> None:
        events = kernel.OPEN_PERM | kernel.ON_DIRECTORY
        for destination, inside in self._place.volume.views.items():
            with self._place.as_root():
                fd = masks.open_in_container(self._init.pid, destination)
            with self.tracker.volume.opened(inside) as ours:
                if not os.path.samestat(os.fstat(fd), os.fstat(ours)):
                    raise OSError(f"the container has something else at {destination}")
            self._views.append((os.readlink(f"/proc/self/fd/{fd}"), inside))
            kernel.mark(self._opens.group, kernel.MOUNT, events, fd)
            os.close(fd)
        self._views.sort(reverse=True)
        self._opens.is_working.set()
        self.tracker.directory("")
        self._changes.is_alone = self._is_alone()
        if checkpoint:
            self._checkpoints.carry_on(checkpoint)
        else:
            self._checkpoints.start_afresh(has_lapsed=has_lapsed)
        self._work = [self._checkpoints.look_around(), self._checkpoints.refreshing()]
        self._advance(_HEAD_START)
        self.tracker.flush()
        self._mask()

    def serve(self, requests: socket.socket, on_tick: Callable[[], None]) -> None:
        """Until the job's first process has ended."""
        waiting, next_tick = select.poll(), 0.0
        for fd in self._opens.group, self.tracker.names.fd, requests.fileno(), self._exit:
            waiting.register(fd, select.POLLIN)
        while True:
            self._opens.is_working.clear()
            ready = dict(waiting.poll(0 if self._work or self._opens.waiting else _TICK * 1000))
            self.tracker.got_on_at = time.monotonic()
            self._opens.is_working.set()
            if self._opens.group in ready:
                self._opens.read()
            self._answer_opens()
            if self._exit in ready:
                self._catch_up()
                self.tracker.end()
                return
            if time.monotonic() >= next_tick:
                next_tick = time.monotonic() + _TICK
                self._tick()
                on_tick()
            elif self.tracker.names.fd in ready:
                self._changes.read()
                self.tracker.flush()
            if requests.fileno() in ready:
                self._accept(requests)
            if self._work:
                self._answer_opens()
                self._changes.read()
                self._advance(_SLICE)

    def _answer_opens(self) -> None:
        opens, held = self._opens, []
        while opens.waiting:
            self.tracker.got_on_at = time.monotonic()
            if self._opening(event := opens.waiting[0]):
                held.append(event)
            else:
                opens.allow(event)
            opens.done()
            if event.is_let_go:
                self._changes.read(event.earlier)
            if event.is_let_go and event.destroys:
                self.tracker.broken(self._in_volume(event.target), "it could not be copied in time")
            if event.flags & WRITING and event not in held:
                held.append(event)
        if held:
            self.tracker.flush()
        for event in held:
            opens.allow(event)
            if event.is_let_go and event.flags & WRITING:
                self.tracker.log("sure", id(event))
        if any(event.is_let_go for event in held):
            self.tracker.flush()
        if held:
            self._mask()

    def _opening(self, event: Open) -> bool:
        """Whether it has to wait for the journal."""
        tracker, path = self.tracker, self._in_volume(event.target.removesuffix(holdings.DELETED))
        if path is None or tracker.is_excluded(path):
            return False
        is_named = not event.target.endswith(holdings.DELETED)
        is_directory = stat.S_ISDIR(event.found.st_mode)
        if event.flags & WRITING and not is_directory:
            if not event.found.st_nlink or self._actors.is_jobs(event.thread) is False:
                return False
            self._changes.read_up_to(path if is_named else "", False)
            self._contents.opening_to_write(path if is_named else None, event.found, event.flags)
            return True
        if not is_named:
            return False
        directory = path if is_directory else parent_of(path)
        if not tracker.names.sees_all and tracker.tree.find(directory) not in tracker.handles:
            self._changes.read_up_to(directory, True)
            tracker.directory(directory)
        if is_directory:
            return False
        if not tracker.is_recording:
            tracker.note_read(path)
            return False
        self._contents.opening_to_read(event, path)
        return tracker.has_unwritten

    def _in_volume(self, path: str) -> str | None:
        for point, inside in self._views:
            if (rest := below(path, point)) is not None:
                return join(inside, rest)
        return None

    def _catch_up(self) -> None:
        self._answer_opens()
        self._changes.read()
        self._contents.read_writes()

    def _tick(self) -> None:
        self._catch_up()
        init = self._init
        runs = self._is_ending and init.alive() and not (init.is_traced() or init.is_exiting())
        if runs or (self._is_ending and self._contents.has_written):
            self.tracker.log("ran on")
            self._is_ending = False
        self.tracker.bound_memory()
        self.tracker.flush()
        self.tracker.busy()
        self._actors.forget()
        self._changes.forget()

    def _advance(self, seconds: float) -> None:
        deadline = Deadline(seconds)
        while self._work and deadline.left and not self._opens.waiting:
            if next(self._work[0], True):
                del self._work[0]

    def _mask(self) -> None:
        """A checkpoint and a restore see to that themselves, since CRIU must not find the mask."""
        inside = self._place.inside
        if inside and not self._is_masked and not self._init.is_traced() and self._place.home.exists():
            self._is_masked = True
            with self._place.as_root(), contextlib.suppress(OSError):
                masks.cover(self._init.pid, self._place.volume.shown_as(inside))

    def _is_alone(self) -> bool:
        """Whether no other container of this node has a mount of this file system."""
        if self.tracker.names.says_who:
            return True
        ours = {os.readlink(f"/proc/{pid}/ns/mnt") for pid in ("self", self._init.pid)}
        here = mounts.holding(self._place.root)
        on_disk = here.root / self._place.root.relative_to(here.point)
        for pid in process.all_pids():
            with contextlib.suppress(OSError):
                if (namespace := os.readlink(f"/proc/{pid}/ns/mnt")) in ours:
                    continue
                ours.add(namespace)
                table = mounts.table(pid)
                is_container = any(each.type == "overlay" and each.point.parts == ("/",) for each in table)
                same = (each.root for each in table if (each.type, each.source) == (here.type, here.source))
                if is_container and any(on_disk.is_relative_to(r) or r.is_relative_to(on_disk) for r in same):
                    return False
        return True

    def _accept(self, requests: socket.socket) -> None:
        client = requests.accept()[0]
        client.settimeout(5)
        try:
            request = json.loads(client.makefile("rb").readline())
        except (OSError, ValueError):
            client.close()
            return
        self._catch_up()
        if request["request"] == "prepare":
            self._work.append(self._replying(client, self._preparing()))
            return
        answer = self._answer(request)
        self.tracker.flush()
        self._reply(client, answer)

    def _preparing(self) -> Steps:
        self._changes.is_alone = self._is_alone()
        if self.tracker.record.is_open:
            self._place.probe()
        yield from self._checkpoints.preparing()
        self._mask()

    def _answer(self, request: dict[str, Any]) -> dict[str, object]:
        match request:
            case {"request": "risks"}:
                return {"risks": self._checkpoints.risks()}
            case {"request": "mark", "checkpoint": checkpoint, "ends": ends}:
                self._is_ending = False
                return {"own": self._checkpoints.mark(checkpoint, ends=ends)}
            case {"request": "committed", "checkpoint": checkpoint, "ends": ends}:
                self.tracker.log("committed", checkpoint)
                if ends:
                    self.tracker.log("ending")
                    self._is_ending, self._contents.has_written = True, False
                self._work.append(self._checkpoints.pruning(request["kept"], request["max_age"]))
        return {}

    def _replying(self, client: socket.socket, work: Iterator[None]) -> Steps:
        yield from work
        self._reply(client, {})

    def _reply(self, client: socket.socket, answer: dict[str, object]) -> None:
        is_recorded = bool(self.tracker.writer)
        state = {"init": self._init.pid, "is_recorded": is_recorded, "inside": self._place.inside}
        with client, contextlib.suppress(OSError):
            client.sendall(json.dumps(state | answer).encode() + b"\n")
