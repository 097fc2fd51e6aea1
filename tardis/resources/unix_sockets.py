"""Connections to Unix sockets outside the job, as to syslog or an engine. They come back closed."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from tardis.checkpoint.findings import Finding, Verdict
from tardis.node.record import Trigger
from tardis.resources.base import Resource
from tardis.resources.processes import descriptors, tree
from tardis.resources.situation import Saving
from tardis.runc import image_file
from tardis.runc.image_file import Message

# Fields of CRIU's fdinfo.proto and sk-unix.proto.
_UNIX_SOCKET, _INODE, _TYPE, _STATE, _FLAGS, _PEER, _SHUTDOWN = 16, 2, 3, 4, 6, 8, 12
_EXTERNAL, _DATAGRAM, _CLOSE, _BOTH_WAYS = 1, 2, 7, 3


class UnixSockets(Resource):
    def dump_options(self, saving: Saving) -> list[str]:
        """CRIU looks at these only for a socket whose other end it does not save."""
        held = {
            target[8:-1] for _, target in descriptors(tree(saving.running)) if target.startswith("socket:[")
        }
        return [f"external unix[{inode}]" for inode in held and held & _listed(saving.pid)]

    @contextlib.contextmanager
    def during_dump(self, saving: Saving) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self._holds_any(saving):
                from tardis.resources import unix_peers

                unix_peers.cut_those_out_of_sight(saving, stack)
            yield

    def explain(self, saving: Saving) -> Iterator[Finding]:
        if not self._holds_any(saving):
            return
        from tardis.resources import unix_peers

        # A checkpoint that ends the job closes these.
        only_on_stop = saving.trigger == Trigger.CHECK and not saving.record.options.checkpoint_interval
        verdict = Verdict.NOTE if only_on_stop else Verdict.REFUSED
        message = (
            "only a checkpoint that ends the job can close its connection to {}, "
            "which has not accepted it or is out of the node's reach"
        )
        for held, name in unix_peers.out_of_sight(saving):
            yield held.finding("unix_socket", verdict, message, "Have the job close it", name, may_pass=True)

    def edit_images(self, saving: Saving) -> None:
        if not self._holds_any(saving):
            return
        sockets = map(dict, image_file.open_files(saving.images, _UNIX_SOCKET))
        saved = {0, *(each[_INODE] for each in sockets if each[_FLAGS] != _EXTERNAL)}

        def change(socket: Message) -> Message | None:
            if (fields := dict(socket))[_FLAGS] == _EXTERNAL:
                return None
            if fields[_PEER] in saved:
                return socket
            ended = {_STATE: _CLOSE} if fields[_TYPE] == _DATAGRAM else {_SHUTDOWN: _BOTH_WAYS}
            return image_file.updated(socket, {_PEER: 0, **ended})

        image_file.edit_files(saving.images, _UNIX_SOCKET, change)

    def _holds_any(self, saving: Saving) -> bool:
        held = {str(each.socket) for each in saving.descriptors if each.socket}
        return bool(held and held & _listed(saving.pid))


def _listed(pid: int) -> set[str]:
    lines = Path(f"/proc/{pid}/net/unix").read_text(errors="replace").split("\n")[1:]
    return {words[6] for words in map(str.split, lines) if words[6:]}
