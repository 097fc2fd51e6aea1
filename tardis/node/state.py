"""The node's state directory: each container's record, and the locks between Tardis's processes."""

from __future__ import annotations

import contextlib
import json
import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from tardis import files, log, records
from tardis.bundle.job import Job
from tardis.errors import Reason, TardisError
from tardis.node.record import Container, Record

P = ParamSpec("P")
VERSION = 1
_LOCK_TIMEOUT = 20
_UNREADABLE = OSError, ValueError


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

    def plan_link(self, container: Container) -> Path:
        """The rootfs hook's argument: the same for each run of a container, and there only in a restore."""
        return self.directory(container) / "undo"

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

    def apply(
        self,
        record: Record,
        transition: Callable[Concatenate[Record, P], Record],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> Record:
        """Apply one of `transitions` to the record as it is now. A record that has gone stays gone."""
        with self._locked(record.container):
            if not (current := self.refresh(record)):
                return transition(record, *args, **kwargs)
            changed = transition(current, *args, **kwargs)
            if changed != current:
                self._save(changed, durable=False)
            return changed

    def latest(self, record: Record) -> Record:
        """The record as it is now, or as it was given if it has gone."""
        return self.refresh(record) or record

    def refresh(self, record: Record) -> Record | None:
        current = self.load(record.container)
        return current if current and current.run == record.run else None

    def refresh_locked(self, record: Record) -> Record | None:
        """Under `exclusive`, which has made the directory again if the container has gone."""
        if not (current := self.refresh(record)):
            self.remove(record.container, record.run)
        return current

    def remove(self, container: Container, run: str | None = None) -> None:
        with self._locked(container):
            current = self.load(container)
            if not current or current.run == run:
                # The record goes before the lock's file: whoever locks a new one must find no record.
                files.remove_tree(self.directory(container) / "record.json")
                container.marker.unlink(missing_ok=True)
                stamps = container.renewal_stamp, container.pre_stop_stamp, container.exec_stamp
                for path in *stamps, container.pre_stop_pattern, container.probe_patterns:
                    path.unlink(missing_ok=True)
                # Such a latecomer keeps the directory from going, and then removes it itself.
                with contextlib.suppress(OSError):
                    files.remove_tree(self.directory(container))

    def exclusive(self, container: Container, timeout: float) -> contextlib.AbstractContextManager[None]:
        """Held through a checkpoint, and while the container's claim is released."""
        busy = TardisError(f"a checkpoint of {container} is already under way", reason=Reason.BUSY)
        return files.locked(self.directory(container) / "operation.lock", timeout, busy)

    def job_lock(
        self, job: Job, timeout: float, busy: TardisError
    ) -> contextlib.AbstractContextManager[None]:
        """Held while the job's storage is attached or detached."""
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
        message = f"the state of {container} stayed locked for {self.lock_timeout:g}s"
        busy = TardisError(message, reason="timeout")
        return files.locked(self._stripe("container", container.key.encode(), 64), self.lock_timeout, busy)

    def _stripe(self, kind: str, name: bytes, stripes: int) -> Path:
        """A lock file cannot be removed safely, so a fixed number of them is shared."""
        files.make_private_directory(self.path / "locks")
        return self.path / "locks" / f"{kind}-{zlib.crc32(name) % stripes}"

    def _save(self, record: Record, durable: bool) -> None:
        data, directory = encode(record), self.directory(record.container)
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


def encode(record: Record) -> bytes:
    """One line, which the script tardis-runc reads by patterns."""
    return json.dumps({"version": VERSION, **records.dump(record)}).encode()


def read(path: Path) -> Record:
    return parse(files.read_json(path))


def parse(value: dict[str, Any]) -> Record:
    if value.get("version") != VERSION:
        raise ValueError(f"its format is {value.get('version')!r}, and this Tardis reads {VERSION}")
    return records.load(Record, value)
