"""The disks behind the EC2 stand-in: a sparse file for each volume, and a loop device while it is attached.

An instance sees DIRECTORY/<id>/block as its /sys/block, and DIRECTORY/<id>/dev behind /dev/nvme*n1.
"""

import errno
import fcntl
import os
import random
import shutil
import stat
import struct
import subprocess
from pathlib import Path

NAMES = [f"nvme{number}n1" for number in range(1, 9)]
LOOP_SET_CAPACITY, LOOP_CONFIGURE, LOOP_CTL_GET_FREE = 0x4C07, 0x4C0A, 0x4C82
LO_FLAGS_AUTOCLEAR = 4


class Disks:
    def __init__(self, directory: Path):
        self.directory = directory
        self._plugged = {}

    def image(self, id):
        return self.directory / f"{id}.img"

    def make(self, id, gib, source=None):
        if source:
            self.copy(source, id)
        else:
            # What has not been written of an encrypted volume reads as noise.
            self.image(id).write_bytes(random.Random(0).randbytes(1 << 17))
        self.resize(id, gib)

    def copy(self, source, id):
        subprocess.run(["cp", "--sparse=always", self.image(source), self.image(id)], check=True)

    def resize(self, id, gib):
        os.truncate(self.image(id), gib << 30)
        if id in self._plugged:
            fcntl.ioctl(self._plugged[id][0], LOOP_SET_CAPACITY)

    def remove(self, id):
        self.image(id).unlink()

    def plug(self, id, instance, serial):
        loop = _loop_device(self.image(id))
        number, home = os.fstat(loop).st_rdev, self.directory / instance
        name = next(name for name in NAMES if not (home / "block" / name).exists())
        (home / "block" / name / "device").mkdir(parents=True)
        (home / "block" / name / "dev").write_text(f"{os.major(number)}:{os.minor(number)}\n")
        if serial:
            (home / "block" / name / "device/serial").write_text(f"{serial:20}\n")
        os.mknod(home / "dev" / name, stat.S_IFBLK | 0o600, number)
        self._plugged[id] = loop, home, name

    def unplug(self, id):
        if id in self._plugged:
            loop, home, name = self._plugged.pop(id)
            shutil.rmtree(home / "block" / name)
            (home / "dev" / name).unlink()
            os.close(loop)

    def cut_off(self, id):
        """Keep what has reached the disk, and nothing that the instance writes from now on."""
        if id in self._plugged:
            self.copy(id, "cut")
            self.image("cut").replace(self.image(id))
            self.unplug(id)

    def is_mounted(self, id):
        try:
            if id in self._plugged:
                os.close(os.open(f"/proc/self/fd/{self._plugged[id][0]}", os.O_RDONLY | os.O_EXCL))
        except OSError as error:
            assert error.errno == errno.EBUSY
            return True
        return False


def _loop_device(image):
    """An open loop device that frees itself when its last user has gone."""
    with open(image, "r+b") as file, open("/dev/loop-control", "rb") as control:
        config = struct.pack("II52xI240x", file.fileno(), 0, LO_FLAGS_AUTOCLEAR)
        while True:
            loop = os.open(f"/dev/loop{fcntl.ioctl(control, LOOP_CTL_GET_FREE)}", os.O_RDWR)
            try:
                fcntl.ioctl(loop, LOOP_CONFIGURE, config)
            except OSError as error:
                os.close(loop)
                if error.errno != errno.EBUSY:  # another node took it first
                    raise
            else:
                return loop
