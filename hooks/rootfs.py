"""tardis-hook-rootfs: puts a checkpoint's files in at prestart, and rolls them back at poststop."""

import os
import sys


def main() -> int:
    # runc waits for the calls that the wrapper has registered, so these import next to nothing.
    if len(sys.argv) == 3 and sys.argv[2].startswith("--plan=/"):
        plan = sys.argv[2].removeprefix("--plan=")
        # runc keeps calling poststop long after the restore.
        if not os.path.exists(f"{plan}/plan.json"):
            return 0
        if sys.argv[1] == "prestart":
            return _ask_standby(plan)
    from tardis.hooks import rootfs_command

    return rootfs_command.main()


def _ask_standby(plan: str) -> int:
    """Have the wrapper's `carry.files.standby` put the files in."""
    import _socket

    link = _socket.socket(_socket.AF_UNIX)
    try:
        os.chdir(plan)
        link.connect("standby")
    except (FileNotFoundError, ConnectionRefusedError) as error:
        answer = os.fsencode(f"the restore that planned this has ended: {error}")
    else:
        answer = link.recv(4096) or b"the process that puts the files in was killed"
    if answer != b"done":
        os.write(2, b"tardis-hook-rootfs: " + answer + b"\n")
    return int(answer != b"done")
