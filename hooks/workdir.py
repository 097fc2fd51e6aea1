"""tardis-hook-workdir: the work directory's bind mount and the cwd."""

import os
import sys


def main() -> int:
    # runc waits for this in a restore by the wrapper, which has just added the mount itself.
    source = sys.argv[2].removeprefix("--source=") if sys.argv[1:2] == ["prestart"] and sys.argv[2:] else ""
    if "TARDIS_GATE" in os.environ and os.path.isdir(source):
        return 0
    from tardis.hooks import workdir_command

    return workdir_command.main()
