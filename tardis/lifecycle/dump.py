"""One `runc checkpoint`, held at CRIU's last step: every image is complete and the process still lives."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from tardis import log, process
from tardis.bundle import edits
from tardis.bundle.config import Bundle
from tardis.checkpoint import publish
from tardis.errors import CheckpointError
from tardis.lifecycle import freeze, inside, places
from tardis.process import Deadline, Process
from tardis.runc import argv, bind_mounts, call, criu, explain, sockets
from tardis.runc.argv import Invocation
from tardis.runc.status import Status
from tardis.settings import Settings
from tardis.state import Record, State

_ALWAYS = "file-locks", "ext-unix-sk", "link-remap"
_DUMP_ONLY = (
    # A connection that is not accepted yet would fail the dump.
    "skip-in-flight",
    # The largest that CRIU takes. By default, a deleted file above 1 MiB fails the dump.
    "ghost-limit 4095M",
)
# CRIU fails if the queue of a connection moves while it reads it. With more, that is too likely.
_MAX_BUSY_CONNECTIONS = 8
# CRIU writes none of these until it has stopped every process.
_SIGNS_OF_A_FREEZE = "files.img", "pages-1.img"


class Dump:
    def __init__(
        self,
        record: Record,
        running: Status,
        images: Path,
        gate: criu.Gate,
        deadline: Deadline,
        settings: Settings,
    ) -> None:
        self.record, self.running, self.images, self.settings = record, running, images, settings
        self._gate, self._deadline = gate, deadline
        self._output = Path(gate.variables["TARDIS_GATE"]).with_name("runc.out")
        self._runc: subprocess.Popen[bytes]
        self._at_gate = False
        self._keep_tcp_asked = False
        self.options: list[str] = []

    def start(self, bundle: Bundle, original: Invocation, leave_running: bool) -> Process:
        self._keep_tcp_asked = original.flag("tcp-established")
        pids = inside.tree(self.running)
        keep_tcp = self._keep_tcp_asked or _worth_saving(inside.connections(pids))
        self.options = [*_ALWAYS, "tcp-established" if keep_tcp else "tcp-close"]
        self.options += ["shell-job"] * original.flag("shell-job")
        lock = [] if self._keep_tcp_asked else ["network-lock skip"]
        config = State(self.settings.state_dir).criu_config(self.record.container)
        # Overlayfs cannot name the file of an inotify watch, so CRIU has to look for it.
        search = [f"irmap-scan-path {place}" for place in inside.places_of_watches(pids)]
        options = [*criu.COMMON, *self.options, *_DUMP_ONLY, *search, *lock, self._gate.option]
        criu.configure(config, edits.inherited_criu_config(bundle.spec), options)

        modified = argv.redirected(original, self.images, leave_running=leave_running)
        variables = dict(self._gate.variables)
        if self.running.criu_config != config:
            # runc did not create this container with our file, and its flags override this variable.
            variables["CRIU_CONFIG_FILE"] = str(config)
            flags = [argv.option(name) for name in self.options if name not in ("tcp-close", "link-remap")]
            modified = modified.leading(*flags, argv.option("manage-cgroups-mode", "ignore"))
        log.info("call.modified", "checkpointing", argv=original.argv, modified_argv=modified.argv)
        self._runc = call.spawn_quietly(self.record.runc.path, modified.argv, self._output, **variables)
        return Process.of(self._runc.pid)

    def await_start(self) -> None:
        """Until CRIU is ready to stop the processes. It waits there for `freeze`."""
        self._reached(self._deadline.left)

    def freeze(self) -> None:
        freeze.outside_vfork(self.running, self._deadline.left)
        self._at_gate = False
        self._gate.open()

    def await_freeze(self) -> None:
        while not any((self.images / name).exists() for name in _SIGNS_OF_A_FREEZE):
            if self._reached(0.004):
                break

    def await_images(self) -> None:
        self._reached(self._deadline.left)
        if not any(self.images.glob("pages-*.img")) or os.path.lexists(self.images / "parent"):
            message = "CRIU did not write all of the job's memory to the checkpoint"
            raise CheckpointError(
                message, hint="See what /etc/criu/default.conf asks of it", reason="unsupported"
            )
        bind_mounts.use_new_sources(self.images)
        if "tcp-established" in self.options and not self._keep_tcp_asked:
            # A connection to the outside cannot follow the job, so it is closed in the checkpoint alone.
            inside.end_repair(inside.tree(self.running), sockets.close_those_to_the_outside(self.images))

    def let_go(self) -> None:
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
                shutil.copyfile(self.images / name, Path(directory, name))

    def too_slow(self) -> CheckpointError:
        return CheckpointError(
            f"it did not end within {self._deadline.seconds:.0f}s",
            hint="Raise checkpoint_timeout, or stop_timeout for a checkpoint on stop",
            reason="timeout",
        )

    def _reached(self, timeout: float) -> bool:
        self._at_gate = self._at_gate or self._gate.wait(self._runc, timeout) is not None
        if not self._at_gate and self._runc.poll() is not None:
            raise self._failure()
        if not self._at_gate and not self._deadline.left:
            raise self.too_slow()
        return self._at_gate

    def _failure(self) -> CheckpointError:
        hint = places.keep_log(self.images / "dump.log", self.record, self.settings)
        said = explain.last_error(self._output) or self._output.read_text(errors="replace").strip()[-500:]
        fallback = said or f"runc checkpoint exited {self._runc.returncode}", "runc_failed"
        held = inside.open_files(inside.tree(self.running))
        message, reason = explain.failure(self.images / "dump.log", held) or fallback
        if reason.endswith("_failed"):
            message, reason = explain.node_fault(said, self.images) or (message, reason)
        return CheckpointError(message, hint=hint, reason=reason)


def _worth_saving(connections: list[inside.Connection]) -> bool:
    """CRIU saves the state of all connections or of none, and only those on loopback are of use later."""
    outside = [each for each in connections if not each.on_loopback]
    if outside and len(outside) == len(connections):
        return False
    if (busy := sum(each.busy for each in outside)) > _MAX_BUSY_CONNECTIONS:
        log.warning(
            "checkpoint.loopback_closed",
            f"{busy} connections to the outside are busy, so a restore will close those on loopback too",
        )
        return False
    return True


@contextlib.contextmanager
def prepared(
    record: Record, running: Status, images: Path, scratch: Path, deadline: Deadline, settings: Settings
) -> Iterator[Dump]:
    """Leaving this without `let_go` fails the dump, and the process runs on."""
    with criu.gate(scratch, "pre-dump", "post-dump") as gate:
        yield Dump(record, running, images, gate, deadline, settings)
