"""A stand-in for a network file system: FUSE over a directory that several nodes share.

It caches as an NFS client does. What a lookup found, or that it found nothing, holds for a minute, or until
the directory is opened. A file's attributes hold until the file is opened.
It can be cut off, full, read-only or blind.

On a node, `python netfs.py DIRECTORY MOUNT_POINT` serves it. A test uses `NetFs`.
"""

import contextlib
import errno
import os
import signal
import stat
import sys
import time

CACHED_FOR = 60
UTIME_NOW, UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2


def _fault_file(mount_point):
    return "/run/netfs" + mount_point.replace("/", "-")


class NetFs:
    def __init__(self, node, directory, mount_point="/mnt/net"):
        from integration.testbed.waiting import wait_for

        self._node, self._fault = node, _fault_file(mount_point)
        node.run("mkdir", "-p", directory, mount_point)
        script = "/src/integration/testbed/netfs.py"
        self._server = node.spawn("/opt/tardis/bin/python", "-P", script, directory, mount_point)
        wait_for(lambda: node.run("mountpoint", "-q", mount_point, check=False).returncode == 0, "the mount")

    def cut_off(self):
        """Every call on this node's mount blocks, as on a hard NFS mount whose server is out of reach."""
        self._server.kill(signal.SIGSTOP)

    def reconnect(self):
        self._server.kill(signal.SIGCONT)

    def fail_with(self, number):
        """EROFS refuses every change, ENOSPC those that need room, and EPERM a new owner. None ends that.

        With ENOENT nothing of the store can be found, as when the server has lost its disk for a moment.
        """
        if number:
            self._node.write(self._fault, str(number))
        else:
            self._node.path(self._fault).unlink(missing_ok=True)


class _Cache:
    """For each directory, what each name in it was last seen to be: its lstat and link target, or None."""

    def __init__(self):
        self._directories = {}

    def look_up(self, path):
        names = self._directories.setdefault(os.path.dirname(path), {})
        if path not in names or time.monotonic() > names[path][0]:
            try:
                found = os.lstat(f".{path}")
                entry = found, stat.S_ISLNK(found.st_mode) and os.readlink(f".{path}")
            except (FileNotFoundError, NotADirectoryError):
                entry = None
            names[path] = time.monotonic() + CACHED_FOR, entry
        if not names[path][1]:
            raise OSError(errno.ENOENT, path)
        return names[path][1]

    def forget(self, path):
        self._directories.get(os.path.dirname(path), {}).pop(path, None)

    def forget_names_in(self, directory):
        """A name that stands for another directory now has taken the names below it along."""
        for path, (_, entry) in self._directories.pop(directory, {}).items():
            with contextlib.suppress(OSError):
                if entry and os.path.samestat(entry[0], os.lstat(f".{path}")):
                    continue
            self.forget_below(path)

    def forget_below(self, path):
        for below in self._directories.pop(path, {}):
            self.forget_below(below)


def serve(directory, mount_point):
    import mfusepy

    os.umask(0)
    keys, cache = ("atime", "ctime", "mtime"), _Cache()

    def fault():
        with contextlib.suppress(FileNotFoundError), open(_fault_file(mount_point)) as file:
            return int(file.read())
        return None

    def changing(*paths, needs_room=False, of_owner=False):
        hits = {errno.EROFS: True, errno.EPERM: of_owner, errno.ENOENT: False}
        if (number := fault()) and hits.get(number, needs_room):
            raise OSError(number, os.strerror(number))
        for path in paths:
            cache.forget(path)

    class Passthrough(mfusepy.Operations):
        use_ns = True

        def init(self, path):
            os.chdir(directory)  # libfuse has just changed to /

        def getattr(self, path, fh=None):
            if path and path.startswith("/checkpoint") and fault() == errno.ENOENT:
                raise OSError(errno.ENOENT, path)
            found = os.fstat(fh) if path is None else cache.look_up(path)[0]
            plain = {
                key: getattr(found, f"st_{key}") for key in ("ino", "mode", "nlink", "size", "uid", "gid")
            }
            times = {key: getattr(found, f"st_{key}_ns") for key in keys}
            return {f"st_{key}": value for key, value in (plain | times).items()}

        def opendir(self, path):
            cache.forget(path)
            cache.forget_names_in(path)
            cache.look_up(path)
            return 0

        def readdir(self, path, fh):
            dots = [(name, os.stat(f".{path}/{name}").st_ino) for name in (".", "..")]
            with os.scandir(f".{path}") as entries:
                listed = [(each.name, each.inode()) for each in entries]
            return [(name, {"st_ino": inode}, 0) for name, inode in (*dots, *listed)]

        def readlink(self, path):
            return cache.look_up(path)[1]

        def mkdir(self, path, mode):
            changing(path, needs_room=True)
            cache.forget_below(path)
            os.mkdir(f".{path}", mode)

        def rmdir(self, path):
            changing(path)
            os.rmdir(f".{path}")

        def unlink(self, path):
            changing(path)
            os.unlink(f".{path}")

        def symlink(self, target, source):
            changing(target, needs_room=True)
            os.symlink(source, f".{target}")

        def link(self, target, source):
            changing(target, needs_room=True)
            os.link(f".{source}", f".{target}", follow_symlinks=False)

        def rename(self, old, new):
            changing(old, new)
            cache.forget_below(old)
            cache.forget_below(new)
            os.rename(f".{old}", f".{new}")

        def chmod(self, path, mode):
            changing(path)
            os.chmod(f".{path}", mode)

        def chown(self, path, uid, gid):
            changing(path, of_owner=True)
            os.lchown(f".{path}", uid, gid)

        def utimens(self, path, times=None):
            changing(path)
            old, now = os.lstat(f".{path}"), time.time_ns()
            pairs = zip(times or (now, now), (old.st_atime_ns, old.st_mtime_ns), strict=True)
            wanted = tuple({UTIME_NOW: now, UTIME_OMIT: before}.get(new, new) for new, before in pairs)
            os.utime(f".{path}", ns=wanted, follow_symlinks=False)

        def truncate(self, path, length, fh=None):
            changing(path)
            os.truncate(f".{path}", length)

        def open(self, path, flags):
            cache.forget(path)
            if flags & os.O_ACCMODE:
                changing()
            return os.open(f".{path}", flags)

        def create(self, path, mode, flags=os.O_RDWR):
            changing(path, needs_room=True)
            return os.open(f".{path}", flags | os.O_CREAT, mode)

        def read(self, path, size, offset, fh):
            return os.pread(fh, size, offset)

        def write(self, path, data, offset, fh):
            changing(path or "/", needs_room=offset + len(data) > os.fstat(fh).st_size)
            return os.pwrite(fh, data, offset)

        def release(self, path, fh):
            os.close(fh)

    # The kernel caches nothing, so that the rules above are the only ones.
    options = {"attr_timeout": 0, "entry_timeout": 0, "allow_other": True, "use_ino": True}
    mfusepy.FUSE(Passthrough(), mount_point, foreground=True, nothreads=True, **options)


if __name__ == "__main__":
    serve(*sys.argv[1:])
