"""The disk that an attached volume shows up as, and the ext4 file system on it."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import re
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from tardis import files, log, units
from tardis.errors import StorageError
from tardis.linux import libc, mounts
from tardis.storage.ebs.ec2 import Patience

_SYSTEM_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_PROGRAMS = "blkid", "mkfs.ext4", "dumpe2fs", "e2fsck", "resize2fs", "mount", "umount"
_CAP_SYS_RESOURCE = 24


@dataclass(frozen=True)
class Device:
    volume_id: str
    path: Path
    number: int

    def __str__(self) -> str:
        return f"{self.volume_id} ({self.path})"


def find(volume_id: str) -> Device | None:
    """The disk whose serial is the volume's id. Its name says nothing: Nitro numbers disks as they come."""
    for block in Path("/sys/block").iterdir():
        with contextlib.suppress(OSError, ValueError):
            if (block / "device/serial").read_text().strip().replace("-", "") == volume_id.replace("-", ""):
                major, minor = map(int, (block / "dev").read_text().split(":"))
                node = (path := Path("/dev", block.name)).stat()
                if stat.S_ISBLK(node.st_mode) and node.st_rdev == os.makedev(major, minor):
                    return Device(volume_id, path, node.st_rdev)
    return None


def require_programs() -> None:
    if missing := [name for name in _PROGRAMS if not shutil.which(name, path=_SYSTEM_PATH)]:
        raise StorageError(
            f"managed EBS needs programs that this node lacks: {', '.join(missing)}",
            hint="Install e2fsprogs and util-linux",
            reason="ebs_disk",
        )


def is_mounted(point: Path) -> bool:
    return any(each.point == point for each in mounts.table())


def unmount(point: Path, patience: Patience) -> None:
    """Unmounting writes everything out. If something keeps the mount busy, it is synced and left."""
    while is_mounted(point):
        code, said = _run(patience, "umount", point)
        if code and not patience.left:
            _run(Patience(patience.seconds), "sync", "--file-system", point)
            hint = "End the processes that use it. Until then the job cannot move to another instance"
            raise StorageError(f"{point} cannot be unmounted: {said}", hint=hint, reason="ebs_busy")
        if code:
            patience.sleep(patience.elapsed / 4)
    # This also ends the copies of the mount that other mount namespaces were made with.
    with contextlib.suppress(OSError):
        point.rmdir()


class Disk:
    """A device that is open and locked.

    A program that works on it inherits the lock and is never killed: it outlives a try that runs out of
    time, and the next try waits for it. udev keeps away from a locked disk too.
    """

    def __init__(self, device: Device, fd: int, patience: Patience) -> None:
        self.device, self._fd, self._patience = device, fd, patience

    @property
    def size(self) -> int:
        return os.lseek(self._fd, 0, os.SEEK_END)

    def content(self) -> str:
        """The type of the file system or partition table on it, or nothing."""
        # blkid also finds nothing on a disk that cannot be read.
        os.pread(self._fd, 1 << 20, 0)
        said = self._must("blkid", "--probe", "--output", "export", self.device.path, fine=(0, 2))
        # An encrypted volume reads as noise until it is written, and noise can pass for Atari's partitions.
        if re.findall("^(?:PT)?TYPE=.*", said, re.MULTILINE) == ["PTTYPE=atari"]:
            return ""
        found = re.search(r"^TYPE=(.+)", said, re.MULTILINE) or re.search(r"^PTTYPE=(.+)", said, re.MULTILINE)
        return found[1] if found else said and "something unknown"

    def prepare(self, *, blank: bool) -> None:
        """See that it has a file system. Only a volume that no job has ever mounted may get a new one."""
        content = self.content()
        if blank and not content:
            # mke2fs writes the superblock last, so a disk on which it was cut short still looks empty.
            self._must("mkfs.ext4", "-q", "-L", "tardis", "-E", "nodiscard", self.device.path)
            message = f"made an ext4 file system on {self.device}"
            log.info("ebs.formatted", message, volume=self.device.volume_id)
        elif content != "ext4":
            raise StorageError(
                f"{self.device} holds {content or 'no file system'}, where the job's ext4 should be",
                hint="It was left as it is. Repair it with e2fsck, or delete the volume to start afresh",
                reason="ebs_disk",
            )

    def is_at(self, point: Path) -> bool:
        try:
            return is_mounted(point) and point.stat().st_dev == self.device.number
        except OSError:
            return False

    def mount(self, point: Path) -> None:
        if self.is_at(point):
            return
        while is_mounted(point):
            message = f"{point} was still mounted from a disk that is not the job's volume"
            log.warning("ebs.stale_mount", message)
            libc.detach_mount(point)
        # Containers that still run on it keep it busy, and e2fsck must not touch it then.
        if self.is_free():
            if self._superblock()["Filesystem state"] != "clean":
                self._check()
            # The kernel grows a mounted file system through its journal, which is safer, but needs a right.
            if not _may_resize_mounted() and self._has_room():
                self._check()
                self._resize()
        files.make_private_directory(point)
        self._must("mount", "-t", "ext4", "-o", "nodev,nosuid", self.device.path, point)

    def fill(self) -> None:
        """Grow the mounted file system to the size of the disk."""
        if self._has_room():
            self._resize()

    def is_free(self) -> bool:
        """Whether it is mounted in no namespace at all."""
        try:
            os.close(os.open(self.device.path, os.O_RDONLY | os.O_EXCL))
        except OSError as error:
            if error.errno != errno.EBUSY:
                raise
            return False
        return True

    def _has_room(self) -> bool:
        facts = self._superblock()
        return self.size - int(facts["Block count"]) * int(facts["Block size"]) >= units.GIB // 2

    def _superblock(self) -> dict[str, str]:
        said = self._must("dumpe2fs", "-h", self.device.path)
        return dict(re.findall(r"^([^:\n]+):[ \t]*(.*)", said, re.MULTILINE))

    def _check(self) -> None:
        self._must("e2fsck", "-f", "-p", self.device.path, fine=(0, 1))

    def _resize(self) -> None:
        self._must("resize2fs", self.device.path)
        message = f"grew the file system on {self.device} to {units.show_size(self.size)}"
        log.info("ebs.grown", message, volume=self.device.volume_id)

    def _must(self, *argv: str | Path, fine: tuple[int, ...] = (0,)) -> str:
        code, said = _run(self._patience, *argv, lock=self._fd)
        if code not in fine:
            raise StorageError(f"{argv[0]} failed on {self.device}: {said[-500:]}", reason="ebs_disk")
        return said


@contextlib.contextmanager
def opened(device: Device, patience: Patience) -> Iterator[Disk]:
    with open(device.path, "rb", buffering=0) as file:
        # While it is open, its number cannot pass to another disk.
        if os.fstat(file.fileno()).st_rdev != device.number or find(device.volume_id) != device:
            raise StorageError(f"{device} has just been detached", hint="Try again", reason="ebs_no_device")
        while not _lock(file.fileno()):
            patience.pause(f"a program that an earlier try started on {device}")
        yield Disk(device, file.fileno(), patience)


def _lock(fd: int) -> bool:
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _may_resize_mounted() -> bool:
    rights = Path("/proc/self/status").read_text().partition("CapEff:")[2].split()[0]
    return bool(int(rights, 16) >> _CAP_SYS_RESOURCE & 1)


def _run(patience: Patience, *argv: str | Path, lock: int | None = None) -> tuple[int, str]:
    # A pipe would kill the program once we have gone.
    with tempfile.TemporaryFile() as output:
        program = subprocess.Popen(
            argv,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={"PATH": _SYSTEM_PATH, "LC_ALL": "C"},
            cwd="/",
            pass_fds=() if lock is None else (lock,),
            start_new_session=True,
        )
        try:
            program.wait(max(patience.left, 2))
        except subprocess.TimeoutExpired:
            raise patience.spent(f"{argv[0]} on {argv[-1]}") from None
        output.seek(0)
        return program.returncode, output.read().decode(errors="replace").strip()
