"""`python -m tardis.undo`: a volume's watcher, and the guard that sees to it that the job never hangs on it.

The job's opens wait while either of the two has the fanotify group open, and go on by themselves when both
have gone. If the watcher dies or stalls, the guard says in the record that it is incomplete, and leaves.
"""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import select
import signal
import socket
import sys
import threading
import time
from pathlib import Path

from tardis import files, records, settings
from tardis.errors import TardisError
from tardis.linux import companion, libc
from tardis.linux.process import Process
from tardis.undo import REMEDY, kernel, link
from tardis.undo.journal import UndoRecord
from tardis.undo.place import Site
from tardis.undo.volumes import Watched
from tardis.undo.watcher import Watcher

# Longer than the kernel takes to break a lease.
_STALL = 60
# When a node goes down, its processes end one after the other. The job's opens wait meanwhile.
_GRACE, _LONGEST_HOLD = 1, 5
_PREDECESSOR = 10
_PULSE, _RECORDING, _DONE, _STILL_LAPSED = b".", b"r", b"=", b"!"


def main() -> None:
    if os.fork():
        os._exit(0)
    if not (text := sys.stdin.read()):
        return
    order, state_dir = json.loads(text), settings.load().state_dir
    volume, init = records.load(Watched, order["volume"]), records.load(Process, order["init"])
    companion.harden()
    try:
        requests = _listen(volume, state_dir)
        opens = _released_first(kernel.fanotify(kernel.HOLDING | kernel.WITH_THREADS))
    except OSError as error:
        _say(f"it cannot be watched: {error.strerror or error}")
        return
    news, tell = os.pipe()
    tell = _released_first(tell)
    if not (watcher := os.fork()):
        os.close(news)
        _watch(volume, init, order["checkpoint"], order["has_lapsed"], state_dir, opens, requests, tell)
        os._exit(0)
    os.close(tell)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    # A socket that nobody listens on tells the agent that the record has yet to be told of a lapse.
    if _guard(volume, init, state_dir, watcher, opens, news) or not init.alive():
        libc.use_files_as(0, 0)
        link.socket_path(volume, state_dir).unlink(missing_ok=True)


def _released_first(fd: int) -> int:
    """A process that ends releases its files from the highest number down.

    Releasing any other fanotify group waits for the opens that are held, so those must be let go before.
    """
    with open(fd, "rb", buffering=0):
        return fcntl.fcntl(fd, fcntl.F_DUPFD_CLOEXEC, 512)


def _listen(volume: Watched, state_dir: Path) -> socket.socket:
    if not link.has_ended(volume, state_dir, _PREDECESSOR):
        raise OSError("an earlier container's watcher is still at work")
    files.make_private_directory((path := link.socket_path(volume, state_dir)).parent)
    path.unlink(missing_ok=True)
    requests = socket.socket(socket.AF_UNIX)
    with files.short_path(path) as short:
        requests.bind(str(short))
    requests.listen()
    return requests


def _say(problem: str) -> None:
    with contextlib.suppress(OSError):
        os.write(1, json.dumps(problem).encode() + b"\n")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _watch(
    volume: Watched,
    init: Process,
    checkpoint: str | None,
    has_lapsed: bool,
    state_dir: Path,
    opens: int,
    requests: socket.socket,
    tell: int,
) -> None:
    watcher, told_at, told, warned = None, 0.0, False, 0

    def pulse() -> None:
        nonlocal told_at, told
        is_recording = bool(watcher and watcher.tracker.is_recording)
        if time.monotonic() - told_at > 0.2 or is_recording != told:
            with contextlib.suppress(BrokenPipeError):
                os.write(tell, _RECORDING if is_recording else _PULSE)
            told_at, told = time.monotonic(), is_recording

    def warn() -> None:
        nonlocal warned
        assert watcher
        tree = watcher.tracker.tree
        if watcher.tracker.is_recording and tree.obstacles and warned != tree.journal:
            warned, (path, why) = tree.journal, next(iter(tree.obstacles.items()))
            with place.as_root():
                _warn(volume.shown_as(path), why)

    try:
        (place := Site(volume, state_dir)).probe()
        (watcher := Watcher(place, init, opens, pulse)).start(checkpoint, has_lapsed=has_lapsed)
    except (OSError, TardisError) as error:
        _say(f"no undo record can be kept: {error}")
        os.write(tell, _STILL_LAPSED if has_lapsed else _DONE)
        return
    _say("")
    try:
        watcher.serve(requests, warn)
        os.write(tell, _DONE)
    except (OSError, TardisError) as error:
        os.write(tell, f"\n{error}".encode(errors="backslashreplace")[:500])
    except Exception as error:
        from tardis import log

        libc.use_files_as(0, 0)
        log.setup(settings.load(), "task")
        log.failure("task.failed", f"the watcher of {volume.destination} failed", error)


def _guard(volume: Watched, init: Process, state_dir: Path, watcher: int, opens: int, news: int) -> bool:
    """Returns whether the record is truthful, now that the watcher has gone."""
    last, why = b"", "its watcher ended"
    while True:
        if not select.select([news], [], [], _STALL)[0]:
            why = "its watcher stalled"
            break
        if not (heard := os.read(news, 4096)):
            break
        last = (last + heard)[-4096:]
    os.kill(watcher, signal.SIGKILL)
    if last.endswith((_DONE, _STILL_LAPSED)) and b"\n" not in last:
        return last.endswith(_DONE)
    why = last.partition(b"\n")[2].decode(errors="replace") or why
    time.sleep(_GRACE)
    if not init.alive() and why == "its watcher ended":
        return True
    # The volume may be what has stalled.
    (release := threading.Timer(_LONGEST_HOLD, os.close, [opens])).start()
    _warn(volume.destination, why)
    try:
        record = UndoRecord(Site(volume, state_dir))
        if record.exists() or _RECORDING in last.partition(b"\n")[0]:
            record.break_off(why)
    except OSError:
        return False
    finally:
        release.cancel()
    return True


def _warn(path: str, why: str) -> None:
    from tardis import log, units

    log.setup(settings.load(), "task")
    writes = f"the job's writes to {units.show_text(path)}"
    message = f"until its next checkpoint, {writes} cannot be undone: {why}"
    log.warning("job.at_risk", message, reason="file_changed", hint=REMEDY)


if __name__ == "__main__":
    main()
