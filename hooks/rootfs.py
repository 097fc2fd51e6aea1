"""tardis-hook-rootfs: puts a checkpoint's files in at prestart, and rolls them back at poststop."""

from __future__ import annotations

import gc
import os
import sys


def main() -> int:
    # runc keeps calling poststop long after the restore. That must cost next to nothing.
    plan = sys.argv[2].removeprefix("--plan=") if len(sys.argv) == 3 else ""
    if plan.startswith("/") and not os.path.exists(f"{plan}/plan.json"):
        return 0
    gc.disable()
    # The call that the wrapper registers needs no parser, and no code that checks a checkpoint.
    if plan.startswith("/") and sys.argv[2] != plan and sys.argv[1] in ("prestart", "poststop"):
        from tardis.hooks import rootfs_plan

        return rootfs_plan.main(sys.argv[1], plan)
    from tardis.hooks import rootfs_command

    return rootfs_command.main()
