"""One `runc checkpoint`, held twice: before CRIU stops the processes, and once every image is complete."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

from tardis import log
from tardis.bundle import edits
from tardis.carry.departure import Departure
from tardis.checkpoint import findings, manifest, publish
from tardis.criu import explain, program, steering
from tardis.errors import CheckpointError, Reason
from tardis.lifecycle.save.savers import Sink
from tardis.lifecycle.save.subject import Subject
from tardis.linux import process
from tardis.linux.process import Deadline, Process
from tardis.node.scratch import keep_log
from tardis.runc import argv, call

_ALWAYS = "file-locks", "ext-unix-sk", "link-remap"
_DUMP_ONLY = (
    # A connection that is not accepted yet would fail the dump.
    "skip-in-flight",
    # The largest that CRIU takes. By default, a deleted file above 1 MiB fails the dump.
    "ghost-limit 4095M",
)
# CRIU writes neither of these, and sends no memory, until it has stopped every process.
_SIGNS_OF_A_FREEZE = "files.img", "pages-1.img"


class Dump:
    """Creating it starts runc. Closing the gate before `finish` fails the dump, and the job runs on.

    The methods that wait take the job's `Departure`, to explain a failure with.
    """

    def __init__(
        self, job: Subject, sink: Sink, gate: steering.Gate, options: list[str], variables: dict[str, str]
    ) -> None:
        self._job, self._sink, self._gate, self._at_gate = job, sink, gate, False
        self._output = job.scratch / "runc.out"
        wanted = [*_ALWAYS, *options, *["shell-job"] * job.call.flag("shell-job")]
        # The CRIU options that a restore must repeat.
        self.options = tuple(option for option in wanted if option in manifest.OPTIONS)
        config = job.node.state.criu_config(job.record.container)
        modified = argv.redirected(job.call, sink.images, leave_running=job.request.leave_running)
        variables = gate.variables | variables | {"PATH": program.search_path(job.node, job.scratch)}
        if job.running.criu_config != config:
            # runc did not create this container with our file, and its flags override this variable.
            variables["CRIU_CONFIG_FILE"] = str(config)
            flags = [argv.option(name) for name in self.options if name not in ("tcp-close", "link-remap")]
            modified = modified.leading(*flags, argv.option("manage-cgroups-mode", "ignore"))
        log.info("call.modified", "checkpointing", argv=job.call.argv, modified_argv=modified.argv)
        with sink.starting_criu() as (more, inherited):
            lines = [*steering.COMMON, *wanted, *_DUMP_ONLY, *more, gate.option]
            steering.configure(config, edits.inherited_criu_config(job.bundle.spec), lines)
            self._runc = call.spawn_with(
                job.record.runc.path, modified.argv, self._output, variables, inherited
            )
        self.runc = Process.of(self._runc.pid)

    def await_gate(self, carried: Departure) -> None:
        self._reached(self._job.deadline.left, carried)

    def seize(self, frozen: Departure) -> None:
        """Open the first gate, and return once CRIU has taken the processes over."""
        self._at_gate, sink = False, self._sink
        self._gate.open()
        while not (sink.has_received_memory() or any((sink.images / n).exists() for n in _SIGNS_OF_A_FREEZE)):
            if self._reached(0.004, frozen):
                break

    def check_memory(self) -> None:
        """At the second gate: raise unless the job's memory went where it was meant to."""
        images = self._sink.images
        has_memory = self._sink.has_received_memory() or any(images.glob("pages-*.img"))
        if not has_memory or os.path.lexists(images / "parent"):
            message = "CRIU did not write all of the job's memory to the checkpoint"
            raise CheckpointError(
                message, hint="See what /etc/criu/default.conf asks of it", reason="unsupported"
            )

    def finish(self, frozen: Departure, logs: Path) -> None:
        """Open the second gate, so that CRIU ends the processes or lets go of them. Its log is in `logs`."""
        self._gate.open()
        if not process.wait_until(lambda: self._runc.poll() is not None, max(self._job.deadline.left, 10)):
            raise self._job.late
        if self._runc.returncode:
            raise self._failure(frozen, logs)

    def version(self) -> str:
        """CRIU's, as its log gives it."""
        with contextlib.suppress(OSError), (self._sink.images / "dump.log").open("rb") as file:
            if found := re.search(rb"Version: ([\w.+-]+)", file.read(1 << 16)):
                return found[1].decode()
        return ""

    def _reached(self, timeout: float, carried: Departure) -> bool:
        wait = Deadline(timeout)
        while not self._at_gate:
            self._at_gate = self._gate.wait(self._runc, min(wait.left, 0.1)) is not None
            self._sink.check()
            if not wait.left or self._runc.poll() is not None:
                break
        if not self._at_gate and self._runc.poll() is not None:
            raise self._failure(carried, self._sink.images)
        if not self._at_gate and not self._job.deadline.left:
            raise self._job.late
        return self._at_gate

    def _failure(self, carried: Departure, logs: Path) -> CheckpointError:
        job = self._job
        hint = keep_log(logs / "dump.log", job.record, job.node)
        said = explain.last_error(self._output) or self._output.read_text(errors="replace").strip()[-500:]
        fallback = said or f"runc checkpoint exited {self._runc.returncode}", Reason.RUNC_FAILED
        held = carried.saving.survey.descriptor_names()
        message, reason = explain.failure(logs / "dump.log", held) or fallback
        if reason in explain.UNEXPLAINED:
            message, reason = explain.node_fault(said, logs, job.node) or (message, reason)
        if reason in (Reason.UNSUPPORTED, Reason.CRIU_FAILED, Reason.CONNECTION_BUSY):
            explained = carried.explain()
            if explained or any(each.refuses for each in carried.findings):
                return findings.refusal(findings.ranked([*explained, *carried.findings]), hint)
        return CheckpointError(message, hint=hint, reason=reason)


def copy_logs(logs: Path, work_path: str) -> None:
    """Some callers read CRIU's log and statistics from the --work-path that they gave."""
    for name in publish.LATE if work_path else ():
        with contextlib.suppress(OSError):
            Path(work_path).mkdir(0o700, parents=True, exist_ok=True)
            Path(work_path, name).write_bytes((logs / name).read_bytes())
