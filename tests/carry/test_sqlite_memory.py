"""A real SQLite, in a process of its own, is told that its database has another inode number."""

import os
import shutil
import subprocess
import sys

import pytest

from tardis.carry.files import sqlite_memory

JOB = """
import os, sqlite3, struct, sys
db = sqlite3.connect(sys.argv[1], isolation_level=None)
db.execute("create table t(n)")
found = os.stat(sys.argv[1])
lookalike = bytearray(struct.pack("=QQ", found.st_dev, found.st_ino) * 9)
print("ready", flush=True)
for line in sys.stdin:
    try:
        db.execute("insert into t values (1)")
        print(set(struct.unpack("=18Q", lookalike)) == {found.st_dev, found.st_ino}, flush=True)
    except sqlite3.OperationalError as error:
        print(error, flush=True)
"""


# The first release stored no device.
@pytest.mark.parametrize("knows_device", [True, False])
def test_sqlite_writes_again_and_the_same_numbers_elsewhere_stay(tmp_path, knows_device):
    command = [sys.executable, "-c", JOB, path := tmp_path / "db"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
    ) as job:

        def write():
            job.stdin.write("\n")
            return job.stdout.readline().strip()

        assert job.stdout.readline() == "ready\n"
        [number] = [int(it.name) for it in os.scandir(f"/proc/{job.pid}/fd") if os.readlink(it) == str(path)]
        old = path.stat()
        os.replace(shutil.copy(path, tmp_path / "copy"), path)
        assert "readonly" in write()
        known = old.st_dev if knows_device else None, old.st_ino, path.stat()
        assert not sqlite_memory.renumber(job.pid, [999], *known, is_sure=True)
        assert "readonly" in write()
        assert sqlite_memory.renumber(job.pid, [number], *known, is_sure=True)
        assert write() == "True"
