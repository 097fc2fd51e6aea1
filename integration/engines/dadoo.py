"""Runs one exec as Guardian's helper dadoo does. On a node: `dadoo.py DIRECTORY HANDLE`.

The process comes down a pipe that can be read once, the streams are FIFOs or a terminal, and runc inherits
two pipes whose ends are awaited. The exit code is that of whichever child has the pid in the pid file.
It feeds the command from the FIFO DIRECTORY/input, and appends to the files `out` and `err` there.
"""

import contextlib
import ctypes
import json
import os
import socket
import subprocess
import sys
import termios
import threading
from pathlib import Path

directory, handle = Path(sys.argv[1]), sys.argv[2]
os.chdir(directory)
spec, copies = Path("process.json").read_bytes(), []


def copy(source, sink, wait=True):
    def work():
        with contextlib.suppress(OSError):
            while data := os.read(source, 1 << 16):
                while Path("stalled").exists():
                    threading.Event().wait(0.05)
                os.write(sink, data)
        if not os.isatty(sink):
            os.close(sink)

    (thread := threading.Thread(target=work, daemon=True)).start()
    copies.extend([thread] * wait)


def fifo(name):
    os.mkfifo(name)
    reader, writer = os.open(name, os.O_RDONLY | os.O_NONBLOCK), os.open(name, os.O_WRONLY)
    os.set_blocking(reader, True)
    return reader, writer


def file(name):
    return os.open(name, os.O_WRONLY | os.O_CREAT | os.O_APPEND)


def follow_sizes(master):
    for line in open("sizes", "r+b", buffering=0):  # noqa: SIM115
        termios.tcsetwinsize(master, tuple(map(int, line.split())))


def take_terminal(listener, given):
    master = socket.recv_fds(listener.accept()[0], 4096, 1)[1][0]
    copy(master, file("out"))
    copy(given, master, wait=False)
    threading.Thread(target=follow_sizes, args=[master], daemon=True).start()


ctypes.CDLL(None).prctl(36, 1, 0, 0, 0)
given = os.open("input", os.O_RDONLY)
(process, to_process), (from_log, log) = os.pipe(), os.pipe()
os.write(to_process, spec), os.close(to_process), os.dup2(process, 0)
words = ["tardis-runc", "--debug", "--log", f"/proc/{os.getpid()}/fd/{log}", "--log-format", "json", "exec"]
words += ["--detach", "--pid-file", directory / "pidfile", "-p", f"/proc/{os.getpid()}/fd/0"]
if has_terminal := json.loads(spec).get("terminal"):
    listener = socket.create_server("console", family=socket.AF_UNIX)
    words += ["--tty", "--console-socket", "console"]
    streams = [subprocess.DEVNULL] * 3
else:
    (stdin, to_stdin), (from_stdout, stdout), (from_stderr, stderr) = map(fifo, ("stdin", "stdout", "stderr"))
    copy(given, to_stdin, wait=False), copy(from_stdout, file("out")), copy(from_stderr, file("err"))
    streams = [stdin, stdout, stderr]
code = subprocess.call(
    [*words, handle], stdin=streams[0], stdout=streams[1], stderr=streams[2], pass_fds=[log]
)
for fd in log, *(() if has_terminal else streams):
    os.close(fd)
with open(from_log, "rb") as lines:
    Path("log").write_bytes(lines.read())
if code:
    Path("refused").write_text(str(code))
    sys.exit()
if has_terminal:
    take_terminal(listener, given)
pid, ended = int(Path("pidfile").read_text()), 0
Path("started").touch()
while ended != pid:
    ended, status = os.wait()
Path("ended").touch()
for thread in copies:
    thread.join()
code = os.waitstatus_to_exitcode(status)
Path("exitcode").write_text(str(code if code >= 0 else 128 - code))
