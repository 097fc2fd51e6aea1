"""One `runc restore`, held at a gate until the files are safe and the agent is watching."""

from __future__ import annotations

import contextlib
import subprocess
import time
from dataclasses import replace
from pathlib import Path

from tardis import log, units
from tardis.bundle import edits
from tardis.bundle.config import Bundle
from tardis.carry.files import marks, plan
from tardis.carry.files.marks import Mark, MarkState
from tardis.carry.network import connected
from tardis.carry.registry import resources
from tardis.carry.situation import Restoring
from tardis.criu import explain, program, steering
from tardis.errors import (
    Reason,
    RefusedError,
    RestoreError,
)
from tardis.layer import overlay
from tardis.lifecycle import agent_link, claims
from tardis.lifecycle.restore import launch, selection
from tardis.lifecycle.restore.selection import Failures, Selection
from tardis.linux import process
from tardis.linux.process import Deadline, Process
from tardis.node import scratch, transitions
from tardis.node.context import Node
from tardis.node.record import NO_MANIFEST, Operation, OperationKind, Record
from tardis.runc import argv, call, console
from tardis.runc.argv import Invocation

# For a dump that plain runc made. Each is harmless if that dump did not need it.
_ASSUMED_OPTIONS = "file-locks", "ext-unix-sk", "tcp-close"


class Restore:
    def __init__(
        self, record: Record, bundle: Bundle, selected: Selection, node: Node, failures: Failures
    ) -> None:
        self.failures = failures
        self.record, self.bundle, self.selected, self.node = record, bundle, selected, node
        self.state, self.lease = node.state, claims.lease_of(record, node)
        self.resources = resources()
        self.scratch = self.state.scratch(record.container)
        self.undo_dir = node.state_dir / "undo" / record.run
        size = sum(selected.manifest.restored_sizes.values()) if selected.manifest else 0
        self.deadline = Deadline(node.restore_timeout or 60 + 20 * size / units.GIB)

    def run(self, original: Invocation) -> subprocess.Popen[bytes]:
        planned = self._arm_hook()
        modified = argv.as_restore(original, self.selected.images, self.scratch)
        start_follows = original.subcommand == "create"
        is_held = start_follows and connected.gets_network_at_start(self.record, self.bundle)
        is_due = is_held or any(each.acts_at_start(self.record, self.bundle) for each in self.resources)
        steps = "post-setup-namespaces", "post-restore", "pre-resume", "post-resume"
        with contextlib.ExitStack() as stack:
            relay = (
                stack.enter_context(console.relay(self.scratch)) if original.value("console-socket") else None
            )
            if relay:
                modified = modified.replacing(argv.option("console-socket", relay.path))
            gate = stack.enter_context(steering.gate(self.scratch, *steps))
            restoring = Restoring(self.record, self.bundle, self.node, self.selected.images, self.scratch)
            restoring.variables["PATH"] = program.search_path(self.node, self.scratch)
            with contextlib.ExitStack() as during:
                for resource in self.resources:
                    during.enter_context(resource.during_restore(restoring))
                modified = modified.leading(
                    *(each for each in restoring.flags if not original.value(each.name))
                )
                self._configure_criu(gate, restoring.options)
                log.info("call.modified", "restoring", argv=original.argv, modified_argv=modified.argv)
                # If we are killed, the engine removes the bundle, and runc must not make it again.
                variables = gate.variables | restoring.variables
                runc = call.spawn(
                    self.record.runc.path,
                    modified.argv,
                    variables,
                    dies_with_us=True,
                    before_exec=restoring.before_exec,
                )
                operation = Operation(OperationKind.RESTORE, Process.current(), Process.of(runc.pid))
                self.record = self.state.apply(self.record, transitions.operating, operation)
                pid = self._reach(gate, runc, original)
                for resource in self.resources:
                    resource.namespaces_made(restoring, pid)
                gate.open()
                pid = self._reach(gate, runc, original)
                for resource in self.resources:
                    resource.processes_made(restoring, pid)
            self._hand_over(pid, planned, start_follows, start_due=start_follows and is_due)
            gate.open()
            if gate.wait(runc, max(self.deadline.left, 10)) is not None:
                for resource in self.resources:
                    with log.tolerated("restore.cleanup_failed", "CRIU has left something in the container"):
                        resource.before_resume(restoring, pid)
                launch.hold(self.record)
                gate.open()
                if gate.wait(runc, max(self.deadline.left, 10)) is not None and not is_held:
                    launch.release(self.record, self.node)
                gate.open()
            if modified.detached:
                self._await(runc, original)
            else:
                process.wait_until(
                    lambda: runc.poll() is not None or self.record.status(), self.deadline.left
                )
            if relay:
                self._pass_terminal_on(relay, Path(original.value("console-socket")).absolute())
        self._finish(original)
        if is_due and not start_follows:
            launch.run(self.record, self.node)
        return runc

    def _arm_hook(self) -> plan.Plan:
        found, layer = self.selected.manifest, overlay.locate(self.bundle.rootfs)
        work = self.record.volume.work if self.record.options.workdir_container_path else None
        restored = None
        if found:
            was_restored = self.selected.history.restored == found.id
            restored = plan.Restored(str(self.record.job), found.id, found.left_running, was_restored)
        planned = plan.Plan(
            self.bundle.path,
            self.selected.images,
            Process.current(),
            self.selected.layer,
            layer.upper if layer else None,
            self.selected.mark,
            work,
            found.open_files if found else {},
            self.lease.id,
            repeatable=self.record.options.repeatable_writes,
            restored=restored,
        )
        self.state.plan_link(self.record.container).symlink_to(self.undo_dir)
        plan.write_plan(self.undo_dir, planned)
        return planned

    def _configure_criu(self, gate: steering.Gate, more: list[str]) -> None:
        repeated = self.selected.manifest.options if self.selected.manifest else _ASSUMED_OPTIONS
        options = [*steering.COMMON, *repeated, *more, "network-lock skip", gate.option]
        if self.selected.manifest and self.selected.manifest.ran_on.baseline:
            # CRIU would refuse the state of registers that the job has never used.
            options.append("cpu-cap=none")
        inherited = edits.inherited_criu_config(self.bundle.spec)
        steering.configure(self.state.criu_config(self.record.container), inherited, options)

    def _reach(self, gate: steering.Gate, runc: subprocess.Popen[bytes], original: Invocation) -> int:
        if (pid := gate.wait(runc, self.deadline.left)) is None:
            raise self._failure(runc, original)
        return pid

    def _await(self, runc: subprocess.Popen[bytes], original: Invocation) -> None:
        if (
            not process.wait_until(lambda: runc.poll() is not None, max(self.deadline.left, 10))
            or runc.returncode
        ):
            # runc has killed the process, if it ever ran.
            plan.rearm(self.undo_dir)
            raise self._failure(runc, original)

    def _pass_terminal_on(self, relay: console.Relay, socket: Path) -> None:
        """Without the engine listening, a fresh start would fail too. The checkpoint is not at fault."""
        try:
            relay.pass_on(socket)
        except OSError as error:
            self.record.runc.run("delete", "--force", self.record.container.id)
            raise RefusedError(
                f"the console socket {socket} cannot be used: {error}", reason=Reason.IO_ERROR
            ) from None

    def _hand_over(self, pid: int, planned: plan.Plan, start_follows: bool, start_due: bool) -> None:
        """The last steps before the process runs."""
        found = self.selected.manifest
        id, taken, progress = (found.id, found.created, found.progress) if found else (None, None, None)

        def on_store() -> None:
            self.lease.check()
            if newer := [
                item for each in self.resources for item in each.displaced(planned, self.undo_dir, id)
            ]:
                from tardis.lifecycle.restore import wound_back

                wound_back.keep(self.lease, newer, self.scratch / "wound-back", self.node)
            if self.failures and self.selected.entry:
                selection.make_current(self.lease, self.selected.entry, self.failures, self.node)
            self.lease.write_history(replace(self.selected.history, restored=id))
            self.lease.confirm()

        self.lease.store.together(on_store)
        if found and found.ran_on.baseline:
            self.state.apply(self.record, transitions.held_to, found.ran_on.baseline)
        self.record = self.state.apply(
            self.record,
            transitions.restored,
            Process.of(pid),
            time.time(),
            start_follows=start_follows,
            checkpoint=id or NO_MANIFEST,
            taken=taken,
            progress=progress,
            start_due=start_due,
        )
        agent_link.watch(self.node)
        marks.write(self.bundle, Mark(MarkState.RAN, id or ""))
        for resource in self.resources:
            resource.settle(planned, self.undo_dir)
        plan.disarm(self.undo_dir)

    def _finish(self, original: Invocation) -> None:
        with log.tolerated("restore.cleanup_failed", "scratch files were left"):
            if original.value("work-path"):
                with contextlib.suppress(OSError):
                    import shutil

                    shutil.copy(self.scratch / "restore.log", original.value("work-path"))
            self.state.plan_link(self.record.container).unlink()
            scratch.clear(self.record, self.node, self.undo_dir)
            scratch.drop_fetched(self.record.job, self.record.volume.store, self.node)
            self.state.apply(self.record, transitions.operation_ended)

    def _failure(self, runc: subprocess.Popen[bytes], original: Invocation) -> RestoreError:
        timed_out = runc.poll() is None
        call.end(Process.of(runc.pid))
        runc.poll()
        hint = scratch.keep_log(self.scratch / "restore.log", self.record, self.node)
        if timed_out:
            message = f"the restore did not end within restore_timeout ({self.deadline.seconds:.0f}s)"
            return RestoreError(message, hint=hint, reason="timeout")
        if from_hook := plan.failure(self.undo_dir):
            return from_hook
        said = explain.last_error(Path(original.value("log"))) if original.value("log") else ""
        fallback = said or f"runc restore exited {runc.returncode}", Reason.RUNC_FAILED
        message, reason = ("hook" not in said and explain.failure(self.scratch / "restore.log")) or fallback
        if reason in explain.UNEXPLAINED:
            needed = self.selected.manifest.memory if self.selected.manifest else 0
            limit = self.bundle.memory_limit
            message, reason = explain.node_fault(said, self.scratch, needed, limit, self.node) or (
                message,
                reason,
            )
        return RestoreError(message, hint=hint, reason=reason)
