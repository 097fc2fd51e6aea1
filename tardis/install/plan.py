"""What install and uninstall change. All of it is worked out before anything is written."""

from __future__ import annotations

import contextlib
import difflib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from tardis.install import engines, host, podman, record, templates
from tardis.install.engines import EDITORS, ENGINES, Editor
from tardis.install.host import Content, InstallError, Link
from tardis.install.record import Receipt, ReceiptLine
from tardis.settings import Settings

UNITS = "etc/systemd/system"
LOGROTATE = "etc/logrotate.d/tardis"


@dataclass(frozen=True)
class Change:
    path: Path
    before: Content
    after: Content
    engine: str = ""

    def diff(self) -> list[str]:
        old, new = ("/dev/null" if it is None else str(self.path) for it in (self.before, self.after))
        return list(difflib.unified_diff(_lines(self.before), _lines(self.after), old, new, lineterm=""))


@dataclass(frozen=True)
class InstallPlan:
    changes: list[Change]
    notes: list[str]
    record: Receipt


def install(root: Path, scripts: Path, settings: Settings, only: Sequence[str] = ()) -> InstallPlan:
    """`scripts` is the directory that holds this installation's tardis and tardis-runc."""
    old, present = record.load(root), engines.installed(root)
    if missing := [name for name in only if name not in present]:
        raise InstallError(f"{ENGINES[missing[0]].program} is not installed on this node")
    notes = []
    if not present:
        notes.append("No containerd, Docker or Podman was found. Run this again once there is one.")
    foreign = (path for path in (scripts, *scripts.parents) if path.stat().st_uid not in (0, os.geteuid()))
    if owner := next(foreign, None):
        notes.append(
            f"Root will run what is in {scripts}, and {owner} belongs to another user, who can change it."
        )
    chosen = list(dict.fromkeys(only)) or present
    steps = []
    for path, wanted, engine in _own_files(root, scripts, settings, chosen):
        current, entry = host.read(path), old.entries.get(path)
        if _may_replace(path, current, wanted, entry):
            steps.append(Change(path, current, wanted, engine))
        elif path == root / host.WRAPPER.lstrip("/"):
            hint = "If it is another installation of Tardis, remove that one first"
            raise InstallError(f"{path} is in the way", hint=hint)
        else:
            notes.append(f"{path} is left as it is: it is not what Tardis wrote.")
    for name in chosen:
        if editor := EDITORS.get(name):
            with _editing(root / ENGINES[name].usual_file, name):
                file = ENGINES[name].locate(root)
            if file is None:
                notes.append(f"{name} needs no registration: its CRI plugin is disabled.")
                continue
            with _editing(file, name):
                text = host.read_text(file)
                steps.append(Change(_real(file), text, editor.add(root, text), name))

    entries = {step.path: _entry(step, old.entries.get(step.path)) for step in steps}
    changes = [step for step in steps if step.before != step.after]
    directories = {parent for change in changes for parent in change.path.parents if not parent.exists()}
    return InstallPlan(changes, notes, Receipt(old.entries | entries, old.directories | directories))


def uninstall(root: Path, scripts: Path, settings: Settings) -> InstallPlan:
    old = record.load(root)
    changes, notes = [], []
    for path, entry in reversed((old.entries or _guess_entries(root, scripts, settings)).items()):
        current = host.read(path)
        if editor := EDITORS.get(entry.engine):
            with _editing(path, entry.engine):
                restored = _unregistered(root, entry, current, editor)
        elif current in (entry.written, entry.original):
            restored = entry.original
        else:
            restored = current
            if current is not None:
                notes.append(f"{path} is left as it is: it is not what Tardis wrote.")
        if restored != current:
            changes.append(Change(path, current, restored, entry.engine))
    return InstallPlan(changes, notes, Receipt({}, old.directories))


def apply(root: Path, plan: InstallPlan) -> None:
    """If this is cut short, either command can be run again: the record outlasts every change in it."""
    if plan.record.entries:
        record.save(root, plan.record)
    # Rootless Podman reads /etc/containers too, and fails on a file that it may not read.
    umask = os.umask(0o022)
    try:
        for change in plan.changes:
            change.path.parent.mkdir(parents=True, exist_ok=True)
            host.write(change.path, change.after)
    finally:
        os.umask(umask)
    if not plan.record.entries:
        for directory in sorted(plan.record.directories, reverse=True):
            with contextlib.suppress(OSError):
                directory.rmdir()
        record.save(root, plan.record)


def _own_files(
    root: Path, scripts: Path, settings: Settings, chosen: Sequence[str]
) -> Iterator[tuple[Path, Content, str]]:
    """Each path that is Tardis's alone, what belongs there, and the engine that it is for."""
    for name in ("tardis-runc", "tardis"):
        link = (root / host.WRAPPER.lstrip("/")).with_name(name)
        if _real(link.parent) != _real(scripts):
            same = _real(link) == _real(scripts / name)
            yield link, host.read(link) if same else Link(str(scripts / name)), ""
    if host.find_program(root, "systemctl"):
        unit = root / UNITS / templates.UNIT
        yield unit, templates.unit(scripts / "tardis", settings), ""
        yield root / UNITS / "multi-user.target.wants" / unit.name, Link(f"/{UNITS}/{unit.name}"), ""
        for prefix in templates.SCOPE_PREFIXES:
            yield root / UNITS / f"{prefix}-.scope.d/50-tardis.conf", templates.SCOPE_DROP_IN, ""
    # A rule for /dev/null or a pipe would have logrotate complain every day.
    if settings.log_file.is_file() or not settings.log_file.exists():
        yield root / LOGROTATE, templates.logrotate(settings), ""
    if "podman" in chosen:
        yield podman.locate(root), podman.DROP_IN, "podman"


def _may_replace(path: Path, current: Content, wanted: Content, entry: ReceiptLine | None) -> bool:
    if current in (None, wanted) or (entry and current == entry.written):
        return True
    if not (isinstance(current, Link) and isinstance(wanted, Link)):
        return False
    # The link of an earlier installation, say in another virtual environment.
    return path.name == "tardis-runc" or not path.exists() or _real(path).with_name("tardis-runc").exists()


def _entry(step: Change, old: ReceiptLine | None) -> ReceiptLine:
    editor = EDITORS.get(step.engine)
    if old is None:
        original = step.before
    elif step.before == old.written or not editor:
        original = old.original
    elif isinstance(step.before, str) and not _was_registered(old):
        original = editor.remove(step.before)  # The user has edited the file since.
    else:
        original = step.before
    return ReceiptLine(step.engine, original, step.after)


def _unregistered(root: Path, entry: ReceiptLine, current: Content, editor: Editor) -> Content:
    if not _was_registered(entry) and editor.is_default(root):
        raise ValueError(f"{host.RUNTIME} is the default runtime; make another one the default")
    if current == entry.written:
        return entry.original
    return editor.remove(current) if isinstance(current, str) and not _was_registered(entry) else current


def _was_registered(entry: ReceiptLine) -> bool:
    return isinstance(entry.original, str) and ENGINES[entry.engine].is_registered(entry.original)


def _guess_entries(root: Path, scripts: Path, settings: Settings) -> dict[Path, ReceiptLine]:
    """Without a record, ours is what install would write today."""
    own = _own_files(root, scripts, settings, list(ENGINES))
    entries = {path: ReceiptLine(engine, None, wanted) for path, wanted, engine in own}
    for found in engines.registrations(root):
        if found.registered and found.engine in EDITORS:
            entries[_real(found.file)] = ReceiptLine(found.engine, None, None)
    return entries


@contextlib.contextmanager
def _editing(path: Path, engine: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, RecursionError) as error:
        message = f"Cannot edit {engine}'s configuration, {path}: {error}"
        raise InstallError(message, hint="Nothing was changed") from None


def _real(path: Path) -> Path:
    """Configuration management often makes a file a link. It stays one."""
    return Path(os.path.realpath(path))


def _lines(content: Content) -> list[str]:
    return [f"(link to {content.target})"] if isinstance(content, Link) else (content or "").splitlines()
