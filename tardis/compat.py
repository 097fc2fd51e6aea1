"""Released names whose code has moved or changed: one table, and the adapters that it needs.

Nothing in Tardis uses these names. `tardis/__init__.py` loads this file when a program asks for one.
"""

from __future__ import annotations

import functools
import importlib.abc
import importlib.machinery
import operator
import os
import types
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from tardis import settings as node_settings
from tardis import store as stores
from tardis import volumes
from tardis.admin import contents, edits, inventory, retention, summary
from tardis.bundle import seccomp
from tardis.bundle.config import Bundle
from tardis.checkpoint import checksums, exports, manifest
from tardis.checkpoint.format1 import publish
from tardis.checkpoint.manifest import File, Manifest
from tardis.errors import TardisError
from tardis.layer import archive
from tardis.lifecycle import attachment, claims, image_digest, node_fate
from tardis.lifecycle.create import admit, engine_restore, start, supervise
from tardis.lifecycle.restore import selection
from tardis.lifecycle.save import batch, commit, dump, stop, take, task
from tardis.lifecycle.save.request import Request
from tardis.lifecycle.teardown import repair, retire
from tardis.node import known_stores, scratch, state
from tardis.node.record import Container, Operation, Record, Trigger
from tardis.process import Deadline
from tardis.resources import (
    bind_mounts,
    connections,
    container_files,
    marks,
    namespaces,
    open_files,
    plan,
    processes,
    socket_images,
    trees,
    watches,
)
from tardis.runc.report import report
from tardis.settings import Settings
from tardis.store import deadline, events, model
from tardis.store.posix import claim, history, layout, notes
from tardis.store.posix.job import PosixJobStore
from tardis.trusted import make_trusted
from tardis.volumes.base import Reach, Volume

T = TypeVar("T")


# Adapters for functions that took a path into a store, and now take its Blobs.


def _opened(path: Path) -> BinaryIO:
    return manifest.open_file(stores.in_directory(path.parent), path.name)


def _on_directory(function: Callable[[Any], T]) -> Callable[[Path], T]:
    return lambda directory: function(stores.in_directory(directory))


def _peek(directory: Path | None) -> Manifest | None:
    return manifest.load_if_usable(stores.in_directory(directory)) if directory else None


def _verify(directory: Path, manifest: Manifest | None, copy_to: Path | None = None) -> None:
    checksums.verify(stores.in_directory(directory), manifest, copy_to)


def _publish(source: Path, target: Path, compress: bool, complete: Callable[[], bool]) -> dict[str, File]:
    return publish.publish(source, stores.in_directory(target), compress, complete)


def _add(source: Path, target: Path, names: Iterable[str]) -> dict[str, File]:
    return publish.add(source, stores.in_directory(target), names)


def _check(summary: Any, directory: Path) -> None:
    blobs = stores.in_directory(directory)
    checksums.verify(blobs, manifest.load_unless_plain(blobs, directory == summary.store.location))


def _save_trees(bundle: Any, directory: Path, *, only_if_changed: bool = False) -> None:
    for name, tree in trees.trees(bundle).items():
        if not only_if_changed or archive.names_changed(tree, archive.read_listing(directory, name)):
            archive.save(tree, directory, name)


def _note_aside(generation: Path, reason: str, message: str) -> None:
    notes.write(generation, note := model.Note.now(message, reason=reason), None)
    events.set_aside(generation.name, generation, note)


def _make_store(volume: Volume) -> None:
    if volumes.reach(volume) is Reach.ALL_AT_ONCE:
        make_trusted(volume.directory)
    stores.open_job(volume.store, volume.job, None).prepare()


# Adapters for functions that left the deadline to their caller.


def _store_of(record: Record) -> Any:
    return claims.store_of(record, node_settings.load())


def _on(base: object, settings: Settings, work: Callable[[], T], keep: int | None = None) -> T:
    return deadline.bounded(f"the store {base}", settings.store_timeout, work, keep)


def _is_local(record: Record, settings: Settings) -> bool:
    return (
        not record.shared
        and claims.store_of(record, settings).local_directory(settings.state_dir) is not None
    )


def _remove_checkpoint(claim: claim.Claim) -> None:
    claims.remove_finished(PosixJobStore(claim.store.job, claim.store.base).lease(claim.epoch, claim.run))


def _would_open_a_ring(bundle: Bundle) -> bool:
    return not bundle.linux.get("seccomp") and seccomp.has_unconfined_nodejs(bundle)


class _Generation:
    """It knew only format 1, and left the manifest to its caller."""

    def __init__(self, record: Record, scratch: Path, settings: Settings) -> None:
        self._job, self._run = record.job, record.run
        asked = Request(Trigger.MANUAL, settings.checkpoint_timeout)
        self._new = commit.Generation(record, asked, scratch, replace(settings, checkpoint_format=1))

    @property
    def images(self) -> Path:
        return self._new.saver.images

    def close(self) -> None:
        self._new.close()

    def start_storing(self) -> object:
        return self._new.saver.start_storing()

    def finish_storing(self, work: Path | None, deadline: Deadline, late: TardisError) -> dict[str, File]:
        return self._new.finish_storing(manifest.of_files(self._job, self._run), work, deadline, late).files

    def commit(self, taken: Manifest) -> None:
        self._new.commit(taken)

    def seal(self, taken: Manifest) -> Manifest:
        return self._new.add_log(taken)


def _members(enum: Iterable[Any]) -> dict[str, object]:
    return {member.name: member for member in enum}


def _names_of(module: types.ModuleType, names: str) -> dict[str, object]:
    return {name: getattr(module, name) for name in names.split()}


# For each released module: the one that has most of its names now, and what the others stand for.
# With None, the module is still there and has called `serve_old_names`.
OLD: dict[str, tuple[types.ModuleType | None, dict[str, object]]] = {
    "tardis.bundle.nodejs": (
        seccomp,
        {"would_open_a_ring": _would_open_a_ring, "refuse_ring": seccomp.block_unsaveable},
    ),
    "tardis.checkpoint.claim": (claim, {"Sighting": model.ClaimState, **_members(model.ClaimPhase)}),
    "tardis.checkpoint.contents": (contents, {"check": _check}),
    "tardis.checkpoint.history": (history, _names_of(model, "MAX_CRASHES CRASH_WINDOW")),
    "tardis.checkpoint.manifest": (
        None,
        {
            "opened": _opened,
            "peek": _peek,
            "read": _on_directory(manifest.load),
            "read_bytes": _on_directory(manifest.load_bytes),
        },
    ),
    "tardis.checkpoint.publish": (publish, {"publish": _publish, "add": _add}),
    "tardis.checkpoint.store": (
        layout,
        {
            "NOTE_VERSION": notes.VERSION,
            "Store": PosixJobStore,
            "jobs_in": lambda base: [PosixJobStore(each.job, base) for each in layout.jobs_in(base)],
            "note_aside": _note_aside,
            "why_aside": lambda generation: note.message if (note := notes.read(generation)) else None,
        },
    ),
    "tardis.checkpoint.summary": (summary, _members(model.Kind)),
    "tardis.checkpoint.transfer": (
        exports,
        {"export": lambda directory, fd: exports.export(stores.in_directory(directory), fd)},
    ),
    "tardis.checkpoint.verify": (
        checksums,
        {
            "ended_well": lambda dump_log: checksums.ended_well(
                stores.in_directory(dump_log.parent), dump_log.name
            ),
            "has_manifest": lambda directory: os.path.lexists(directory / manifest.NAME),
            "verify": _verify,
        },
    ),
    "tardis.lifecycle.admit": (
        admit,
        {
            "Applicant": admit.NewContainer,
            "applicant": admit.if_enabled,
            **_names_of(node_fate, "doomed_file is_doomed"),
        },
    ),
    "tardis.lifecycle.batch": (batch, {"Entry": batch.Member}),
    "tardis.lifecycle.begin": (
        start,
        {
            "attend": supervise.wait_for_runc,
            "make_room": start.clear_id,
            "restored": start.from_checkpoint,
            "run_unchanged": supervise.run_unchanged,
            "started": supervise.note_start,
        },
    ),
    "tardis.lifecycle.bind_links": (bind_mounts, {}),
    "tardis.lifecycle.choose": (
        selection,
        {"Choice": selection.Selection, "choose": selection.select, "give_up": selection.fall_back},
    ),
    "tardis.lifecycle.commit": (commit, {"Generation": _Generation}),
    "tardis.lifecycle.custody": (edits, {}),
    "tardis.lifecycle.dump": (dump, {}),
    "tardis.lifecycle.engine_restore": (engine_restore, {}),
    "tardis.lifecycle.expiry": (retention, {}),
    "tardis.lifecycle.inside": (
        processes,
        {
            "left_behind": processes.started_by_exec,
            "open_files": processes.descriptor_names,
            "open_for_writing": open_files.open_for_writing,
            "places_of_watches": watches.search_paths,
            **_names_of(connections, "Connection connections end_repair"),
        },
    ),
    "tardis.lifecycle.marks": (marks, _members(marks.MarkState)),
    "tardis.lifecycle.namespaces": (namespaces, {}),
    "tardis.lifecycle.places": (
        image_digest,
        {"is_local": _is_local, "keep_log": scratch.keep_log, "scratch": scratch.make},
    ),
    "tardis.lifecycle.repair": (
        repair,
        {"clear_scratch": scratch.clear, "reset_criu_config": scratch.reset_criu_config},
    ),
    "tardis.lifecycle.retire": (
        retire,
        {"has_our_checkpoint": lambda record: retire.has_our_checkpoint(record, _store_of(record))},
    ),
    "tardis.lifecycle.rootfs": (
        container_files,
        {
            "plan_link": lambda state, container: state.plan_link(container),
            **_members(plan.LayerMode),
            **_names_of(plan, "Plan disarm failure read_plan rearm write_plan"),
            **_names_of(trees, "LAYER SHM trees"),
            "save": _save_trees,
        },
    ),
    "tardis.lifecycle.stop": (stop, {}),
    "tardis.lifecycle.storage": (
        claims,
        {
            "attach": attachment.attach,
            "claim_of": lambda record: claim.Claim(_store_of(record), record.epoch, record.run),
            "give_up": attachment.detach,
            "known_stores": known_stores.resolved,
            "let_go": attachment.detach_later,
            "on_store": lambda record, settings, work: _on(record.volume.store, settings, work),
            "purge": lambda record: attachment.purge(
                record, replace(node_settings.load(), store_timeout=86400)
            ),
            "purge_later": lambda record: attachment.purge_later(record, node_settings.load()),
            "remember": known_stores.remember,
            "remove_checkpoint": _remove_checkpoint,
            "store_of": _store_of,
            **_names_of(deadline, "bounded stalled"),
        },
    ),
    "tardis.lifecycle.survey": (
        inventory,
        {
            "Standing": inventory.JobStatus,
            "Survey": inventory.Inventory,
            "on": _on,
            "standing_of": inventory.status_of,
            "survey": inventory.take,
        },
    ),
    "tardis.lifecycle.tails": (open_files, {}),
    "tardis.lifecycle.take": (take, {}),
    "tardis.lifecycle.task": (task, {}),
    "tardis.runc.call": (None, {"report": report}),
    "tardis.runc.sockets": (socket_images, {}),
    "tardis.state": (state, {"Container": Container, "Operation": Operation, "Record": Record}),
    "tardis.volumes.directories": (None, {"make_store": _make_store}),
}


def _delegate(name: str) -> object:
    if isinstance(member := getattr(layout.Layout, name), property):
        return property(lambda self: getattr(self.layout, name))
    return functools.wraps(member)(lambda self, *args, **kwargs: member(self.layout, *args, **kwargs))


def _with_paths(discard_entry: Callable[..., None]) -> Callable[..., None]:
    def discard(self: PosixJobStore, generation: object, fence: Path | None = None) -> None:
        if isinstance(generation, Path):
            self.layout.discard(generation, fence)
        else:
            discard_entry(self, generation)

    return discard


def _await_freeze(self: dump.Dump) -> None:
    """CRIU does the freezing, as it did, and so leaves the container thawed."""
    self.await_start()
    self._await_seizure()


_RENAMED_FIELDS = {"skip_resume": "ended_by_checkpoint", "detached": "volume_returned"}


def _with_old_fields(init: Callable[..., None]) -> Callable[..., None]:
    def accept(self: Record, *arguments: object, **fields: object) -> None:
        old = {_RENAMED_FIELDS[name]: fields.pop(name) for name in _RENAMED_FIELDS.keys() & fields.keys()}
        init(self, *arguments, **fields | old)

    return accept


# For each class that is still there, the members that it has lost. They are put back as this file is loaded.
OLD_MEMBERS: dict[type, dict[str, object]] = {
    PosixJobStore: {
        **{name: _delegate(name) for name in {*dir(layout.Layout)} - {*dir(PosixJobStore)} if name[0] != "_"},
        "discard": _with_paths(PosixJobStore.discard),
    },
    Record: {
        "__init__": _with_old_fields(Record.__init__),
        **{old: property(operator.attrgetter(new)) for old, new in _RENAMED_FIELDS.items()},
    },
    state.State: {"update": lambda self, record, **changes: self.apply(record, replace, **changes)},
    dump.Dump: {"await_freeze": _await_freeze, "let_go": dump.Dump.open_gate},
    exports.Reader: {"unpack": lambda self, directory: self.unpack_into(stores.in_directory(directory))},
}
for _class, _lost in OLD_MEMBERS.items():
    for _name, _member in _lost.items():
        setattr(_class, _name, _member)


def old_name(module: str, name: str) -> object:
    home, names = OLD[module]
    if name in names:
        return names[name]
    if home and name == "__all__":
        return [each for each in (*vars(home), *names) if each[0] != "_"]
    if home and not name.startswith("__") and hasattr(home, name):
        return getattr(home, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _OldModule(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        return old_name(self.__name__, name)

    def __setattr__(self, name: str, value: object) -> None:
        """A program that replaces a function has to replace the one that Tardis calls."""
        home, names = OLD[self.__name__]
        if name.startswith("__") or name in names:
            super().__setattr__(name, value)
        else:
            setattr(home, name, value)


class _Loader(importlib.abc.Loader):
    def create_module(self, spec: importlib.machinery.ModuleSpec) -> types.ModuleType:
        return _OldModule(spec.name)

    def exec_module(self, module: types.ModuleType) -> None:
        pass

    def get_code(self, name: str) -> types.CodeType:
        """For `python -m`, by which an agent of an earlier release starts its tasks."""
        home = OLD[name][0]
        assert home and home.__file__
        return compile(Path(home.__file__).read_bytes(), home.__file__, "exec")


def find_spec(name: str) -> importlib.machinery.ModuleSpec | None:
    return importlib.machinery.ModuleSpec(name, _Loader()) if name in OLD else None
