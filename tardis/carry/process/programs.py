"""Processes whose program is a memfd. CRIU saves one without a word, and then cannot restore it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from tardis.carry import blame
from tardis.carry.base import Check, Repair
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import memory_maps
from tardis.execs import program
from tardis.linux import process


class Programs(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        for pid in saving.survey.pids:
            name = _program(pid)
            if name.startswith("/memfd:") and name.endswith(" (deleted)") and name != program.SHOWN_AS:
                message = "a process runs a program that is only in memory, which CRIU cannot restore"
                remedy = "Have the job write that program to a file, and run it from there"
                yield blame.on_process(pid, "memory_program", Verdict.REFUSED, message, remedy, may_pass=True)

    def edit_images(self, saving: Saving) -> None:
        """A keeper never looks at /proc/self/exe, so it can have the first process's."""

        def image(pid: int) -> Path:
            return saving.images / memory_maps.name(process.inner_pid(pid))

        for pid in saving.survey.pids:
            if _program(pid) == program.SHOWN_AS:
                memory_maps.set_program(image(pid), memory_maps.read(image(saving.pid)).program)


def _program(pid: int) -> str:
    """A zombie has none."""
    with contextlib.suppress(OSError):
        return os.readlink(f"/proc/{pid}/exe")
    return ""
