"""A real watcher on a process with a mount namespace of its own. A checkpoint here is only a mark."""

import contextlib
import json
import os
import signal
import socket
import struct
import subprocess
import sys
import textwrap
from pathlib import Path

from tardis import files
from tardis.errors import TardisError
from tardis.linux import process, worker
from tardis.linux.process import Process
from tardis.undo import link, restoring
from tardis.undo.journal import UndoRecord
from tardis.undo.place import Site
from tardis.undo.volumes import Marked, Watched

sys.path.append(TESTBED := str(Path(__file__).parents[2] / "testbed"))
from churn import snapshot

STATE = Path("/var/lib/tardis/state")
# A directory that this machine serves, and where it has mounted that. It then replaces the stand-in.
NFS = os.environ.get("UNDO_NFS", "").split()
JOB = f"""
import json, os, subprocess, sys, traceback
from pathlib import Path as P
sys.path.append({TESTBED!r})
from churn import Churn
os.chdir("/srv")
sh = lambda script: subprocess.run(["sh", "-ec", script], check=True)
print("null", flush=True)
for line in sys.stdin:
    try: exec(json.loads(line)); print("null", flush=True)
    except Exception: print(json.dumps(traceback.format_exc()), flush=True)
"""
OLD_KERNEL = """
from tardis.undo import kernel
def refuse(flags, real=kernel.fanotify):
    if flags == kernel.WITH_NAMES: raise OSError(22, "Invalid argument")
    return real(flags)
kernel.fanotify = refuse
"""


class Rig(contextlib.ExitStack):
    """`kind` is `disk`, `network` for the stand-in of NFS, or `inotify` for that under an old kernel."""

    state = STATE

    def __init__(self, base, kind, monkeypatch):
        super().__init__()
        self.kind, self.base, self._marks, self.job = kind, base, {}, None
        files.make_private_directory(STATE)
        # `disk` is what a neighbour on another node writes to, and `top` what this node has mounted.
        self.disk = self.top = base / "export/volume"
        if kind != "disk" and NFS:
            self.disk, self.top = (Path(each, base.name) for each in NFS)
        self.top.mkdir(parents=True)
        if kind != "disk" and not NFS:
            (point := base / "net").mkdir()
            self.top = point / "volume"
            server = subprocess.Popen([sys.executable, "-P", f"{TESTBED}/netfs.py", base / "export", point])
            self.callback(lambda: (subprocess.run(["umount", "-l", point]), server.kill(), server.wait()))
            assert process.wait_until(self.top.exists, 30)
        if kind == "inotify":
            (base / "sitecustomize.py").write_text(OLD_KERNEL)
            monkeypatch.setenv("PYTHONPATH", str(base))
        self.volume = Watched(f"test/{base.name}", "/srv", self.top, {"/srv": ""}, (), False, (0, 0))
        self.callback(self.kill_job)

    def start(self, mark=None):
        script = 'mount --bind "$0" /srv && exec "$@"'
        command = ["unshare", "--mount", "sh", "-c", script, self.volume.root]
        command += ["setpriv", f"--reuid={self.volume.user[0]}", sys.executable, "-c", JOB]
        self.job = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        self.job.stdout.readline()
        assert link.Launch().watch(self.volume, Process.of(self.job.pid), mark, 30) == ""
        return self

    def do(self, code):
        print(json.dumps(textwrap.dedent(code)), file=self.job.stdin, flush=True)
        assert not (error := json.loads(self.job.stdout.readline())), error

    def churn(self, steps):
        """The watcher keeps up, however busy the machine is."""
        for _ in range(steps):
            self.do("job.step()")
            self.ask("ping")
        self.do("assert not job.differences()")

    def ask(self, request, **fields):
        return link.ask(self.volume, STATE, 30, request, **fields)

    def checkpoint(self, *, ends=False, kept=5, stops=False):
        """Returns its mark, and what the volume holds."""
        mark = os.urandom(8).hex()
        if not ends:
            self.ask("prepare")
        self.risks = self.ask("risks")["risks"]
        if stops:
            self.job.send_signal(signal.SIGSTOP)
            os.waitpid(self.job.pid, os.WUNTRACED)
        answer, then = self.ask("mark", checkpoint=mark, ends=ends), self.files()
        self.job.send_signal(signal.SIGCONT)
        self._marks[mark] = Marked(answer["is_recorded"], tuple(answer["own"])), not ends
        self.ask("committed", checkpoint=mark, ends=ends, kept=kept, max_age=None)
        return mark, then

    def files(self):
        if NFS:
            os.sync()
        return snapshot(self.disk)

    def watcher_pids(self):
        """The guard's, and the watcher's."""
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(link.socket_path(self.volume, STATE)))
            guard = struct.unpack("3i", client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
        return guard, process.descendants(guard)[0]

    @contextlib.contextmanager
    def heard_at_once(self):
        """The kernel merges the block's events, and the watcher finds the volume as it is after the last."""
        self.ask("ping")
        os.kill(watcher := self.watcher_pids()[1], signal.SIGSTOP)
        yield
        os.kill(watcher, signal.SIGCONT)

    def kill_job(self):
        if self.job:
            self.job.kill()
            self.job.communicate()
            self.job = None
            assert link.has_ended(self.volume, STATE, 30)

    def kill_node(self, unheard=""):
        """The job does `unheard` after the watcher's last entry."""
        self.ask("ping")
        for pid in (pids := self.watcher_pids()):
            os.kill(pid, signal.SIGSTOP)
        self.do(unheard)
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        self.kill_job()

    def wind_back(self, mark, confirm=worker.pulse):
        then, has_run_on = self._marks[mark]
        return self.on_volume(lambda place: restoring.wind_back(mark, then, {}, has_run_on, place, confirm))

    def take_back(self):
        self.on_volume(
            lambda place: restoring.take_back(UndoRecord(place).next_number(), place, worker.pulse)
        )

    def on_volume(self, work):
        return worker.bounded(lambda: work(Site(self.volume, STATE)), 60, TardisError("it stalled"))

    @property
    def record(self):
        return self.on_volume(lambda place: place.home / place.name)
