"""Where a volume's undo records lie, and as which user Tardis works there.

A record has hard links to the job's files, so it must be on the volume's own mount. It is outside the
volume wherever the node sees more of that file system than the job does.
"""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import time
from collections.abc import Iterator
from pathlib import Path

from tardis import files
from tardis.linux import libc, mounts
from tardis.undo.folder import Folder
from tardis.undo.paths import below
from tardis.undo.volumes import Watched, digest

HOME = ".tardis-writes"
_NOBODY_IN_PARTICULAR = 54321


class Site:
    """Making one can change as whom this process uses files, so it is made in a worker or a watcher."""

    def __init__(self, volume: Watched, state_dir: Path) -> None:
        self.volume, self._user = volume, (0, 0)
        self.is_remote = mounts.holding(volume.root).is_network
        # What to add to this node's clock to get the file system's.
        self.clock_offset = 0.0
        choices = list(_homes(volume, state_dir))
        if self.is_remote:
            files.revalidate(*(home.parent for home, _, _ in choices))
            if volume.user[0] and self._is_squashed(volume.root, choices):
                self._become(volume.user)
        usable = [each for each in choices if os.path.lexists(each[0] / each[2])] or [
            each for each in choices if os.access(each[0].parent, os.W_OK, effective_ids=True)
        ]
        self.home, self.root, self.name = (usable or choices)[0]
        # The home's path in the volume, if it is in there.
        is_inside = self.root in self.home.parents and not volume.is_file
        self.inside = str(self.home.relative_to(self.root)) if is_inside else None
        self._excluded = (*volume.excluded, *filter(None, [self.inside]))

    def is_excluded(self, path: str) -> bool:
        if self.volume.is_file:
            return path not in self.volume.views.values()
        # CRIU gives an open file such a name for as long as it dumps.
        return "link_remap." in path or any(below(path, each) is not None for each in self._excluded)

    def open_home(self, *, make: bool = False) -> Folder | None:
        """Raises PermissionError if somebody else has made it."""
        with contextlib.closing(Folder.of(self.home.parent)) as parent:
            if make:
                parent.make(self.home.name)
            if not parent.stat(self.home.name):
                return None
            home = parent.folder(self.home.name)
        found = os.fstat(home.fd)
        # Kubernetes gives a pod's fsGroup write access to all that is on its volumes.
        if found.st_mode & stat.S_IWOTH or (found.st_uid and not self.is_remote):
            home.close()
            raise PermissionError(errno.EACCES, "It is not Tardis's own", str(self.home))
        return home

    def remove_home(self) -> None:
        """If it has no record left."""
        with contextlib.suppress(OSError):
            self.home.rmdir()

    def probe(self) -> None:
        """Raise OSError unless a record can be kept here. Any local file system of Linux's can."""
        if not self.is_remote and mounts.holding(self.root).type not in ("vfat", "exfat"):
            return
        home, name = self.open_home(make=True), f"probe-{os.urandom(8).hex()}"
        assert home
        try:
            with home.opened(name, os.O_WRONLY | os.O_CREAT) as fd:
                made = os.fstat(fd)
            self.clock_offset = made.st_mtime - time.time()
            home.link(name, home, f"{name}-link")
            if made.st_uid and not self._user[0] and not self._maps_everyone(home, name):
                # The kernel opens each file for the watcher too, and fails the job's open if it cannot.
                raise PermissionError(errno.EACCES, "It squashes root, and the job may change its user")
        finally:
            home.remove(name)
            home.remove(f"{name}-link")
            home.close()
            self.remove_home()

    @contextlib.contextmanager
    def as_root(self) -> Iterator[None]:
        libc.use_files_as(0, 0)
        try:
            yield
        finally:
            libc.use_files_as(*self._user)

    def _become(self, user: tuple[int, ...]) -> None:
        os.setgroups(user[1:])
        libc.use_files_as(user[0], user[1])
        self._user = user[0], user[1]

    @staticmethod
    def _is_squashed(root: Path, choices: list[tuple[Path, Path, str]]) -> bool:
        """Whether the server takes root for another user, who then cannot read a private file."""
        for home, _, _ in choices:
            with contextlib.suppress(OSError):
                return os.lstat(home).st_uid != 0
        probe = choices[0][0].with_name(f"{HOME}-{os.urandom(8).hex()}")
        try:
            probe.mkdir(0o700)
        except PermissionError:
            return True
        owner = probe.lstat().st_uid
        probe.rmdir()
        return owner != 0

    def _maps_everyone(self, home: Folder, private: str) -> bool:
        """As an EFS access point does, or `all_squash`."""
        libc.use_files_as(_NOBODY_IN_PARTICULAR, _NOBODY_IN_PARTICULAR)
        try:
            with home.opened(private, os.O_RDONLY):
                return True
        except PermissionError:
            return False
        finally:
            libc.use_files_as(*self._user)


def _homes(volume: Watched, state_dir: Path) -> Iterator[tuple[Path, Path, str]]:
    """Best first: a home, the volume's root by way of the same mount, and the record's name in that home."""
    own, here = mounts.holding(volume.root), volume.root.stat()
    on_disk = own.root / volume.root.relative_to(own.point)
    of_state = mounts.holding(state_dir).id
    wider = [
        (mount, mount.point / on_disk.relative_to(mount.root))
        for mount in mounts.table()
        if (mount.type, mount.source) == (own.type, own.source)
        and (mount == own or (not own.is_network and on_disk.is_relative_to(mount.root)))
    ]
    for mount, root in sorted(wider, key=lambda each: (each[0].id != of_state, len(each[0].root.parts))):
        with contextlib.suppress(OSError):
            if not os.path.samestat(root.stat(), here) or mounts.holding(root) != mount:
                continue
            name = digest(volume.job, volume.destination, str(root.relative_to(mount.point)))
            if mount.id == of_state:
                yield state_dir.resolve() / "writes", root, name
            elif root != mount.point and not os.statvfs(root).f_flag & os.ST_RDONLY:
                yield mount.point / HOME, root, name
    name, lost = digest(volume.job, volume.destination), volume.root / "lost+found"
    if volume.root != own.point and not volume.is_file:
        yield volume.root.parent / HOME, volume.root, digest(name, volume.root.name)
    if os.path.isdir(lost) and not lost.is_symlink():
        yield lost / HOME, volume.root, name
    yield volume.root / HOME, volume.root, name
