"""`kill -9` of a Tardis program at its Nth step: a rename, a removal, a new process, a connection.

`Tripwire` has every Python of a node import this file. The product knows nothing of it.
"""

import contextlib
import os
import sys

DIRECTORY = "/run/tripwire"
STEPS = {"os.rename", "os.remove", "os.rmdir", "os.symlink", "os.setxattr", "os.truncate", "os.link"}
STEPS |= {"os.fork", "os.exec", "subprocess.Popen", "socket.connect"}


class Tripwire:
    def __init__(self, node):
        self._node = node
        [packages] = node.path("/opt/tardis/lib").glob("python3*/site-packages")
        with open(__file__) as source:
            (packages / "tripwire.py").write_text(source.read())
        (packages / "tripwire.pth").write_text("import tripwire; tripwire.install()\n")

    def arm(self, program, word, step, within="", *, with_forks=False):
        """Kill the next `program` that has `word` among its arguments, just before that step.

        With the name of a function, only steps `within` that count, and only the worker that runs it dies.
        `with_forks` kills every process that has its command line.
        """
        self.disarm()
        if with_forks:
            self._node.write(f"{DIRECTORY}/forks", "")
        self._node.write(f"{DIRECTORY}/armed", f"{program} {word} {step} {within}")

    def disarm(self):
        """Returns the step at which it fired, or None."""
        fired = self._node.path(f"{DIRECTORY}/fired")
        what = fired.read_text() if fired.exists() else None
        for path in self._node.path(DIRECTORY).glob("*"):
            path.unlink()
        return what


def install():
    try:
        with open(f"{DIRECTORY}/armed") as file:
            program, word, step, *within = file.read().split()
    except FileNotFoundError:
        return
    if os.path.basename(sys.orig_argv[1]) != program or word not in sys.orig_argv:
        return
    os.unlink(f"{DIRECTORY}/armed")
    victim = os.getpid()

    def watch(event, arguments):
        if event not in STEPS or "__pycache__" in str(arguments) or not os.path.exists(f"/proc/{victim}"):
            return
        if within and not _is_in(within[0]):
            return
        # The count is a file's size, so that forked workers share it.
        with open(f"{DIRECTORY}/steps", "ab", buffering=0) as steps:
            steps.write(b".")
            if steps.tell() != int(step):
                return
        with open(f"{DIRECTORY}/fired", "w") as fired:
            fired.write(f"{event} {arguments!a}"[:300])
        if os.path.exists(f"{DIRECTORY}/forks"):
            _kill_forks()
        if not within:
            with contextlib.suppress(ProcessLookupError):
                os.kill(victim, 9)
        os.kill(os.getpid(), 9)

    sys.addaudithook(watch)


def _kill_forks():
    def command_line(pid):
        with open(f"/proc/{pid}/cmdline", "rb") as file:
            return file.read()

    for pid in {int(name) for name in os.listdir("/proc") if name.isdigit()} - {os.getpid()}:
        with contextlib.suppress(OSError):
            if command_line(pid) == command_line("self"):
                os.kill(pid, 9)


def _is_in(function):
    frame = sys._getframe()
    while frame and frame.f_code.co_name != function:
        frame = frame.f_back
    return frame is not None
