"""What Tardis knows of each container on this node: one small file each, changed under a lock."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import time
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tardis import files, log, records
from tardis.bundle.job import Job, Pod
from tardis.bundle.options import Options
from tardis.errors import TardisError
from tardis.process import Process
from tardis.runc import status
from tardis.runc.call import Runc
from tardis.volumes.base import Volume

VERSION = 1
_LOCK_TIMEOUT = 20
_UNREADABLE = OSError, ValueError
# The steps of a checkpoint: before CRIU starts, while it has the processes, and once they run again.
WAITING, DUMPING, STORING = "waiting", "dumping", "storing"


@dataclass(frozen=True)
class Container:
    """What runc sees."""

    root: Path
    id: str

    @property
    def namespace(self) -> str:
        return self.root.name or "runc"

    def __str__(self) -> str:
        return f"{self.namespace}/{self.id}"

    @property
    def marker(self) -> Path:
        """The record beside runc's state, where the script tardis-runc looks for it. A reboot takes it."""
        return self.root / f".tardis-{self.id}"

    @property
    def renewal_stamp(self) -> Path:
        """Its mtime is when the container's claim was last renewed, in seconds since the boot."""
        return self.root / f".tardis+renewed-{self.id}"

    @property
    def key(self) -> str:
        """Two roots can end in the same namespace, as Docker's and containerd's `moby` do."""
        name = f"{files.encode_name(self.namespace)[:64]}_{files.encode_name(self.id)[:128]}"
        return f"{name}_{zlib.crc32(bytes(self.root / self.id)):08x}"


@dataclass(frozen=True)
class Operation:
    """A checkpoint or restore that is under way. If its owner dies, the next call clears up after it."""

    kind: str
    owner: Process
    runc: Process | None = None
    was_paused: bool = False
    images: Path | None = None
    trigger: str = ""
    step: str = DUMPING


@dataclass(frozen=True)
class Record:
    container: Container
    runc: Runc
    bundle: Path
    volume: Volume
    options: Options
    pod: Pod | None
    # Tells this container from earlier ones of the same id or job.
    run: str
    created: float
    creator: Process
    containerd: str | None = None
    # Of the job's claim. 0 until it is held.
    epoch: int = 0
    lease: float = 0
    # Whether other nodes can reach the store.
    shared: bool = False
    init: Process | None = None
    operation: Operation | None = None
    # The checkpoint that this container was restored from or last took, and when that was taken.
    checkpoint: str | None = None
    checkpoint_time: float | None = None
    restored_at: float | None = None
    skip_start: bool = False
    # A checkpoint ended the container.
    skip_resume: bool = False
    stop_requested: bool = False
    signalled_at: float | None = None
    # The agent froze the container, because it could not renew the claim.
    fenced: bool = False
    exit_code: int | None = None
    exited_at: float | None = None
    released: bool = False
    detached: bool = False
    # It was paused when the agent fenced it, and is to stay so afterwards.
    stays_paused: bool = False
    # Seconds for which the job had run before this container. None if its checkpoint did not say.
    progress_before: float | None = None

    @property
    def job(self) -> Job:
        return self.volume.job

    @property
    def finished(self) -> bool:
        """A job that exits politely when it is told to stop has not finished."""
        return self.exit_code == 0 and not self.stop_requested and not self.skip_resume

    @property
    def progress(self) -> float | None:
        """Seconds for which the job has run, in this container and in those that it was restored from."""
        here = max(time.time() - (self.restored_at or self.created), 0)
        return None if self.progress_before is None else self.progress_before + here

    @property
    def stop_signals(self) -> set[int]:
        return {signal.SIGINT, signal.SIGQUIT, signal.SIGKILL, signal.SIGTERM, self.options.stop_signal}

    def status(self) -> status.Status | None:
        """runc's view, while the container's init lives."""
        return status.running(self.container.root, self.container.id)

    def alive(self) -> bool:
        """Whether the job runs in this container, or is about to."""
        if self.init:
            return self.init.alive()
        helper = self.operation and self.operation.runc
        return self.creator.alive() or bool(helper and helper.alive()) or self.status() is not None

    def log_fields(self) -> dict[str, object]:
        return {
            "namespace": self.container.namespace,
            "container": self.container.id,
            "job": str(self.job),
            "pod_namespace": self.pod and self.pod.namespace,
            "pod_name": self.pod and self.pod.name,
        }


@dataclass(frozen=True)
class State:
    """The node's state directory. Reading needs no lock, since every write is a rename."""

    path: Path
    lock_timeout: float = _LOCK_TIMEOUT

    def directory(self, container: Container) -> Path:
        """For the record and the container's scratch files. It goes when the record does."""
        return self.path / "containers" / container.key

    def scratch(self, container: Container) -> Path:
        return self.directory(container) / "scratch"

    def criu_config(self, container: Container) -> Path:
        return self.directory(container) / "criu.conf"

    def load(self, container: Container, *, quietly: bool = False) -> Record | None:
        """The marker is written first, so it is never the older of the two copies."""
        found = []
        for path in container.marker, self.directory(container) / "record.json":
            try:
                found.append(read(path))
            except FileNotFoundError:
                continue
            except _UNREADABLE as error:
                if not quietly:
                    log.warning("state.damaged", f"{path} is ignored: {error}")
        return found[0] if found else None

    def find(self, record_file: str, job: Job | None = None) -> Record | None:
        """The record for one of `record_files`, if it is of `job`. Either copy leads to the other."""
        for path in Path(record_file), Path(record_file).with_name("marker"):
            with contextlib.suppress(*_UNREADABLE, KeyError, TypeError):
                value = files.read_json(path)
                if job and value["volume"]["job"] != records.dump(job):
                    return None
                return self.load(records.load(Container, value["container"]), quietly=True)
        return None

    def record_files(self) -> list[str]:
        try:
            return [f"{entry.path}/record.json" for entry in os.scandir(self.path / "containers")]
        except FileNotFoundError:
            return []

    def records(self, job: Job | None = None) -> list[Record]:
        return [record for path in self.record_files() if (record := self.find(path, job))]

    def add(self, record: Record) -> Record | None:
        """Store a new container's record. If the container has one, return that and change nothing."""
        with self._locked(record.container):
            if existing := self.load(record.container):
                return existing
            self._save(record, durable=True)
        return None

    def update(self, record: Record, **changes: Any) -> Record:
        """Change these fields alone. A record that has gone, or belongs to a later run, is left as it is."""
        with self._locked(record.container):
            current = self.load(record.container)
            if not current or current.run != record.run:
                return replace(record, **changes)
            changed = replace(current, **changes)
            if changed != current:
                self._save(changed, durable=False)
            return changed

    def refresh(self, record: Record) -> Record | None:
        current = self.load(record.container)
        return current if current and current.run == record.run else None

    def remove(self, container: Container, run: str | None = None) -> None:
        with self._locked(container):
            current = self.load(container)
            if not current or current.run == run:
                # The record goes before the lock's file: whoever locks a new one must find no record.
                files.remove_tree(self.directory(container) / "record.json")
                container.marker.unlink(missing_ok=True)
                container.renewal_stamp.unlink(missing_ok=True)
                # Such a latecomer keeps the directory from going, and then removes it itself.
                with contextlib.suppress(OSError):
                    files.remove_tree(self.directory(container))

    def exclusive(self, container: Container, timeout: float) -> contextlib.AbstractContextManager[None]:
        """Held through a checkpoint, and while the container's claim is given up."""
        busy = TardisError(f"a checkpoint of {container} is already under way", reason="busy")
        return files.locked(self.directory(container) / "operation.lock", timeout, busy)

    def job_lock(
        self, job: Job, timeout: float, busy: TardisError
    ) -> contextlib.AbstractContextManager[None]:
        """Held while the job's volume is attached or detached."""
        return files.locked(self._stripe("job", bytes(job.path), 4096), timeout, busy)

    def node_id(self) -> str:
        path = self.path / "node-id"
        with contextlib.suppress(*_UNREADABLE):
            if known := path.read_text().strip():
                return known
        with files.locked(self._stripe("node", b"", 1), _LOCK_TIMEOUT, TardisError(f"{path} is locked")):
            if not path.exists() or not path.read_bytes().strip().isalnum():
                files.write_atomic(path, os.urandom(16).hex().encode())
            return path.read_text().strip()

    def _locked(self, container: Container) -> contextlib.AbstractContextManager[None]:
        busy = TardisError(
            f"the state of {container} stayed locked for {self.lock_timeout:g}s", reason="timeout"
        )
        return files.locked(self._stripe("container", container.key.encode(), 64), self.lock_timeout, busy)

    def _stripe(self, kind: str, name: bytes, stripes: int) -> Path:
        """A lock file cannot be removed safely, so a fixed number of them is shared."""
        files.make_private_directory(self.path / "locks")
        return self.path / "locks" / f"{kind}-{zlib.crc32(name) % stripes}"

    def _save(self, record: Record, durable: bool) -> None:
        # The script tardis-runc reads this one line by patterns, for skip_start and skip_resume.
        data = json.dumps({"version": VERSION, **records.dump(record)}).encode()
        directory = self.directory(record.container)
        record.container.root.mkdir(0o711, parents=True, exist_ok=True)
        files.write_atomic(record.container.marker, data, durable=False)
        try:
            files.make_private_directory(directory)
            if not (directory / "marker").is_symlink():
                (directory / "marker").symlink_to(record.container.marker)
            files.write_atomic(directory / "record.json", data, durable=durable)
        except OSError:
            # On a full disk the marker, which is on a tmpfs, takes the change alone.
            if durable:
                record.container.marker.unlink()
                files.remove_tree(directory)
                raise


def read(path: Path) -> Record:
    return parse(files.read_json(path))


def parse(value: dict[str, Any]) -> Record:
    if value.get("version") != VERSION:
        raise ValueError(f"its format is {value.get('version')!r}, and this Tardis reads {VERSION}")
    return records.load(Record, value)
