"""Delivering in CRIU's images what one end of a connection has yet to send to the other."""

import struct

import pytest

from tardis.carry.network import tcp_streams
from tardis.criu import image_file

SENT, ESTABLISHED, FINISHING = b"0123456789", 1, 4


def image(path, *entries, more=b""):
    encoded = map(image_file.encode, entries)
    path.write_bytes(bytes(8) + b"".join(struct.pack("=I", len(each)) + each for each in encoded) + more)


def pair(images, first, received, acknowledged, state=ESTABLISHED):
    """Socket 1 has written SENT, from the sequence number `first` on. Socket 2 has read none of it."""

    def end(inode, state):
        fields = {1: inode, 2: inode, 5: 6, 6: state, 7: inode, 8: 3 - inode, 11: 127, 12: 127}
        return [(4, image_file.encode(list(fields.items())))]

    image(images / "files.img", end(1, state), end(2, ESTABLISHED))
    last = (first + len(SENT) + (state == FINISHING)) % 2**32
    outgoing, unread = SENT[acknowledged:], SENT[:received]
    image(images / "tcp-stream-1.img", [(1, 0), (2, 7), (3, len(outgoing)), (4, last)], more=outgoing)
    fields = [(1, received), (2, (first + received) % 2**32), (3, 0), (4, 7)]
    image(images / "tcp-stream-2.img", fields, more=unread)
    [found] = tcp_streams.pairs(images)
    return found


@pytest.mark.parametrize("state", [ESTABLISHED, FINISHING])
@pytest.mark.parametrize("first", [100, 2**32 - 5, 2**32 - 10])
@pytest.mark.parametrize(("received", "acknowledged"), [(0, 0), (6, 2), (6, 6), (10, 3)])
def test_each_byte_arrives_once(tmp_path, first, received, acknowledged, state):
    found = pair(tmp_path, first, received, acknowledged, state)
    assert not (found.is_torn or found.is_settled)
    (edited := tmp_path / "edited").mkdir()
    found.settle(edited)
    raw = (edited / "tcp-stream-2.img").read_bytes()
    assert raw[12 + struct.unpack_from("=I", raw, 8)[0] :] == SENT
    assert [each.inode for each in found.finished] == [1] * (state == FINISHING)


def test_bytes_that_neither_end_has_are_noticed(tmp_path):
    assert pair(tmp_path, 2**32 - 5, received=2, acknowledged=6).is_torn
