"""The hooks in config.json that `runc restore` leaves out: createContainer, startContainer and poststart."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

from tardis import log
from tardis.bundle.config import Bundle, Spec
from tardis.carry.process import namespaces
from tardis.carry.situation import Restoring
from tardis.errors import Reason, RestoreError, TardisError
from tardis.linux import worker
from tardis.node.context import Node
from tardis.node.record import Record

# For a hook that has no timeout of its own.
_PATIENCE = 60


def run_before_start(restoring: Restoring, pid: int) -> None:
    """Once the processes are whole, and before they run. A failure fails the restore."""
    for stage, call in ("createContainer", _beside_root), ("startContainer", _inside):
        for hook in _hooks(restoring.bundle, stage):
            with failing_the_restore(stage, hook):
                call(hook, restoring, pid)


@contextlib.contextmanager
def failing_the_restore(stage: str, hook: Spec) -> Iterator[None]:
    try:
        yield
    except (TardisError, OSError) as error:
        message = f"the {stage} hook {hook['path']} failed: {error}"
        raise RestoreError(message, reason=Reason.HOOK_FAILED) from None


def has_poststart(bundle: Bundle) -> bool:
    return bool(_hooks(bundle, "poststart"))


def run_poststart(record: Record, bundle: Bundle, node: Node) -> None:
    scratch = node.state.directory(record.container)
    for hook in _hooks(bundle, "poststart"):
        with log.tolerated("hook.failed", f"the poststart hook {hook['path']} failed"):
            run(hook, state("running", record, bundle, record.init.pid if record.init else 0), scratch)


def _hooks(bundle: Bundle, stage: str) -> list[Spec]:
    return (bundle.spec.get("hooks") or {}).get(stage) or []


def state(status: str, record: Record, bundle: Bundle, pid: int) -> bytes:
    known = {
        "ociVersion": bundle.spec.get("ociVersion"),
        "id": record.container.id,
        "status": status,
        "pid": pid,
    }
    return json.dumps(
        known | {"bundle": str(bundle.path.absolute()), "annotations": bundle.annotations}
    ).encode()


def _timeout(hook: Spec) -> float:
    return float(hook.get("timeout") or _PATIENCE)


def run(hook: Spec, told: bytes, scratch: Path) -> None:
    from tardis.runc import call, exec

    variables = dict(each.partition("=")[::2] for each in hook.get("env") or ()) or call.environment()
    exec.run(hook["path"], hook.get("args") or [hook["path"]], variables, _timeout(hook), scratch, told)


def _beside_root(hook: Spec, restoring: Restoring, pid: int) -> None:
    """Such a hook expects the node's files, with the container's mounts at its root's path."""
    rootfs, told = restoring.bundle.rootfs, state("creating", restoring.record, restoring.bundle, pid)

    def work() -> None:
        namespaces.show_root_at(pid, rootfs)
        os.chdir(rootfs)
        namespaces.enter(pid, "net", "ipc", "uts", "cgroup", "pid", "user")
        run(hook, told, rootfs / "dev")

    worker.bounded(work, _timeout(hook) + 10, TardisError("it did not end", reason="timeout"))


def _inside(hook: Spec, restoring: Restoring, pid: int) -> None:
    from tardis.runc import exec

    record, process = restoring.record, restoring.bundle.process
    words, variables = [hook["path"], *(hook.get("args") or [])[1:]], hook.get("env") or process.get("env")
    told, spec = (
        state("created", record, restoring.bundle, pid),
        process | {"args": words, "env": variables},
    )
    exec.inside(record.runc, record.container.id, spec, _timeout(hook), restoring.scratch, told)
