"""One `runc checkpoint`, held at CRIU's last step: every image is complete and the process still lives."""

from __future__ import annotations

import contextlib
import os
import re
import subprocess
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from tardis import log
from tardis.bundle import edits
from tardis.bundle.config import Bundle
from tardis.carry import processes
from tardis.carry.base import Resource
from tardis.carry.process import timers, waits
from tardis.carry.registry import resources
from tardis.carry.situation import Saving
from tardis.checkpoint import findings, manifest, publish
from tardis.checkpoint.findings import Finding
from tardis.criu import explain, program, steering
from tardis.errors import (
    CheckpointError,
    Reason,
)
from tardis.lifecycle.save import freeze
from tardis.lifecycle.save.savers import Saver
from tardis.linux import process
from tardis.linux.process import Deadline, Process
from tardis.linux.worker import Worker
from tardis.node.context import Node
from tardis.node.record import Record, Trigger
from tardis.node.scratch import keep_log
from tardis.runc import argv, call
from tardis.runc.argv import Invocation
from tardis.runc.status import Status

_ALWAYS = "file-locks", "ext-unix-sk", "link-remap"
_DUMP_ONLY = (
    # A connection that is not accepted yet would fail the dump.
    "skip-in-flight",
    # The largest that CRIU takes. By default, a deleted file above 1 MiB fails the dump.
    "ghost-limit 4095M",
)
# CRIU writes none of these until it has stopped every process.
_SIGNS_OF_A_FREEZE = "files.img", "pages-1.img", "pages-65537.img"

# The kinds of finding for which CRIU would keep the job frozen until its own timeout.
_CRIU_HANGS_ON = "traced", "main_thread"


class Dump:
    def __init__(
        self,
        record: Record,
        running: Status,
        images: Path,
        gate: steering.Gate,
        deadline: Deadline,
        node: Node,
    ) -> None:
        self.record, self.running, self.images, self.node = record, running, images, node
        self._gate, self._deadline = gate, deadline
        self._output = Path(gate.variables["TARDIS_GATE"]).with_name("runc.out")
        self._runc: subprocess.Popen[bytes]
        self._at_gate = False
        self.resources = resources()
        self._saving: Saving | None = None
        self._during = contextlib.ExitStack()
        self.findings: tuple[Finding, ...] = ()
        # The CRIU options that a restore must repeat.
        self.options: list[str] = []
        self.saver: Saver | None = None

    def prepare(self, bundle: Bundle, original: Invocation, leave_running: bool, trigger: Trigger) -> None:
        """The last step before the job is held up."""
        where, keeps_tcp = (self.images, self._output.parent), original.flag("tcp-established")
        self._saving = Saving(
            self.record,
            bundle,
            self.running,
            trigger,
            self._deadline,
            *where,
            leave_running,
            keeps_tcp,
            self.saver.archive if self.saver else None,
        )
        for resource in self.resources:
            resource.before_dump(self._saving)

    @property
    def saving(self) -> Saving:
        assert self._saving
        return self._saving

    def start(self, bundle: Bundle, original: Invocation, leave_running: bool) -> Process:
        if not self._saving:
            self.prepare(bundle, original, leave_running, Trigger.MANUAL)
        wanted = [option for each in self.resources for option in each.dump_options(self.saving)]
        wanted = [*_ALWAYS, *wanted, *["shell-job"] * original.flag("shell-job")]
        self.options = [option for option in wanted if option in manifest.OPTIONS]
        config = self.node.state.criu_config(self.record.container)
        modified = argv.redirected(original, self.images, leave_running=leave_running)
        variables = self._gate.variables | {"PATH": program.search_path(self.node, self._output.parent)}
        variables |= timers.criu_variables(processes.tree(self.running))
        if self.running.criu_config != config:
            # runc did not create this container with our file, and its flags override this variable.
            variables["CRIU_CONFIG_FILE"] = str(config)
            flags = [argv.option(name) for name in self.options if name not in ("tcp-close", "link-remap")]
            modified = modified.leading(*flags, argv.option("manage-cgroups-mode", "ignore"))
        log.info("call.modified", "checkpointing", argv=original.argv, modified_argv=modified.argv)
        with contextlib.ExitStack() as stack:
            more, inherited = stack.enter_context(self.saver.starting_criu()) if self.saver else ([], ())
            options = [*steering.COMMON, *wanted, *_DUMP_ONLY, *more, self._gate.option]
            steering.configure(config, edits.inherited_criu_config(bundle.spec), options)
            self._runc = call.spawn_with(
                self.record.runc.path, modified.argv, self._output, variables, inherited
            )
        return Process.of(self._runc.pid)

    def await_start(self) -> None:
        """Until CRIU is ready to stop the processes. It waits there for `freeze`."""
        self._reached(self._deadline.left)

    def freeze(self) -> None:
        """Freeze the container, and return once CRIU has taken its processes over."""
        for resource in self.resources:
            resource.before_freeze(self.saving)
        noted = waits.path(self.record, self.node)
        found = freeze.at_rest(self.running, noted, self._deadline.left)
        waits.add_to_checkpoint(self.images, self.running.init.pid, found)
        # Anything that was read of the job until now is out of date.
        saving = self._saving = replace(self.saving)
        self.findings = self._ask(lambda resource: resource.inspect(saving))
        # A check goes on, to hear what CRIU has to say as well.
        if saving.trigger != Trigger.CHECK or any(each.kind in _CRIU_HANGS_ON for each in self.findings):
            self.refuse_obstacles()
        for resource in self.resources:
            self._during.enter_context(resource.during_dump(saving))
        self._await_seizure()

    def refuse_obstacles(self) -> None:
        if self.findings and self.findings[0].refuses:
            raise findings.refusal(self.findings)

    def close(self) -> None:
        self._during.close()

    def _ask(self, question: Callable[[Resource], Iterable[Finding]]) -> tuple[Finding, ...]:
        def ask() -> tuple[Finding, ...]:
            return findings.ranked(found for each in self.resources for found in question(each))

        # Only an open file on a volume can stall, and a worker would lengthen the freeze.
        if not any(map(self.saving.bind_of, self.saving.descriptors)):
            return ask()
        return Worker(ask).result(max(self._deadline.left, 1), self.too_slow())

    def _await_seizure(self) -> None:
        self._at_gate = False
        self._gate.open()
        while not any((self.images / name).exists() for name in _SIGNS_OF_A_FREEZE):
            if self._reached(0.004):
                break

    def await_images(self) -> None:
        self._reached(self._deadline.left)
        self.close()
        if not any(self.images.glob("pages-*.img")) or os.path.lexists(self.images / "parent"):
            message = "CRIU did not write all of the job's memory to the checkpoint"
            raise CheckpointError(
                message, hint="See what /etc/criu/default.conf asks of it", reason="unsupported"
            )
        for resource in self.resources:
            resource.edit_images(self.saving)

    def open_gate(self) -> None:
        """CRIU now ends the process, or thaws it."""
        self._gate.open()
        if not process.wait_until(lambda: self._runc.poll() is not None, max(self._deadline.left, 10)):
            raise self.too_slow()
        if self._runc.returncode:
            raise self._failure()

    def criu_version(self) -> str:
        with contextlib.suppress(OSError), (self.images / "dump.log").open("rb") as file:
            if found := re.search(rb"Version: ([\w.+-]+)", file.read(1 << 16)):
                return found[1].decode()
        return ""

    def copy_logs(self, directory: str) -> None:
        """Some callers read these from the --work-path that they gave."""
        for name in publish.LATE if directory else ():
            with contextlib.suppress(OSError):
                Path(directory).mkdir(0o700, parents=True, exist_ok=True)
                import shutil

                shutil.copyfile(self.images / name, Path(directory, name))

    def too_slow(self) -> CheckpointError:
        return CheckpointError(
            f"it did not end within {self._deadline.seconds:.0f}s",
            hint="Raise checkpoint_timeout, or stop_timeout for a checkpoint on stop",
            reason="timeout",
        )

    def _reached(self, timeout: float) -> bool:
        wait = Deadline(timeout)
        while not self._at_gate:
            self._at_gate = self._gate.wait(self._runc, min(wait.left, 0.1)) is not None
            if self.saver:
                self.saver.check()
            if not wait.left or self._runc.poll() is not None:
                break
        if not self._at_gate and self._runc.poll() is not None:
            raise self._failure()
        if not self._at_gate and not self._deadline.left:
            raise self.too_slow()
        return self._at_gate

    def _failure(self) -> CheckpointError:
        hint = keep_log(self.images / "dump.log", self.record, self.node)
        said = explain.last_error(self._output) or self._output.read_text(errors="replace").strip()[-500:]
        fallback = said or f"runc checkpoint exited {self._runc.returncode}", Reason.RUNC_FAILED
        held = processes.descriptor_names(processes.tree(self.running))
        message, reason = explain.failure(self.images / "dump.log", held) or fallback
        if reason in explain.UNEXPLAINED:
            message, reason = explain.node_fault(said, self.images, settings=self.node) or (
                message,
                reason,
            )
        if reason not in (Reason.UNSUPPORTED, Reason.CRIU_FAILED, Reason.CONNECTION_BUSY):
            return CheckpointError(message, hint=hint, reason=reason)
        explained = self._ask(lambda resource: resource.explain(self.saving))
        if explained or any(each.refuses for each in self.findings):
            return findings.refusal(findings.ranked([*explained, *self.findings]), hint)
        return CheckpointError(message, hint=hint, reason=reason)


@contextlib.contextmanager
def prepared(
    record: Record, running: Status, images: Path, scratch: Path, deadline: Deadline, node: Node
) -> Iterator[Dump]:
    """Leaving this without `open_gate` fails the dump, and the process runs on."""
    with (
        steering.gate(scratch, "pre-dump", "post-dump") as gate,
        contextlib.closing(Dump(record, running, images, gate, deadline, node)) as dump,
    ):
        yield dump
