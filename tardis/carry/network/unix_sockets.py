"""Connections to Unix sockets outside the job, as to syslog or an engine. They come back reset."""

from __future__ import annotations

import contextlib
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tardis import files
from tardis.carry import blame, descriptor_images, details, edited_images
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import image_file
from tardis.criu.image_file import Message
from tardis.linux.survey import Survey
from tardis.node.record import Trigger
from tardis.records import stored

# Fields of CRIU's fdinfo.proto and sk-unix.proto.
_UNIX_SOCKET, _INODE, _TYPE, _STATE, _FLAGS, _PEER, _SHUTDOWN = 16, 2, 3, 4, 6, 8, 12
_ID, _NAME, _PERMISSIONS, _DIRECTORY, _DELETED = 1, 11, 13, 14, 15
_EXTERNAL, _DATAGRAM, _ESTABLISHED, _CLOSE, _BOTH_WAYS = 1, 2, 1, 7, 3
# And of sk-packet.proto.
_RECEIVER, _LENGTH = 1, 2
_DETAILS, _QUEUES, _MAGIC_SIZE = "unix-sockets", "sk-queues.img", 8
# The inodes of those that this process has shut down. A later try would take them for properly ended.
_shut_down: set[int] = set()


@stored("inodes")
class Cut(NamedTuple):
    """In the images these look like the streams whose peer has closed."""

    inodes: tuple[int, ...]


class UnixSockets(Check, Repair):
    def dump_options(self, saving: Saving) -> list[str]:
        """CRIU looks at these only for a socket whose other end it does not save."""
        return [f"external unix[{inode}]" for inode in saving.survey.unix_sockets]

    @contextlib.contextmanager
    def during_dump(self, saving: Saving) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if saving.survey.unix_sockets:
                from tardis.carry.network import unix_peers

                _shut_down.update(unix_peers.cut_those_out_of_sight(saving, stack))
                self._cut = _shut_down | unix_peers.with_an_error(saving)
            yield

    def explain(self, saving: Saving) -> Iterator[Finding]:
        if not saving.survey.unix_sockets:
            return
        from tardis.carry.network import unix_peers

        # A checkpoint that ends the job closes these.
        only_on_stop = saving.trigger == Trigger.CHECK and not saving.record.options.checkpoint_interval
        verdict = Verdict.NOTE if only_on_stop else Verdict.REFUSED
        message = (
            "only a checkpoint that ends the job can close its connection to {}, "
            "which has not accepted it or is out of the node's reach"
        )
        for held, name in unix_peers.out_of_sight(saving):
            remedy = "Have the job close it"
            yield blame.on_holder(held, "unix_socket", verdict, message, remedy, name, may_pass=True)

    def edit_images(self, saving: Saving) -> None:
        if not saving.survey.unix_sockets:
            return
        sockets = map(dict, image_file.open_files(saving.images, _UNIX_SOCKET))
        saved = {0, *(each[_INODE] for each in sockets if each[_FLAGS] != _EXTERNAL)}

        def change(socket: Message) -> Message | None:
            if (fields := dict(socket))[_FLAGS] == _EXTERNAL:
                return None
            if fields[_PEER] in saved:
                return socket
            self._cut.add(image_file.numbers(socket)[_INODE])
            ended = {_STATE: _CLOSE} if fields[_TYPE] == _DATAGRAM else {_SHUTDOWN: _BOTH_WAYS}
            return image_file.updated(socket, {_PEER: 0, **ended})

        image_file.edit_files(saving.images, _UNIX_SOCKET, change)
        details.write(saving.images, _DETAILS, Cut(tuple(sorted(self._cut))))

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        with edited_images.parsing():
            self._disconnect(restoring)
        yield

    def _disconnect(self, restoring: Restoring) -> None:
        """Only a socket that is restored unconnected can be given a peer that resets it."""
        # A checkpoint without the list has no way to tell. An error is then safe, and an end of file is not.
        listed = details.read(restoring.images, _DETAILS, Cut)
        known = listed and set(listed.inodes)
        ids = {
            each[_ID]
            for each in map(image_file.numbers, image_file.open_files(restoring.images, _UNIX_SOCKET))
            if each[_TYPE] != _DATAGRAM and each[_STATE] == _ESTABLISHED and not each[_PEER]
            if known is None or each[_INODE] in known
        }
        self._unread: dict[int, list[bytes]] = {}
        if ids:
            unnamed = dict.fromkeys((_SHUTDOWN, _PERMISSIONS, _DIRECTORY, _DELETED))
            changes: dict[int, int | bytes | None] = {_STATE: _CLOSE, _NAME: b"", **unnamed}
            edited = edited_images.directory(restoring)
            image_file.update_files(edited, _UNIX_SOCKET, _ID, ids, changes)
            self._unread = _take_packets(edited / _QUEUES, ids)

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        for id, holder, number in descriptor_images.holders(restoring.images, survey.pids, self._unread):
            from tardis.carry.network import live_sockets, resets

            with live_sockets.copy(holder, number) as theirs:
                resets.reset_unix(theirs, holder, self._unread[id])


def _take_packets(path: Path, ids: set[int]) -> dict[int, list[bytes]]:
    """Remove what waits to be read from these sockets. In this image the data follows each entry."""
    taken: dict[int, list[bytes]] = {id: [] for id in ids}
    if not path.exists():
        return taken
    raw, end = path.read_bytes(), _MAGIC_SIZE
    kept = [raw[:end]]
    while (start := end) < len(raw):
        data = start + 4 + struct.unpack_from("=I", raw, start)[0]
        entry = image_file.numbers(image_file.decode(raw[start + 4 : data]))
        end = data + entry[_LENGTH]
        if entry[_RECEIVER] in ids:
            taken[entry[_RECEIVER]].append(raw[data:end])
        else:
            kept.append(raw[start:end])
    files.write_atomic(path, b"".join(kept), durable=False)
    return taken
