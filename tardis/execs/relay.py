"""Copying between the streams that an `exec` was given and those that its command's keeper holds."""

from __future__ import annotations

import contextlib
import os
import select
import termios
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tardis.execs import locks, program
from tardis.execs.keeper import Keeper
from tardis.linux.descriptors import owned, slave_of

_CHUNK = 1 << 16
# No pipe or terminal holds more. Anything beyond it was written by what the command has left running.
_MOST_HELD = 2 << 20


class Copier:
    """One thread for each stream, since any of the caller's may block. A thread owns its descriptors."""

    def __init__(self, keeper: Keeper, directory: Path, is_saved: Callable[[], bool]) -> None:
        """`is_saved` says whether a checkpoint has ended the container, and so has the unread output."""
        self._keeper, self._directory, self._is_saved = keeper, directory, is_saved
        self._hung_up = os.eventfd(0)
        self._outputs: list[tuple[threading.Thread, threading.Event]] = []
        self._starts: list[Callable[[], None]] = []

    def add_pipes(self) -> None:
        self._add_input(0, program.INPUT, partial(self._keeper.close, program.INPUT))
        for fd, number in (1, program.OUTPUT), (2, program.ERRORS):
            self._add_output([number], fd, partial(self._keeper.close, number))

    def add_terminal(self, source: int, sink: int) -> None:
        if (master := self._keeper.stream(program.TERMINAL)) is not None:
            # A master ends when its last slave is closed, and a restored one may never have had any.
            with owned(master), slave_of(master):
                pass
        self._add_input(source, program.TERMINAL, self._hang_up)
        # Our copy of this end keeps the pipe from ending before the terminal.
        self._keeper.stream(program.TO_OUTPUT)
        self._add_output([program.OUTPUT, program.TERMINAL], sink, self._hang_up)

    def copy_size(self, terminal: int) -> None:
        if (master := self._keeper.stream(program.TERMINAL)) is not None:
            with owned(master), contextlib.suppress(termios.error):
                termios.tcsetwinsize(master, termios.tcgetwinsize(terminal))

    def start(self) -> None:
        for start in self._starts:
            start()

    def await_commands_output(self) -> None:
        """Once the command has ended: until the caller has all that it wrote."""
        for _, caught_up in self._outputs:
            caught_up.wait()

    def await_end(self) -> None:
        for thread, _ in self._outputs:
            thread.join()

    def _hang_up(self) -> None:
        """The command gets SIGHUP once every copy of its terminal's master is closed."""
        self._keeper.close(program.TERMINAL, program.OUTPUT)
        os.eventfd_write(self._hung_up, 1)

    def _add_input(self, source: int, number: int, at_end: Callable[[], None]) -> None:
        if (sink := self._keeper.stream(number)) is not None:
            os.set_blocking(sink, False)
            arguments = os.dup(source), sink, at_end
            self._starts.append(threading.Thread(target=self._feed, args=arguments, daemon=True).start)

    def _add_output(self, numbers: list[int], sink: int, if_refused: Callable[[], None]) -> None:
        if sources := [fd for number in numbers if (fd := self._keeper.stream(number)) is not None]:
            for fd in sources:
                os.set_blocking(fd, False)
            arguments = sources, os.dup(sink), locks.Turn(self._directory), if_refused, threading.Event()
            self._outputs.append((threading.Thread(target=self._drain, args=arguments), arguments[-1]))
            self._starts.append(self._outputs[-1][0].start)

    def _feed(self, source: int, sink: int, at_end: Callable[[], None]) -> None:
        stops = self._hung_up, self._keeper.ended
        with owned(source), owned(sink), contextlib.suppress(OSError):
            while _wait(source, select.POLLIN, *stops) == {source}:
                if (data := _read(source)) == b"":
                    at_end()
                    return
                _write(sink, data or b"", *stops)

    def _drain(
        self,
        sources: list[int],
        sink: int,
        turn: locks.Turn,
        if_refused: Callable[[], None],
        caught_up: threading.Event,
    ) -> None:
        """The first source that has anything is read."""
        ended, since_end = [self._keeper.ended], 0
        try:
            while self._hung_up not in (ready := _wait(self._hung_up, select.POLLIN, *sources, *ended)):
                with turn:
                    reads = [b""] if self._is_saved() else map(_read, sources)
                    data = next((each for each in reads if each is not None), None)
                if data == b"":
                    break
                _write(sink, data or b"", self._hung_up)
                if self._keeper.ended in ready and (
                    not data or (since_end := since_end + len(data)) > _MOST_HELD
                ):
                    ended = []
                    caught_up.set()
        except OSError:
            if_refused()
        finally:
            for fd in *sources, sink:
                os.close(fd)
            caught_up.set()


def _wait(fd: int, event: int, *others: int) -> set[int]:
    poller = select.poll()
    poller.register(fd, event)
    for each in others:
        poller.register(each, select.POLLIN)
    return {each for each, _ in poller.poll()}


def _read(fd: int) -> bytes | None:
    """None if there is nothing just now. A terminal ends with an error."""
    try:
        return os.read(fd, _CHUNK)
    except BlockingIOError:
        return None
    except OSError:
        return b""


def _write(fd: int, data: bytes, *stops: int) -> None:
    while data:
        try:
            data = data[os.write(fd, data) :]
        except BlockingIOError:
            if _wait(fd, select.POLLOUT, *stops) != {fd}:
                return
