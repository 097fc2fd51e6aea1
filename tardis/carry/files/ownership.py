"""Which files of a saved volume a restore leaves alone: the unchanged ones, and a running sidecar's.

A checkpoint has a file of stamps for each volume. A stamp is a hash of a name and of one fact about it.
"""

from __future__ import annotations

import contextlib
import functools
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import xxhash

from tardis import files
from tardis.carry.files import writers
from tardis.carry.files.peers import Peers
from tardis.carry.files.plan import Plan
from tardis.layer import stamps, views
from tardis.layer.failure import explained, writing_to
from tardis.layer.listing import ROOT, Changes, Listing, ancestors, parent
from tardis.layer.tree import GONE, Tree
from tardis.linux import process, worker

if TYPE_CHECKING:
    from tardis.carry.situation import Saving

_SIZE = 16
# The job has written to it; has it open only to read; has done neither. With none of these, nobody knows.
_WRITTEN, _READ, _UNTOUCHED = "written", "read", "untouched"


def save(saving: Saving, point: str, source: Path, name: str, is_shared: bool) -> None:
    """Archive a volume, and write its stamps."""
    listing = saving.archive(source, name)
    with (
        explained(f"cannot save the files in {source}"),
        views.merged(source) as tree,
        stamps.of(source, tree) as stamped,
    ):
        found = [_stamp(ROOT, _home(source))]
        for path in listing.files if stamped.are_possible else ():
            if (stamp := stamped.take(path)[0]) and stamped.will_hold(path):
                found.append(_stamp(path, f"same {stamp}"))
        if is_shared and listing.files:
            found += _authorship(saving, point, source, tree, listing)
    with writing_to(saving.images):
        (saving.images / f"{name}.stamps").write_bytes(b"".join(found))


def put_in(
    plan: Plan, source: Path, name: str, undo_dir: Path, is_shared: bool, confirm: Callable[[], object]
) -> None:
    from tardis.layer.apply import apply

    # Without a claim the hook works alone, and no wrapper will tidy up after it.
    log = writers.log_path(plan.claim.job, source) if plan.claim and is_shared else None
    keeper, settles = _Keeper(plan.checkpoint, name, source, is_shared=is_shared, log=log), bool(plan.claim)
    apply(
        source, plan.checkpoint, name, undo_dir, exact=True, keep=keeper, confirm=confirm, will_settle=settles
    )
    keeper.adopt()


def _authorship(saving: Saving, point: str, source: Path, tree: Tree, listing: Listing) -> Iterator[bytes]:
    held, written = _in_use(point, saving), writers.read(writers.log_path(saving.record.job, source))
    for path in listing.files:
        if found := tree.lstat(path):
            if handle := writers.handle(*tree.at(path)):
                yield _stamp(handle, str(found.st_mtime_ns))
            if held.get(path) or handle in written.handles:
                yield _stamp(path, _WRITTEN)
            elif (handle and written.is_complete) or found.st_ctime < saving.record.created:
                yield _stamp(path, _READ if path in held else _UNTOUCHED)


def _in_use(point: str, saving: Saving) -> dict[bytes, bool]:
    """The volume's files that the job has open or mapped, and whether it can write to each."""
    uses = [(os.fsencode(each.target), each.writes) for each in saving.survey.descriptors]
    for pid in saving.survey.pids:
        with contextlib.suppress(OSError):
            rows = (line.split(None, 5) for line in Path(f"/proc/{pid}/maps").read_bytes().split(b"\n"))
            uses += [(row[5], row[1][1::2] == b"ws") for row in rows if row[5:]]
    prefix = os.fsencode(point)
    return {
        b"." + path[len(prefix) :]: writes for path, writes in sorted(uses) if path.startswith(prefix + b"/")
    }


class _Keeper:
    """A `keep` for `apply`. `log` is where `writers` has the job's files, if the volume is shared."""

    def __init__(
        self, checkpoint: Path, name: str, source: Path, *, is_shared: bool, log: Path | None
    ) -> None:
        self._source, self._is_shared, self._log = source, is_shared, log
        with files.open_regular(checkpoint / f"{name}.stamps") as file:
            self._stamps = set(iter(lambda: file.read(_SIZE), b""))
        # The pod's init containers have run again, and its sidecars have started again.
        self._is_new = not self._has(ROOT, _home(source))

    def __call__(self, tree: Tree, present: Changes, incoming: Listing) -> set[bytes]:
        kept, coming = set(), set(incoming.files)
        self._coming = coming
        with stamps.of(self._source, tree) as stamped:
            for path in coming.intersection(present.files) if stamped.are_possible else ():
                worker.pulse()
                if self._has(path, f"same {stamped.take(path)[0]}"):
                    kept.add(path)
        if self._is_shared:
            # A sidecar that has yet to start could not bind to these. CRIU binds the job's own anew.
            kept |= set(incoming.sockets).difference(present.files)
        if not (self._is_shared and present.entries > 1 and self._peers):
            return kept
        theirs, links = set(), {}
        for path in (each for each in present.files if each not in kept):
            with contextlib.suppress(*GONE):
                directory, name = tree.at(path)
                if stat.S_ISLNK((found := os.lstat(name, dir_fd=directory)).st_mode) and not self._is_new:
                    links[path] = os.path.join(parent(path), os.readlink(name, dir_fd=directory))
                elif self._is_theirs(tree, path, found, path in coming):
                    theirs.add(path)
        # Nothing tells who made a symbolic link. It stays if it leads to what is new and a sidecar's.
        fresh = {*theirs, *ancestors(theirs)}.difference(coming, incoming.directories)
        kept |= {path for path, target in links.items() if b"./" + os.path.normpath(target) in fresh}
        return kept | theirs | self._their_directories(tree, {*present.directories} - {*incoming.directories})

    def _is_theirs(self, tree: Tree, path: bytes, found: os.stat_result, is_coming: bool) -> bool:
        if stat.S_ISSOCK(found.st_mode):
            return self._peers.listen_at(os.path.basename(path))
        if stat.S_ISFIFO(found.st_mode):
            return is_coming or self._peers.have_open(found) or self._is_theirs_by_time(found)
        handle = writers.handle(*tree.at(path))
        if self._has(path, _WRITTEN) or handle in self._written.handles:
            return False
        if self._peers.write_to(found):
            return True
        if self._is_new and is_coming:
            return self._has(path, _UNTOUCHED) and self._peers.have_made(found)
        if self._is_new:
            return self._peers.have_open(found) or self._peers.have_made(found)
        # A rename is not reported, and is taken for the job's.
        was_renamed = not is_coming and self._has(handle, str(found.st_mtime_ns))
        is_known = bool(handle) and self._written.is_complete
        return is_known and not was_renamed and self._peers.may_have_changed(found)

    def _is_theirs_by_time(self, found: os.stat_result) -> bool:
        return self._is_new and self._peers.have_made(found)

    def _their_directories(self, tree: Tree, new: set[bytes]) -> set[bytes]:
        found = {path: each for path in new if (each := tree.lstat(path))}
        return {
            p for p, each in found.items() if self._is_theirs_by_time(each) or self._peers.have_open(each)
        }

    def adopt(self) -> None:
        """The job's files that have just come back are new inodes, and are its own as the old ones were."""
        if self._log:
            own = [p for p in sorted(self._coming) if not (self._has(p, _READ) or self._has(p, _UNTOUCHED))]
            with contextlib.suppress(OSError), views.merged(self._source) as tree:
                writers.add(self._log, filter(None, [writers.handle(*tree.at(path)) for path in own]))

    @functools.cached_property
    def _peers(self) -> Peers:
        return Peers(self._source)

    @functools.cached_property
    def _written(self) -> writers.Written:
        return writers.read(self._log)

    def _has(self, name: bytes, fact: str) -> bool:
        return _stamp(name, fact) in self._stamps


def _home(source: Path) -> str:
    return f"{str(source)!a} {process.boot_id()}"


def _stamp(name: bytes, fact: str) -> bytes:
    return xxhash.xxh3_128_digest(b"%s\0%s" % (name, fact.encode()))
