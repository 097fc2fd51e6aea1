"""The new container's SELinux or AppArmor labels. CRIU would give the job those of the old one."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from tardis.bundle.config import Bundle
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring
from tardis.runc import argv


class Labels(Repair):
    def during_restore(self, restoring: Restoring) -> contextlib.AbstractContextManager[None]:
        restoring.flags.extend(flags(restoring.bundle))
        return contextlib.nullcontext()


def flags(bundle: Bundle) -> Iterator[argv.Option]:
    if label := bundle.process.get("selinuxLabel"):
        yield argv.option("lsm-profile", f"selinux:{label}")
    elif profile := bundle.process.get("apparmorProfile"):
        yield argv.option("lsm-profile", f"apparmor:{profile}")
    if context := bundle.linux.get("mountLabel"):
        yield argv.option("lsm-mount-context", context)
