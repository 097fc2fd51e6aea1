"""The queues of the TCP connections that have both ends in CRIU's images.

CRIU restores one end after the other, and nothing holds packets back meanwhile. An end that has data or an
end of file to deliver would send it to a peer that is not there yet, and be reset. So the data is delivered
in the images, and the end of file once both ends exist.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from pathlib import Path

from tardis import files
from tardis.carry.network import socket_images
from tardis.carry.network.socket_images import Socket
from tardis.criu import image_file
from tardis.group.links import End

# Fields of CRIU's tcp-stream.proto. Each sequence number is that of the byte after its queue.
_UNREAD, _UNREAD_END, _OUTGOING, _OUTGOING_END, _UNSENT = 1, 2, 3, 4, 12
_LAST_UPDATE, _SEND_WINDOW, _LARGEST_WINDOW, _WINDOW, _WINDOW_START = 13, 14, 15, 16, 17
_ESTABLISHED, _FIN_WAIT_1, _FIN_WAIT_2, _CLOSE_WAIT, _LAST_ACK, _CLOSING = 1, 4, 5, 8, 9, 11
_HAS_SENT_END = _FIN_WAIT_1, _FIN_WAIT_2, _LAST_ACK, _CLOSING
HAS_RECEIVED_END = _CLOSE_WAIT, _LAST_ACK, _CLOSING
_MAGIC_SIZE, _WRAP = 8, 1 << 32


class _End:
    def __init__(self, images: Path, socket: Socket) -> None:
        self.socket, self._name = socket, socket.stream
        with (images / self._name).open("rb") as file:
            self._magic = file.read(_MAGIC_SIZE)
            entry = file.read(struct.unpack("=I", file.read(4))[0])
            self._images, self._queues_at = images, file.tell()
        self.fields = image_file.numbers(image_file.decode(entry))
        # An end of file takes up a sequence number.
        self.has_finished = socket.state in _HAS_SENT_END
        self.written_to = (self.fields[_OUTGOING_END] - self.has_finished) % _WRAP
        self.received_to = (self.fields[_UNREAD_END] - (socket.state in HAS_RECEIVED_END)) % _WRAP

    def lacks(self, peer: _End) -> int:
        return (peer.written_to - self.received_to) % _WRAP

    def room_after(self, peer: _End) -> int:
        edge = self.fields.get(_WINDOW_START, 0) + self.fields.get(_WINDOW, 0)
        return room if (room := (edge - peer.written_to) % _WRAP) < _WRAP // 2 else 0

    def queues(self) -> tuple[bytes, bytes]:
        with (self._images / self._name).open("rb") as file:
            file.seek(self._queues_at)
            return file.read(self.fields[_UNREAD]), file.read(self.fields[_OUTGOING])

    def write_settled(self, peer: _End, edited: Path) -> None:
        outgoing = peer.queues()[1]
        unread = self.queues()[0] + outgoing[len(outgoing) - self.lacks(peer) :]
        fields = self.fields | {_UNREAD: len(unread), _UNREAD_END: peer.written_to}
        fields |= {_OUTGOING: 0, _UNSENT: 0, _OUTGOING_END: self.written_to}
        if _WINDOW in fields:
            fields |= {_WINDOW: self.room_after(peer), _WINDOW_START: peer.written_to}
            fields[_SEND_WINDOW] = min(peer.room_after(self), fields[_LARGEST_WINDOW])
            fields[_LAST_UPDATE] = (peer.written_to - 1) % _WRAP
        entry = image_file.sized(image_file.encode(sorted(fields.items())))
        files.write_atomic(edited / self._name, self._magic + entry + unread, durable=False)


class Pair:
    def __init__(self, one: _End, other: _End) -> None:
        self._ways = (one, other), (other, one)
        self.sockets = one.socket, other.socket
        self.finished = [each.socket for each in (one, other) if each.has_finished]

    @property
    def is_torn(self) -> bool:
        """Data moved between CRIU's look at one end and at the other, so that neither has it."""
        return any(end.lacks(peer) > peer.fields[_OUTGOING] for end, peer in self._ways)

    @property
    def is_settled(self) -> bool:
        return all(end.socket.state == _ESTABLISHED and not end.fields[_OUTGOING] for end, _ in self._ways)

    def settle(self, edited: Path) -> None:
        """`edited` gets new images of both queues. The ends' states are for the caller to change."""
        for end, peer in self._ways:
            end.write_settled(peer, edited)


def pairs(images: Path) -> Iterator[Pair]:
    for one, other in _open_ends(images):
        if other and one.inode < other.inode:
            yield Pair(_End(images, one), _End(images, other))


def single_ends(images: Path) -> Iterator[End]:
    """The open connections whose other end is not in the images."""
    for one in (one for one, other in _open_ends(images) if not other):
        end, ports = _End(images, one), (one.local[1], one.remote[1])
        sent = (end.written_to - end.fields.get(_UNSENT, 0)) % _WRAP
        yield End(one.inode, *ports, sent, end.received_to, one.local[0].version == 4)


def _open_ends(images: Path) -> list[tuple[Socket, Socket | None]]:
    found = {
        (each.local, each.remote): each
        for each in (socket_images.sockets(images) if any(images.glob("tcp-stream-*.img")) else ())
        if each.is_connection and each.state in (_ESTABLISHED, *_HAS_SENT_END, *HAS_RECEIVED_END)
    }
    return [(each, found.get((each.remote, each.local))) for each in found.values()]
