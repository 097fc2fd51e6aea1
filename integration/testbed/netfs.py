"""A stand-in for a network file system: FUSE over a directory that several nodes share. It can be cut off.

On a node, `python netfs.py DIRECTORY MOUNT_POINT` serves it. A test uses `NetFs`.
"""

import os
import signal
import sys


class NetFs:
    def __init__(self, node, directory, mount_point="/mnt/net"):
        from integration.testbed.waiting import wait_for

        node.run("mkdir", "-p", directory, mount_point)
        script = "/src/integration/testbed/netfs.py"
        self._server = node.spawn("/opt/tardis/bin/python", "-P", script, directory, mount_point)
        wait_for(lambda: node.run("mountpoint", "-q", mount_point, check=False).returncode == 0, "the mount")

    def cut_off(self):
        """Every call on this node's mount blocks, as on a hard NFS mount whose server is out of reach."""
        self._server.kill(signal.SIGSTOP)

    def reconnect(self):
        self._server.kill(signal.SIGCONT)


def serve(directory, mount_point):
    import mfusepy

    os.umask(0)
    keys = "atime", "ctime", "mtime"

    class Passthrough(mfusepy.Operations):
        use_ns = True

        def init(self, path):
            os.chdir(directory)  # libfuse has just changed to /

        def getattr(self, path, fh=None):
            found = os.fstat(fh) if path is None else os.lstat(f".{path}")
            plain = {key: getattr(found, f"st_{key}") for key in ("mode", "nlink", "size", "uid", "gid")}
            times = {key: getattr(found, f"st_{key}_ns") for key in keys}
            return {f"st_{key}": value for key, value in (plain | times).items()}

        def readdir(self, path, fh):
            return [".", "..", *os.listdir(f".{path}")]

        def readlink(self, path):
            return os.readlink(f".{path}")

        def mkdir(self, path, mode):
            os.mkdir(f".{path}", mode)

        def rmdir(self, path):
            os.rmdir(f".{path}")

        def unlink(self, path):
            os.unlink(f".{path}")

        def symlink(self, target, source):
            os.symlink(source, f".{target}")

        def rename(self, old, new):
            os.rename(f".{old}", f".{new}")

        def chmod(self, path, mode):
            os.chmod(f".{path}", mode)

        def chown(self, path, uid, gid):
            os.lchown(f".{path}", uid, gid)

        def utimens(self, path, times=None):
            os.utime(f".{path}", follow_symlinks=False)

        def truncate(self, path, length, fh=None):
            os.truncate(f".{path}", length)

        def open(self, path, flags):
            return os.open(f".{path}", flags)

        def create(self, path, mode, flags=os.O_RDWR):
            return os.open(f".{path}", flags | os.O_CREAT, mode)

        def read(self, path, size, offset, fh):
            return os.pread(fh, size, offset)

        def write(self, path, data, offset, fh):
            return os.pwrite(fh, data, offset)

        def release(self, path, fh):
            os.close(fh)

    options = {"attr_timeout": 0, "entry_timeout": 0, "allow_other": True}
    mfusepy.FUSE(Passthrough(), mount_point, foreground=True, nothreads=True, **options)


if __name__ == "__main__":
    serve(*sys.argv[1:])
