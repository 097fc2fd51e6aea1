"""Growing a file system while it is mounted, which needs a right that the host of a node may lack."""

import pytest

from integration.testbed.machine import Rack

GROW = """
import os, subprocess
from pathlib import Path
from tardis.storage.ebs.device import Device, Disk
from tardis.storage.ebs.ec2 import Patience

def size():
    found = os.statvfs("/mnt")
    return round(found.f_blocks * found.f_frsize / 2**30)

path = Path("/dev/loop0")
disk = Disk(Device("vol-0", path, path.stat().st_rdev), os.open(path, os.O_RDONLY), Patience(250))
disk.prepare(blank=True)
os.truncate("/var/tmp/disk", 2 * 2**30)
subprocess.run(["losetup", "--set-capacity", path], check=True)
disk.mount(Path("/mnt"))
Path("/mnt/data").write_text("42")
before = size()
disk.fill()
print(before, size(), Path("/mnt/data").read_text())
"""


@pytest.mark.slow
@pytest.mark.alone
def test_a_kernel_that_allows_it_grows_the_file_system_after_the_mount():
    with Rack() as rack:
        machine = rack.boot("a")
        machine.sh("modprobe loop; truncate --size 1G /var/tmp/disk; losetup /dev/loop0 /var/tmp/disk")
        assert machine.run("/opt/tardis/bin/python", "-c", GROW).stdout == "1 2 42\n"
