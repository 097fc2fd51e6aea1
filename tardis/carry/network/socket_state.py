"""What CRIU drops of a socket that it does restore: options, multicast groups and unread datagrams."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

from tardis import log
from tardis.carry import blame, descriptor_images, details
from tardis.carry.base import Check
from tardis.carry.network.connected import OnceConnected
from tardis.carry.network.socket_extras import Extras, Placed, PlacedSockets, Saved
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import image_file
from tardis.linux.survey import Survey

_DETAILS = "sockets"
# Fields of CRIU's fdinfo.proto, and of both kinds of socket in it.
_INET_SOCKET, _UNIX_SOCKET, _ID, _INODE = 4, 16, 1, 2
# Of all datagrams together, in base64. The rest are lost, as when a queue overflows.
_MAX_DATAGRAMS = 32 << 20


class SocketState(Check, OnceConnected[PlacedSockets]):
    waiting, kind = "tardis-sockets", PlacedSockets

    def inspect(self, saving: Saving) -> Iterator[Finding]:
        if not (held := saving.survey.sockets):
            return
        import socket

        from tardis.carry.network import datagrams, live_sockets

        for inode, theirs in live_sockets.of(saving.survey):
            is_unix_datagram = (theirs.family, theirs.type) == (socket.AF_UNIX, socket.SOCK_DGRAM)
            if is_unix_datagram and (sender := datagrams.named_sender(theirs)):
                message = "the job has yet to read a Unix datagram from {}, and CRIU cannot save who sent it"
                remedy = "Have the job read it, or use a connected socket"
                yield blame.on_holder(
                    held[inode], "unix_socket", Verdict.REFUSED, message, remedy, sender, may_pass=True
                )

    @contextlib.contextmanager
    def during_dump(self, saving: Saving) -> Iterator[None]:
        """Before CRIU looks, since it changes some of these while it does."""
        self._saved = tuple(_read(saving)) if saving.survey.sockets else ()
        yield

    def edit_images(self, saving: Saving) -> None:
        if self._saved:
            details.write(saving.images, _DETAILS, Saved(self._saved))

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        work = None
        if saved := details.read(restoring.images, _DETAILS, Saved):
            by_inode = {each.inode: each for each in saved.sockets}
            entries = (
                image_file.numbers(each)
                for kind in (_INET_SOCKET, _UNIX_SOCKET)
                for each in image_file.open_files(restoring.images, kind)
            )
            by_id = {each[_ID]: by_inode[each[_INODE]] for each in entries if each[_INODE] in by_inode}
            holders = descriptor_images.holders(restoring.images, survey.pids, by_id)
            work = PlacedSockets(tuple(Placed(holder, number, by_id[id]) for id, holder, number in holders))
        self.once_connected(restoring, work, survey.init)

    def connected(self, work: PlacedSockets, pid: int) -> None:
        from tardis.carry.network import datagrams, live_sockets, multicast, socket_options

        failures: dict[str, Exception] = {}

        @contextlib.contextmanager
        def giving(what: str) -> Iterator[None]:
            try:
                yield
            except (OSError, ValueError) as error:
                failures.setdefault(what, error)

        for holder, number, extras in work.sockets:
            with giving("its options"), live_sockets.copy(holder, number) as theirs:
                for name, value in extras.options.items():
                    with giving(f"the option {name}"):
                        socket_options.set_option(theirs, name, value)
                for membership in extras.groups:
                    with giving(f"its membership of {membership.group}"):
                        multicast.join(theirs, membership)
                for version, interface in extras.sends_on.items():
                    with giving(f"its choice of {interface} for multicast"):
                        multicast.send_on(theirs, version, interface)
                for datagram in extras.datagrams:
                    with giving("an unread datagram"):
                        datagrams.deliver(theirs, datagram, holder)
        for what, error in failures.items():
            log.warning("restore.socket_changed", f"a socket did not get {what} back: {error}")


def _read(saving: Saving) -> Iterator[Extras]:
    import socket

    from tardis.carry.network import datagrams, interfaces, live_sockets, multicast, socket_options

    options, groups = socket_options.OptionReader(saving.pid), multicast.GroupReader(saving.pid)
    room = _MAX_DATAGRAMS
    own = functools.cache(lambda: interfaces.own_addresses(saving.pid))
    for inode, theirs in live_sockets.of(saving.survey):
        if not (live_sockets.is_ip(theirs) or theirs.family == socket.AF_UNIX):
            continue
        extras = Extras(inode, options.changed(theirs), (), {}, ())
        if live_sockets.is_ip(theirs) and theirs.type != socket.SOCK_STREAM:
            memberships = tuple(groups.memberships(theirs))
            extras = extras._replace(groups=memberships, sends_on=groups.senders(theirs))
            if (theirs.type, theirs.proto) == (socket.SOCK_DGRAM, socket.IPPROTO_UDP):
                unread = datagrams.from_within(theirs, own())
                kept = [each for each in unread if (room := room - len(each.data) - 100) > 0]
                extras = extras._replace(datagrams=tuple(kept))
        if any(extras[1:]):
            yield extras
