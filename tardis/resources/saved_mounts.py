"""The volumes that are saved with a job: those that die with its container, and those that it names."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import re
import signal
import stat
import time
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from tardis import files, libc, log, process, store, worker
from tardis.bundle import binds
from tardis.bundle.binds import Bind, Role
from tardis.bundle.config import Bundle
from tardis.errors import ClaimError, LayerError, Reason
from tardis.records import stored
from tardis.resources import details, fencing
from tardis.resources.base import Resource
from tardis.resources.plan import Plan
from tardis.store.interface import Lease
from tardis.store.model import LeaseId

if TYPE_CHECKING:
    from tardis.layer.tree import Tree
    from tardis.resources.situation import Restoring, Saving

_DETAILS = "mounts"
_PATIENCE = 60
# A stamp is a hash of a file's name and one fact: its inode and times, or that it is older than the
# container and the job does not have it open.
_UNTOUCHED = "untouched"
_STAMP_SIZE = 16


@stored("sources")
class Sources(NamedTuple):
    """Where each saved volume was on the node, by destination."""

    sources: dict[str, Path]


class SavedMounts(Resource):
    def trees(self, bundle: Bundle) -> Mapping[str, Path]:
        return {_name(each.destination): each.source for each in binds.saved(bundle)}

    def save(self, saving: Saving) -> Mapping[str, object]:
        saved = [each for each in saving.binds.values() if each.is_saved]
        for bind in saved:
            _save(bind, saving)
        if saved:
            details.write(saving.images, _DETAILS, Sources({each.destination: each.source for each in saved}))
        return {}

    def must_save_again(self, saving: Saving) -> bool:
        return (saving.images / "remap-fpath.img").exists() and any(b.is_saved for b in saving.binds.values())

    def save_again(self, saving: Saving) -> None:
        from tardis.layer import archive

        for bind in (each for each in saving.binds.values() if each.is_saved):
            if archive.names_changed(
                bind.source, archive.read_listing(saving.images, _name(bind.destination))
            ):
                _save(bind, saving)

    def namespaces_made(self, restoring: Restoring, pid: int) -> None:
        then = details.read(restoring.images, _DETAILS, Sources)
        for point in (
            then.sources.keys() - {b.destination for b in binds.saved(restoring.bundle)} if then else ()
        ):
            message = f"the checkpoint has the files of {point}, but this container does not save that volume"
            log.warning("restore.mount_skipped", f"{message}, so it is left as it is", path=point)

    def put_in(self, plan: Plan, bundle: Bundle, undo_dir: Path) -> None:
        if not (then := details.read(plan.checkpoint, _DETAILS, Sources)):
            return
        from tardis.layer.apply import apply

        wanted = [each for each in binds.saved(bundle) if each.destination in then.sources]
        details.write(undo_dir, _DETAILS, Sources({b.destination: b.source for b in wanted}), durable=True)
        for bind in wanted:
            name, is_shared = _name(bind.destination), bind.role == Role.EMPTY_DIR and not bind.is_named
            stamps = _read_stamps(plan.checkpoint / f"{name}.stamps")
            keep = partial(_keeps, bind, stamps, is_shared, bind.source != then.sources[bind.destination])
            confirm = _confirmation(fencing.lease_for_restore(plan))
            apply(
                bind.source, plan.checkpoint, name, undo_dir, exact=not is_shared, keep=keep, confirm=confirm
            )

    def displaced(self, plan: Plan, undo_dir: Path, checkpoint: str | None) -> list[Path]:
        then, now = (details.read(each, _DETAILS, Sources) for each in (plan.checkpoint, undo_dir))
        if not (then and now):
            return []
        from tardis.layer.listing import read_listing

        # A new anonymous volume has nothing but what the engine has copied from the image.
        names = [
            _name(point)
            for point, source in now.sources.items()
            if source == then.sources[point] or binds.role_of(point, source) != Role.ANONYMOUS
        ]
        changed = [name for name in names if read_listing(undo_dir, name).files]
        return [undo_dir / f"{name}{suffix}" for name in changed for suffix in (".tar.zst", ".json")]

    def roll_back(self, plan: Plan, undo_dir: Path, bundle: Bundle | None, held: LeaseId | None) -> None:
        if not (now := details.read(undo_dir, _DETAILS, Sources)):
            return
        confirm = _confirmation(fencing.lease_for_rollback(plan, held))
        for point, source in now.sources.items():
            late = LayerError(f"the volume {source} does not answer", reason=Reason.STORAGE_STALLED)
            try:
                worker.bounded(partial(_undo, source, _name(point), undo_dir, confirm), _PATIENCE, late)
            except ClaimError:
                _abandon(point, undo_dir)


def _name(destination: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "_", destination).strip("_")[:60]
    return f"mount-{readable}-{zlib.crc32(destination.encode(errors='backslashreplace')):08x}"


def _save(bind: Bind, saving: Saving) -> None:
    from tardis.layer import views

    listing = saving.archive(bind.source, name := _name(bind.destination))
    held, written = _in_use(bind, saving)
    with views.merged(bind.source) as tree, (saving.images / f"{name}.stamps").open("wb") as stamps:
        if (
            bind.role == Role.LASTING
        ):  # A file that a restore finds unchanged must have outlasted a power cut.
            libc.sync_file_system(tree.root)
        for path in listing.files:
            if not (found := tree.lstat(path)):
                continue
            # A write through a mapping, or within one tick of the clock, need not change any time.
            if not (saving.leaves_running and path in written):
                stamps.write(_stamp(path, _identity(bind, found)))
            if path not in held and found.st_ctime < saving.record.created:
                stamps.write(_stamp(path, _UNTOUCHED))


def _in_use(bind: Bind, saving: Saving) -> tuple[set[bytes], set[bytes]]:
    """The volume's files that the job has open or mapped, and those among them that it can write to."""
    from tardis.resources.processes import tree

    uses = [(os.fsencode(each.target), each.writes) for each in saving.descriptors]
    for pid in tree(saving.running):
        with contextlib.suppress(OSError):
            rows = (line.split(None, 5) for line in Path(f"/proc/{pid}/maps").read_bytes().split(b"\n"))
            uses += [(row[5], row[1].endswith(b"s")) for row in rows if row[5:]]
    prefix = os.fsencode(bind.destination)
    inside = [(b"." + path[len(prefix) :], writes) for path, writes in uses if path.startswith(prefix + b"/")]
    return {path for path, _ in inside}, {path for path, writes in inside if writes}


def _identity(bind: Bind, found: os.stat_result) -> str:
    boot = "" if bind.role == Role.LASTING else process.boot_id()
    return f"{found.st_ino} {found.st_size} {found.st_mtime_ns} {found.st_ctime_ns} {boot}"


def _stamp(path: bytes, fact: str) -> bytes:
    import xxhash

    return xxhash.xxh3_128_digest(b"%s\0%s" % (path, fact.encode()))


def _read_stamps(path: Path) -> set[bytes]:
    with files.open_regular(path) as file:
        return set(iter(lambda: file.read(_STAMP_SIZE), b""))


def _keeps(bind: Bind, stamps: set[bytes], is_shared: bool, is_new: bool, tree: Tree, path: bytes) -> bool:
    """Whether the file that the volume has now stays, in place of the checkpoint's."""
    if not (found := tree.lstat(path)):
        return False
    with contextlib.ExitStack() as stack:
        if is_regular := stat.S_ISREG(found.st_mode):
            # Only opening a file makes NFS ask its server.
            directory, name = tree.at(path)
            stack.callback(
                os.close, fd := os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=directory)
            )
            found = os.fstat(fd)
        if _stamp(path, _identity(bind, found)) in stamps:
            return True
        if not is_shared or stat.S_ISDIR(found.st_mode):
            return False
        # In an emptyDir, what is another container's stays.
        if (
            stat.S_ISSOCK(found.st_mode)
            or stat.S_ISFIFO(found.st_mode)
            or (is_regular and _is_open_elsewhere(fd))
        ):
            return True
        return is_new and _stamp(path, _UNTOUCHED) in stamps


def _is_open_elsewhere(fd: int) -> bool:
    """The kernel gives a write lease only to a file's one user. Its signal is made one that does no harm."""
    fcntl.fcntl(fd, fcntl.F_SETSIG, signal.SIGURG)
    try:
        fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


def _confirmation(lease: Lease | None) -> Callable[[], None]:
    """Raises ClaimError once the lease is lost. Threads call it, for each file, so it asks twice a second."""
    direct, asked = lease and store.resume(lease.id, None), -1.0

    def confirm() -> None:
        nonlocal asked
        worker.pulse()
        if direct and (now := time.clock_gettime(time.CLOCK_BOOTTIME)) - asked > 0.5:
            direct.confirm()
            asked = now

    return confirm


def _undo(source: Path, name: str, undo_dir: Path, confirm: Callable[[], None]) -> None:
    from tardis.layer.apply import undo

    # The engine may have removed a volume that dies with its container.
    if source.is_dir():
        undo(source, name, undo_dir, confirm)


def _abandon(point: str, undo_dir: Path) -> None:
    files.make_private_directory(keep_in := fencing.keeping_place(undo_dir, "mounts"))
    # In this order, the record that says that a rollback is due goes first.
    for path in sorted(undo_dir.glob(f"{_name(point)}.*")):
        import shutil

        shutil.move(path, keep_in / path.name)
    message = (
        f"the job is no longer this container's, so the files that were taken from {point} are in {keep_in}"
    )
    log.warning("restore.tails_kept", message, reason="claim_lost", path=keep_in)
