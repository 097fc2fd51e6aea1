"""Bringing a job back: `runc restore`, held at a gate until the files are safe and the agent is watching."""

from __future__ import annotations

import contextlib
import shutil
import subprocess
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from tardis import files, log, process, units, worker
from tardis.bundle import config, edits
from tardis.bundle.config import Bundle
from tardis.checkpoint import history
from tardis.checkpoint.claim import Claim
from tardis.errors import LayerError, RefusedError, RestoreError, TardisError, reason_of
from tardis.layer import overlay
from tardis.lifecycle import agent_link, choose, marks, namespaces, places, repair, rootfs, storage
from tardis.lifecycle.choose import Choice
from tardis.lifecycle.marks import Mark
from tardis.process import Deadline, Process
from tardis.runc import argv, call, console, criu, explain
from tardis.runc.argv import Invocation
from tardis.settings import Settings
from tardis.state import Operation, Record, State

# For a dump that plain runc made. Each is harmless if that dump did not need it.
_ASSUMED_OPTIONS = "file-locks", "ext-unix-sk", "tcp-close"


def attempt(record: Record, original: Invocation, settings: Settings) -> subprocess.Popen[bytes] | None:
    """The runc that restored the job. None if it has to start afresh: the bundle is then ready for that."""
    state, started = State(settings.state_dir), time.monotonic()
    record = state.update(record, operation=Operation("restore", Process.current()))
    try:
        bundle = config.read(record.bundle)
        if choice := choose.choose(record, bundle, settings):
            runc = _Restore(record, bundle, choice, settings).run(original)
            _report(choice, time.monotonic() - started, settings)
            return runc
        failure = None
    except RefusedError:
        repair.after_restore(record, settings)
        raise
    except RestoreError as error:
        failure = error
    except (TardisError, OSError) as error:
        failure = RestoreError(str(error), reason=reason_of(error))
    repair.after_restore(record, settings)
    if failure:
        must_restore = record.options.restore == "required" or original.subcommand == "restore"
        choose.give_up(record, failure, settings, must_restore=must_restore)
    config.edit(record.bundle, lambda spec: edits.remove_hook(spec, edits.ROOTFS_HOOK), settings.oci_schema)
    return None


def _report(choice: Choice, seconds: float, settings: Settings) -> None:
    found = choice.manifest
    size = found.size if found else None
    log.info(
        "restore.succeeded",
        "the job carries on from its checkpoint",
        checkpoint=found and found.id,
        duration=seconds,
        bytes=size,
    )
    agent_link.count(settings, "restore", "succeeded", seconds=seconds, bytes=size)


class _Restore:
    def __init__(self, record: Record, bundle: Bundle, choice: Choice, settings: Settings) -> None:
        self.record, self.bundle, self.choice, self.settings = record, bundle, choice, settings
        self.state = State(settings.state_dir)
        self.scratch = self.state.scratch(record.container)
        self.undo_dir = settings.state_dir / "undo" / record.run
        size = sum(file.decoded_size for file in choice.manifest.files.values()) if choice.manifest else 0
        self.deadline = Deadline(settings.restore_timeout or 60 + 20 * size / units.GIB)

    def run(self, original: Invocation) -> subprocess.Popen[bytes]:
        self._arm_hook()
        modified = argv.as_restore(original, self.choice.images, self.scratch)
        with contextlib.ExitStack() as stack:
            relay = (
                stack.enter_context(console.relay(self.scratch)) if original.value("console-socket") else None
            )
            if relay:
                modified = modified.replacing(argv.option("console-socket", relay.path))
            gate = stack.enter_context(criu.gate(self.scratch, "post-setup-namespaces", "post-restore"))
            self._configure_criu(gate)
            log.info("call.modified", "restoring", argv=original.argv, modified_argv=modified.argv)
            with self._hostname_kept():
                # If we are killed, the engine removes the bundle, and runc must not make it again.
                runc = call.spawn(self.record.runc.path, modified.argv, gate.variables, dies_with_us=True)
                operation = Operation("restore", Process.current(), Process.of(runc.pid))
                self.record = self.state.update(self.record, operation=operation)
                pid = self._reach(gate, runc, original)
                if self.bundle.namespaces.get("network") == "":
                    namespaces.bring_loopback_up(pid)
                gate.open()
                pid = self._reach(gate, runc, original)
            self._hand_over(pid, skip_start=original.subcommand == "create")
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
        return runc

    def _arm_hook(self) -> None:
        found, layer = self.choice.manifest, overlay.locate(self.bundle.rootfs)
        work = self.record.volume.work if self.record.options.workdir_container_path else None
        plan = rootfs.Plan(
            self.bundle.path,
            self.choice.images,
            Process.current(),
            self.choice.layer,
            layer.upper if layer else None,
            self.choice.mark,
            work,
            found.open_files if found else {},
            storage.claim_of(self.record),
        )
        rootfs.plan_link(self.state, self.record.container).symlink_to(self.undo_dir)
        rootfs.write_plan(self.undo_dir, plan)

    def _configure_criu(self, gate: criu.Gate) -> None:
        repeated = self.choice.manifest.options if self.choice.manifest else _ASSUMED_OPTIONS
        options = [*criu.COMMON, *repeated, "network-lock skip", gate.option]
        inherited = edits.inherited_criu_config(self.bundle.spec)
        criu.configure(self.state.criu_config(self.record.container), inherited, options)

    @contextlib.contextmanager
    def _hostname_kept(self) -> Iterator[None]:
        joined = self.bundle.namespaces.get("uts")
        before = namespaces.hostname(joined) if joined else ""
        try:
            yield
        finally:
            if joined:
                namespaces.set_hostname(joined, before)

    def _reach(self, gate: criu.Gate, runc: subprocess.Popen[bytes], original: Invocation) -> int:
        if (pid := gate.wait(runc, self.deadline.left)) is None:
            raise self._failure(runc, original)
        return pid

    def _await(self, runc: subprocess.Popen[bytes], original: Invocation) -> None:
        if (
            not process.wait_until(lambda: runc.poll() is not None, max(self.deadline.left, 10))
            or runc.returncode
        ):
            # runc has killed the process, if it ever ran.
            rootfs.rearm(self.undo_dir)
            raise self._failure(runc, original)

    def _pass_terminal_on(self, relay: console.Relay, socket: Path) -> None:
        """Without the engine listening, a fresh start would fail too. The checkpoint is not at fault."""
        try:
            relay.pass_on(socket)
        except OSError as error:
            self.record.runc.run("delete", "--force", self.record.container.id)
            raise RefusedError(
                f"the console socket {socket} cannot be used: {error}", reason="io_error"
            ) from None

    def _hand_over(self, pid: int, skip_start: bool) -> None:
        """The last steps before the process runs."""
        found, claim = self.choice.manifest, storage.claim_of(self.record)

        def on_store() -> None:
            claim.check()
            self._keep_what_was_wound_back(claim)
            history.write(claim, replace(self.choice.history, restored=found.id if found else None))
            claim.confirm()

        storage.on_store(self.record, self.settings, on_store)
        self.record = self.state.update(
            self.record,
            init=Process.of(pid),
            skip_start=skip_start,
            checkpoint=found.id if found else "",
            checkpoint_time=found and found.created,
            restored_at=time.time(),
            progress_before=found.progress if found else None,
        )
        agent_link.watch(self.settings)
        marks.write(self.bundle, Mark(marks.RAN, found.id if found else ""))
        rootfs.disarm(self.undo_dir)

    def _keep_what_was_wound_back(self, claim: Claim) -> None:
        from tardis.layer.listing import read_listing

        kept = list(self.undo_dir.glob("tail*"))
        mark, found = self.choice.mark, self.choice.manifest
        is_in_checkpoint = mark and found and (mark.state, mark.subject) == (marks.SAVED, found.id)
        for name in (rootfs.LAYER, rootfs.SHM):
            was_newer = name == rootfs.SHM or self.choice.layer == rootfs.EXACT
            with contextlib.suppress(LayerError):
                if was_newer and not is_in_checkpoint and read_listing(self.undo_dir, name).files:
                    kept += [self.undo_dir / f"{name}.tar.zst", self.undo_dir / f"{name}.json"]
        if kept:
            stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
            saved = claim.fence / f"saved-{stamp}-{self.record.run[:6]}"
            saved.mkdir(0o700)
            for path in kept:
                with path.open("rb") as source, (saved / path.name).open("wb") as copy:
                    while copy.write(source.read(8 << 20)):
                        worker.pulse()
                files.sync(saved / path.name)
            files.sync(saved)
            saved = saved.rename(claim.store.home / saved.name)
            files.sync(saved.parent)
            log.warning(
                "restore.wound_back", f"files newer than the checkpoint were moved to {saved}", path=saved
            )

    def _finish(self, original: Invocation) -> None:
        with log.tolerated("restore.cleanup_failed", "scratch files were left"):
            if original.value("work-path"):
                with contextlib.suppress(OSError):
                    shutil.copy(self.scratch / "restore.log", original.value("work-path"))
            rootfs.plan_link(self.state, self.record.container).unlink()
            repair.clear_scratch(self.record, self.settings, self.undo_dir)
            self.state.update(self.record, operation=None)

    def _failure(self, runc: subprocess.Popen[bytes], original: Invocation) -> RestoreError:
        timed_out = runc.poll() is None
        call.end(Process.of(runc.pid))
        runc.poll()
        hint = places.keep_log(self.scratch / "restore.log", self.record, self.settings)
        if timed_out:
            message = f"the restore did not end within restore_timeout ({self.deadline.seconds:.0f}s)"
            return RestoreError(message, hint=hint, reason="timeout")
        if from_hook := rootfs.failure(self.undo_dir):
            return from_hook
        said = explain.last_error(Path(original.value("log"))) if original.value("log") else ""
        fallback = said or f"runc restore exited {runc.returncode}", "runc_failed"
        message, reason = ("hook" not in said and explain.failure(self.scratch / "restore.log")) or fallback
        if reason.endswith("_failed"):
            needed = self.choice.manifest.memory if self.choice.manifest else 0
            limit = self.bundle.memory_limit
            message, reason = explain.node_fault(said, self.scratch, needed, limit) or (message, reason)
        return RestoreError(message, hint=hint, reason=reason)
