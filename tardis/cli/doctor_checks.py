"""The checks of `tardis doctor`."""

from __future__ import annotations

import functools
import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import tardis
from tardis import files, gpu, units
from tardis import settings as node_settings
from tardis.bundle import options
from tardis.checkpoint import keys
from tardis.cli import doctor_trial
from tardis.criu import program
from tardis.errors import TardisError
from tardis.install import engines, host, services
from tardis.lifecycle import agent_link, node_fate
from tardis.linux import mounts, process
from tardis.linux.process import Process
from tardis.node import known_stores
from tardis.node.context import Node
from tardis.runc import binary
from tardis.store.deadline import bounded
from tardis.store.model import Location

OK, WARNING, FAILED = "ok", "warning", "failed"
_CAP_SYS_RESOURCE = 24
_LITTLE_SPACE = units.GIB
_NEWER_CRIU = "Run `criu check`, and look at /etc/criu/*.conf. A current kernel needs CRIU 4.2 or later"


@dataclass(frozen=True)
class Diagnosis:
    check: str
    status: str
    message: str
    remedy: str = ""


def examine(node: Node) -> Iterator[Diagnosis]:
    yield from _settings(node)
    programs = [_runc(node), _criu(node)]
    yield from programs
    if os.geteuid() != 0:
        yield Diagnosis("root", FAILED, "the other checks need root", "Run `sudo tardis doctor`")
        return
    if all(diagnosis.status != FAILED for diagnosis in programs):
        yield (trial := _trial(node))
        if trial.status == OK and gpu.is_present():
            yield _gpu(node)
    checks: dict[str, Callable[[Node], Iterator[Diagnosis]]] = {
        "node": _node,
        "store": _stores,
        "encryption": _keys,
        "log": _log,
        "agent": _agent,
        "registration": _registration,
    }
    for name, check in checks.items():
        try:
            yield from check(node)
        except (TardisError, OSError) as error:
            yield Diagnosis(name, FAILED, f"it could not be checked: {error}", "Put that right and try again")


def _settings(node: Node) -> Iterator[Diagnosis]:
    file = node_settings.file()
    for problem in node.problems:
        remedy = "Correct it: until then, what it concerns keeps its last good value"
        yield Diagnosis("settings", FAILED, problem, remedy)
    for mistake in (mistakes := options.mistakes_in_defaults(node)):
        remedy = "Correct it: until then, no enabled container starts"
        yield Diagnosis("settings", FAILED, mistake.message, remedy)
    if not (node.problems or mistakes):
        message = str(file) if file.exists() else f"the defaults, as there is no {file}"
        yield Diagnosis("settings", OK, message)


def _runc(node: Node) -> Diagnosis:
    try:
        runc = binary.find(node.runc)
    except TardisError as error:
        return Diagnosis("runc", FAILED, error.message, error.hint)
    remedy = f"Install runc, or correct `runc` in {node_settings.file()}"
    if node.runc and runc != node.runc:
        return Diagnosis("runc", WARNING, f"{node.runc} is not a real runc, so {runc} is used", remedy)
    return _program("runc", runc, remedy)


def _criu(node: Node) -> Diagnosis:
    if fault := program.fault(node):
        return Diagnosis("criu", FAILED, fault.message, fault.hint)
    return _program("criu", program.find(node) or Path("criu"), program.REMEDY)


def _program(name: str, path: Path, remedy: str) -> Diagnosis:
    try:
        done = host.run([path, "--version"], 30)
    except (OSError, subprocess.TimeoutExpired) as error:
        return Diagnosis(name, FAILED, f"{path} does not run: {error}", remedy)
    if done.returncode or not (version := re.search(r"[0-9]+\.[0-9]\S*", done.stdout)):
        said = done.stderr.strip()[-300:] or f"exit code {done.returncode}"
        return Diagnosis(name, FAILED, f"{path} does not give its version: {said}", remedy)
    return Diagnosis(name, OK, f"{version[0]} at {path}")


def _trial(node: Node) -> Diagnosis:
    try:
        doctor_trial.run(node)
    except (TardisError, OSError) as error:
        message, remedy = (error.message, error.hint) if isinstance(error, TardisError) else (str(error), "")
        return Diagnosis("checkpoint", FAILED, message, remedy or _NEWER_CRIU)
    message = "a process was checkpointed, and came back with its memory and its files"
    return Diagnosis("checkpoint", OK, message)


def _gpu(node: Node) -> Diagnosis:
    """A failure is a warning, since the node can save all other jobs."""
    from tardis.cli import doctor_gpu

    try:
        return Diagnosis("gpu", OK, doctor_gpu.prove(node))
    except (TardisError, OSError) as error:
        message, remedy = (error.message, error.hint) if isinstance(error, TardisError) else (str(error), "")
        remedy = remedy or "Put that right, and run `tardis doctor` again"
        return Diagnosis("gpu", WARNING, f"this node saves no GPU jobs: {message}", remedy)


def _node(node: Node) -> Iterator[Diagnosis]:
    capabilities = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    if capabilities and not int(capabilities[1], 16) >> _CAP_SYS_RESOURCE & 1:
        message = "root lacks CAP_SYS_RESOURCE here, so CRIU can save only processes that run as root"
        yield Diagnosis("node", WARNING, message, "Give the engine that capability, or run jobs as root")
    kernel = tuple(map(int, re.findall(r"[0-9]+", os.uname().release)[:2]))
    if kernel < (6, 15) and "podman" in engines.installed(host.ROOT):
        message = "before Linux 6.15, Podman's exit codes can be missed: a finished job keeps its checkpoint"
        yield Diagnosis("node", WARNING, message, "Remove such a checkpoint with `tardis rm`")
    if node_fate.is_doomed(node):
        message = "this node has had its preemption notice, and starts no more enabled containers"
        remedy = f"If the node is to stay after all, remove {node_fate.doomed_file(node)}"
        yield Diagnosis("node", FAILED, message, remedy)


def _stores(node: Node) -> Iterator[Diagnosis]:
    """Ours are made when they are first needed. The others are the operator's, and may be mounts."""
    ours = [node.checkpoint_dir, node.work_dir, node.state_dir]
    used = bounded("the state directory", node.store_timeout, lambda: known_stores.resolved(node))
    allowed = node.allowed_host_paths or ()
    for base in dict.fromkeys(map(Location, [*ours, *allowed, *used[1:]])):
        if base.is_bucket:
            # One that a container once named may have gone since.
            yield bucket(base, node, FAILED if base == node.store_url else WARNING)
            continue
        path = base.directory
        probe = functools.partial(_store, path, path in ours, path in allowed, node)
        try:
            if diagnosis := bounded(path, node.store_timeout, probe):
                yield diagnosis
        except TardisError as error:
            remedy = error.hint or "Make it a directory that root can write to, with free space"
            yield Diagnosis("store", FAILED, error.message, remedy)


def bucket(url: Location, node: Node, otherwise: str = FAILED) -> Diagnosis:
    from tardis.store.bucket.root import BucketStore

    try:
        BucketStore(url, node.store_timeout).prove()
    except TardisError as error:
        return Diagnosis("store", otherwise, error.message, error.hint)
    return Diagnosis("store", OK, f"{url} took a write, let one of a race win, and gave that back")


def _keys(node: Node) -> Iterator[Diagnosis]:
    try:
        keys.require_for(next(filter(None, [node.store_url, *node.allowed_store_urls]), None), node)
        if key := keys.load(node).for_writing:
            yield Diagnosis("encryption", OK, f"checkpoints are encrypted with the key {key.id}")
        if node.allow_unencrypted or keys.is_changing_over(node):
            message = "checkpoints in the clear are restored, so whoever can write to a store is root here"
            remedy = "Give every node a key, run `tardis encrypt --all`, and stop allowing them"
            yield Diagnosis("encryption", WARNING, message, remedy)
    except keys.EncryptionError as error:
        yield Diagnosis("encryption", FAILED, error.message, error.hint)


def _store(path: Path, is_ours: bool, is_allowed: bool, node: Node) -> Diagnosis | None:
    if not is_ours and not path.exists():
        message = f"{path}, of allowed_host_paths, does not exist"
        return Diagnosis("store", WARNING, message, "Mount it or make it") if is_allowed else None
    directory = _try_writing(path)
    kind, free = mounts.holding(directory).type, shutil.disk_usage(directory).free
    message = f"{path} can be written: {units.show_size(free)} free on {kind}"
    if kind in ("tmpfs", "ramfs") and path != node.state_dir:
        return Diagnosis("store", WARNING, f"{message}, which a reboot empties", "Put it on a disk")
    if free < _LITTLE_SPACE:
        remedy = "Free some space: a checkpoint takes as much as the job's memory and new files"
        return Diagnosis("store", WARNING, message, remedy)
    return Diagnosis("store", OK, message)


def _try_writing(path: Path) -> Path:
    """Do what a commit does, in `path` or in the directory where it would be made. Returns that."""
    directory = next(each for each in (path, *path.parents) if os.path.lexists(each))
    with tempfile.TemporaryDirectory(prefix=".tardis-doctor-", dir=directory) as name:
        files.write_atomic(Path(name, "file"), bytes(8192))
        Path(name, "next").symlink_to("file")
        Path(name, "next").replace(Path(name, "link"))
    return directory


def _log(node: Node) -> Iterator[Diagnosis]:
    def probe() -> None:
        if node.log_file.exists():
            os.close(os.open(node.log_file, os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK | os.O_NOCTTY))
        if node.log_file.is_file() or not node.log_file.exists():
            _try_writing(node.log_file.parent)

    try:
        bounded(node.log_file, node.store_timeout, probe)
        yield Diagnosis("log", OK, f"{node.log_file} can be written")
    except TardisError as error:
        yield Diagnosis("log", FAILED, error.message, "Make it writable, or change `log_file`")


def _agent(node: Node) -> Iterator[Diagnosis]:
    managed = services.has_agent_unit()
    remedy = "Run `systemctl restart tardis-agent`" if managed else "Run `tardis agent` as a service"
    if answer := agent_link.ask(node, "ping"):
        if (version := answer.get("version")) == tardis.__version__:
            yield Diagnosis("agent", OK, f"it answers, as process {answer.get('pid')}")
        else:
            message = f"it is version {version}, not {tardis.__version__}, and may take no checkpoints"
            yield Diagnosis("agent", FAILED, message, "Run `tardis install`, which restarts it")
    elif running := [record for record in node.state.records() if record.alive()]:
        jobs = ", ".join(sorted(str(record.job) for record in running)[:5])
        yield Diagnosis("agent", FAILED, f"none answers, so nothing watches {jobs}", remedy)
    else:
        yield Diagnosis("agent", WARNING, "none answers; the first enabled container starts one", remedy)


def _registration(_settings: Node) -> Iterator[Diagnosis]:
    found, stale = engines.registrations(), services.stale()
    first = binary.which("runc")
    is_runc = first is not None and binary.find(None) != first
    if is_runc:
        yield Diagnosis("registration", OK, f"{first} is Tardis, for every engine that looks for runc there")
    elif not found:
        yield Diagnosis("registration", OK, "no engine that needs it is installed")
    # A node may well have an engine that is not meant to use Tardis.
    lacking = WARNING if is_runc or any(each.registered for each in found) else FAILED
    for each in found:
        install = f"Run `tardis install --engine {each.engine}`"
        if not each.registered:
            yield Diagnosis("registration", lacking, f"{each.engine}: no runtime in {each.file}", install)
        elif not os.access(host.WRAPPER, os.X_OK):
            yield Diagnosis("registration", FAILED, f"{each.engine}: {host.WRAPPER} is missing", install)
        elif each.engine in stale and _predates(each):
            message = f"{each.engine}: it may not have read {each.file} since that changed"
            remedy = f"Have it do so: {services.how_to_refresh(each.engine)}"
            yield Diagnosis("registration", WARNING, message, remedy)
        else:
            yield Diagnosis("registration", OK, f"{each.engine}: the runtime is in {each.file}")


def _predates(registration: engines.Registration) -> bool:
    """Whether the engine's daemon was already running when its file last changed."""
    engine = engines.ENGINES[registration.engine].program
    boot = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
    starts = [Process.of(pid).started for pid in process.all_pids() if process.name(pid) == engine]
    ticks_a_second = os.sysconf("SC_CLK_TCK")
    return any(boot + ticks / ticks_a_second < registration.file.stat().st_mtime for ticks in starts)
