"""The socket options that CRIU does not save."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Iterator

from tardis.linux import netlink

# For each level, the options' numbers in the kernel's headers. Each can be set to what reading it gave.
_OF_SOCKETS = {
    "SO_TIMESTAMP": 29, "SO_TIMESTAMPNS": 35, "SO_TIMESTAMPING": 37, "SO_RXQ_OVFL": 40, "SO_PEEK_OFF": 42,
    "SO_LOCK_FILTER": 44, "SO_SELECT_ERR_QUEUE": 45, "SO_BUSY_POLL": 46, "SO_MAX_PACING_RATE": 47,
    "SO_ZEROCOPY": 60, "SO_RCVMARK": 75, "SO_PASSPIDFD": 76,
}  # fmt: skip
_OF_IP = {
    "IP_TOS": 1, "IP_TTL": 2, "IP_RECVOPTS": 6, "IP_RETOPTS": 7, "IP_PKTINFO": 8, "IP_MTU_DISCOVER": 10,
    "IP_RECVERR": 11, "IP_RECVTTL": 12, "IP_RECVTOS": 13, "IP_TRANSPARENT": 19, "IP_RECVORIGDSTADDR": 20,
    "IP_MINTTL": 21, "IP_BIND_ADDRESS_NO_PORT": 24, "IP_MULTICAST_TTL": 33, "IP_MULTICAST_LOOP": 34,
    "IP_MULTICAST_ALL": 49, "IP_LOCAL_PORT_RANGE": 51,
}  # fmt: skip
_OF_IPV6 = {
    "IPV6_UNICAST_HOPS": 16, "IPV6_MULTICAST_HOPS": 18, "IPV6_MULTICAST_LOOP": 19, "IPV6_MTU_DISCOVER": 23,
    "IPV6_RECVERR": 25, "IPV6_MULTICAST_ALL": 29, "IPV6_RECVHOPLIMIT": 51, "IPV6_RECVPATHMTU": 60,
    "IPV6_DONTFRAG": 62, "IPV6_RECVTCLASS": 66, "IPV6_TCLASS": 67, "IPV6_MINHOPCOUNT": 73,
    "IPV6_RECVORIGDSTADDR": 74,
}  # fmt: skip
_OF_TCP = {
    "TCP_SYNCNT": 7, "TCP_LINGER2": 8, "TCP_DEFER_ACCEPT": 9, "TCP_CONGESTION": 13,
    "TCP_THIN_LINEAR_TIMEOUTS": 16, "TCP_USER_TIMEOUT": 18, "TCP_FASTOPEN": 23, "TCP_NOTSENT_LOWAT": 25,
    "TCP_INQ": 36,
}  # fmt: skip
_OF_UDP = {"UDP_SEGMENT": 103, "UDP_GRO": 104}
_LEVELS = {
    socket.SOL_SOCKET: _OF_SOCKETS,
    socket.IPPROTO_IP: _OF_IP,
    socket.IPPROTO_IPV6: _OF_IPV6,
    socket.IPPROTO_TCP: _OF_TCP,
    socket.IPPROTO_UDP: _OF_UDP,
}
_OPTIONS = {name: (level, number) for level, names in _LEVELS.items() for name, number in names.items()}
_MAX_SIZE = 16


class OptionReader:
    """Finds the options in which a socket differs from a new one of its kind, in a container's network."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        self._defaults: dict[tuple[int, int, int], dict[str, bytes]] = {}

    def changed(self, it: socket.socket) -> dict[str, str]:
        """The values are in hexadecimal."""
        if (kind := (it.family, it.type, it.proto)) not in self._defaults:
            self._defaults[kind] = {}
            with contextlib.suppress(OSError), netlink.socket_in(self._pid, *kind) as new:
                self._defaults[kind] = dict(_all(new))
        found = {}
        for name, default in self._defaults[kind].items():
            try:
                if (value := it.getsockopt(*_OPTIONS[name], _MAX_SIZE)) != default:
                    found[name] = value.hex()
            except OSError:
                continue  # Some protocols have an option only in some states.
        return found


def set_option(it: socket.socket, name: str, value: str) -> None:
    if name not in _OPTIONS:
        raise ValueError("this version of Tardis does not know it")
    if it.getsockopt(*_OPTIONS[name], _MAX_SIZE).hex() != value:
        it.setsockopt(*_OPTIONS[name], bytes.fromhex(value))


def _all(it: socket.socket) -> Iterator[tuple[str, bytes]]:
    is_ip = it.family in (socket.AF_INET, socket.AF_INET6)
    for name, (level, number) in _OPTIONS.items():
        # On a connection the kernel uses these for notes of its own.
        if (is_ip or level == socket.SOL_SOCKET) and not (
            "MULTICAST" in name and it.type == socket.SOCK_STREAM
        ):
            with contextlib.suppress(OSError):
                yield name, it.getsockopt(level, number, _MAX_SIZE)
