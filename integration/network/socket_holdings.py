"""Kinds of socket state. The standard job runs this after holdings.py, and has its names.

Each check holds after a move. Those that use something up make it again, so that it meets the next move too.
"""

# ruff: noqa: F821
import errno
import os
import select
import socket
import struct
import time
from pathlib import Path

GROUP, GROUP_6 = "239.7.7.7", "ff15::7"


def gateway():
    return f"{address().rpartition('.')[0]}.1"


def _each_move(make):
    """`make` returns a check."""

    def again():
        nonlocal check
        result, check = check(), make()
        return result

    check = make()
    yield again


def _pair(host="127.0.0.1"):
    with socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as server:
        ends = socket.create_connection(server.getsockname()[:2], 20), server.accept()[0]
    ends[1].settimeout(20)
    return ends


def _fill(sender):
    sent = bytearray()
    while select.select([], [sender], [], 0.1)[1]:
        sent += (chunk := os.urandom(1 << 16))[: sender.send(chunk)]
    return sent


def _take(receiver, size):
    taken = bytearray()
    while len(taken) < size and (chunk := receiver.recv(size - len(taken))):
        taken += chunk
    return taken


def _never_ends(stream):
    """However the job waits and however often it reads, it finds no end of file."""
    if not (select.select([stream], [], [], 0)[0] and is_reset(stream)):
        return False
    try:
        stream.recv(1)
    except OSError as error:
        return error.errno == errno.ENOTCONN
    return False


def stream_from_outside():
    def make():
        stream = socket.create_connection((gateway(), 7100), 20)
        return lambda: _never_ends(stream)

    return _each_move(make)


def unix_stream_with_unread_data():
    def make():
        (stream := socket.socket(socket.AF_UNIX)).connect("/control/greeter")
        stream.settimeout(20)
        stream.recv(1, socket.MSG_PEEK)
        return lambda: stream.recv(99) == b"hello" and is_reset(stream)

    return _each_move(make)


def unix_stream_that_has_ended():
    ours, theirs = socket.socketpair()
    theirs.close()
    yield lambda: ours.recv(1) == b""


def resets_not_yet_heard_of():
    def make():
        pairs = _pair(), socket.socketpair()
        for ours, theirs in pairs:
            ours.send(b"never read")
            theirs.recv(1, socket.MSG_PEEK)
            theirs.close()
        return lambda: all(is_reset(ours) for ours, _ in pairs)

    return _each_move(make)


def backed_up_both_ways():
    def make():
        one, other = _pair()
        there, back = _fill(one), _fill(other)
        return lambda: (
            (_take(other, len(there)), _take(one, len(back))) == (there, back)
            and all(_take(to, len(sent := _fill(by))) == sent for by, to in ((one, other), (other, one)))
        )

    return _each_move(make)


def finished_sending(sender_is=0, host="127.0.0.1", fill=_fill):
    def make():
        sender, receiver = _pair(host)[:: -1 if sender_is else 1]
        sent = fill(sender)
        sender.shutdown(socket.SHUT_WR)
        return lambda: (
            _take(receiver, len(sent) + 1) == sent and receiver.send(b"!") and sender.recv(1) == b"!"
        )

    return _each_move(make)


def server_finished_sending():
    return finished_sending(1, "::1")


def server_finished_and_delivered():
    return finished_sending(1, fill=lambda sender: b"x" * sender.send(b"x"))


def binds_later():
    remembered = address()

    def works():
        with socket.create_server((remembered, 0)) as server:
            return _answers(server, server.getsockname())

    yield works


def multicast_member():
    member, deaf, sender = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(3))
    here, group = socket.inet_aton(address()), socket.inet_aton(GROUP)
    for each in member, deaf:
        each.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        each.bind(("", 7003))
    member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + here)
    deaf.setsockopt(socket.IPPROTO_IP, 39, group + here + socket.inet_aton("127.9.9.9"))  # One source only.
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, here)
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
    member.settimeout(10)
    yield (
        lambda: (
            sender.getsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL) == 0
            and sender.getsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, 4) == socket.inet_aton(address())
            and sender.sendto(b"x", (GROUP, 7003))
            and member.recv(1) == b"x"
            and not select.select([deaf], [], [], 0)[0]
        )
    )


def multicast_member_6():
    member = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    group = socket.inet_pton(socket.AF_INET6, GROUP_6)
    member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group + struct.pack("I", 1))
    yield lambda: member.fileno() and group.hex() in Path("/proc/net/igmp6").read_text()


def unread_datagrams():
    def make():
        receiver = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        receiver.bind(("::", 0))
        receiver.settimeout(10)
        sent = []
        for family, host, size in (socket.AF_INET, "127.0.0.1", 9), (socket.AF_INET6, "::1", 30_000):
            with socket.socket(family, socket.SOCK_DGRAM) as sender:
                for data in os.urandom(size), b"", b"last":
                    sender.sendto(data, (host, receiver.getsockname()[1]))
                    sent.append((data, sender.getsockname()[1]))
        time.sleep(0.01)
        return lambda: [(data, by[1]) for data, by in (receiver.recvfrom(1 << 16) for _ in sent)] == sent

    return _each_move(make)


def options():
    (client, _served), udp = _pair(), socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    chosen = [
        (client, socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 77_000),
        (client, socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 4096),
        (udp, socket.SOL_SOCKET, 29, 1),
        (udp, socket.IPPROTO_IP, socket.IP_RECVTOS, 1),
        (udp, socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS, 7),
        (udp, socket.IPPROTO_UDP, 103, 1200),
    ]
    for it, *option in chosen:
        it.setsockopt(*option)
    yield lambda: all(it.getsockopt(level, name) == value for it, level, name, value in chosen)


def named_unix_datagram():
    with (
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as server,
        socket.socket(socket.AF_UNIX, 2) as client,
    ):
        server.bind("\0server"), client.bind("\0client"), client.sendto(b"?", "\0server")
        yield lambda: server.recvfrom(1, socket.MSG_PEEK) == (b"?", b"\0client")


def message_not_accepted_yet():
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()) as client:
            client.send(b"result")
        yield lambda: server.accept()[0].recv(9) == b"result"
