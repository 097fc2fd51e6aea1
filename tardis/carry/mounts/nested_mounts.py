"""What the node has mounted below a volume. A create brings that along, and runc tells CRIU nothing of it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from tardis.bundle import binds, config
from tardis.bundle.binds import Bind
from tardis.carry import details
from tardis.carry.base import Check, Repair
from tardis.carry.blame import shorten
from tardis.carry.process import namespaces
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import steering
from tardis.errors import Reason, RestoreError
from tardis.linux import libc, mounts, worker
from tardis.linux.survey import Survey
from tardis.records import stored

_DETAILS = "nested-mounts"


@stored("points")
class Nested(NamedTuple):
    """As the container sees them."""

    points: tuple[str, ...]


class NestedMounts(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        """A volume's archive holds nothing of what is mounted below it."""
        writable = {str(each.point) for each in saving.survey.mounts.values() if each.is_writable}
        for point in _of_the_node(saving):
            bind = saving.binds[binds.innermost(point, saving.binds) or ""]
            if bind.is_saved and point in writable:
                where = f"{shorten(point)} below the saved volume {shorten(bind.destination)}"
                message = f"the node has mounted {where}, and its files are neither saved nor wound back"
                remedy = "Mount it in the container as a volume of its own, or make it read-only"
                yield Finding("nested_mount", Verdict.WRONG, message, remedy, shorten(point))

    def dump_options(self, saving: Saving) -> list[str]:
        points = _of_the_node(saving)
        options = {point: option for point in points if (option := steering.external_mount(point, point))}
        if options:
            details.write(saving.images, _DETAILS, Nested(tuple(options)))
        return list(options.values())

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        then, volumes = details.read(restoring.images, _DETAILS, Nested), binds.of(restoring.bundle)
        self._below = _below(volumes)
        if self._below:
            # runc binds each volume for a moment, and its unmount would spread to what the node has there.
            restoring.before_exec.append(libc.stop_propagation)
        self._sources: dict[str, tuple[Path, os.stat_result]] = {}
        if then:
            timeout = restoring.node.store_timeout
            self._sources = worker.bounded(
                lambda: {p: _source(p, volumes) for p in then.points}, timeout, _late()
            )
        options = (steering.external_mount(point, source) for point, (source, _) in self._sources.items())
        restoring.options.extend(filter(None, options))
        yield

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        new = _new_on_this_node(self._below, restoring, survey) if self._below else {}

        def work() -> None:
            clones = {point: libc.clone_mount(source) for point, source in new.items()}
            namespaces.enter(survey.init, "mnt")
            # Another user of the volume could have put a link in the way since `_source` looked.
            for point, (_, expected) in self._sources.items():
                if not os.path.samestat(os.stat(point), expected):
                    raise _gone(point)
            for point, clone in clones.items():
                libc.attach_mount(clone, Path(point))

        if new or self._sources:
            worker.bounded(work, restoring.node.store_timeout, _late())


def _of_the_node(saving: Saving) -> list[str]:
    """Where the container has them. One that the job has mounted itself is CRIU's to save."""
    declared = {config.destination_of(each) for each in saving.bundle.mounts}
    below = [each for each in saving.survey.mounts.values() if str(each.point) not in declared]
    below = [each for each in below if binds.innermost(str(each.point), declared) in saving.binds]
    nodes = {point for _, point, _ in _below(saving.binds)} if below else set()
    return [str(each.point) for each in below if str(each.point) in nodes]


def _source(point: str, volumes: Mapping[str, Bind]) -> tuple[Path, os.stat_result]:
    """Raises RestoreError unless it is in the volume, with no link on the way."""
    from tardis.layer.tree import Tree

    if not (destination := binds.innermost(point, volumes)) or ".." in point.split("/"):
        raise _gone(point)
    top, below = volumes[destination].source.resolve(), point[len(destination) :]
    found = Tree(os.open(top, os.O_PATH | os.O_DIRECTORY)).lstat(os.fsencode(f".{below}"))
    if not found or (source := Path(f"{top}{below}")).is_symlink():
        raise _gone(point)
    return source, found


def _below(volumes: Mapping[str, Bind]) -> list[tuple[Bind, str, str]]:
    """The node's mounts below volumes, parents first: where the container would see each, and where it is."""
    tops = {each: os.path.realpath(each.source).rstrip("/") for each in volumes.values()}
    return [
        (bind, bind.destination + source[len(top) :], source)
        for source in (sorted(str(each.point) for each in mounts.table()) if tops else ())
        for bind, top in tops.items()
        if source.startswith(f"{top}/") and source != "/"
    ]


def _new_on_this_node(
    below: list[tuple[Bind, str, str]], restoring: Restoring, survey: Survey
) -> dict[str, Path]:
    """Those that a create would show, and the old container did not have."""
    declared = {config.destination_of(each) for each in restoring.bundle.mounts}
    found = {
        point: Path(source)
        for bind, point, source in below
        if "rbind" in bind.options
        and "rro" not in bind.options
        and binds.innermost(point, declared) == bind.destination
    }
    present = {str(each.point) for each in survey.mounts.values()}
    # In a volume such as the node's root, the container's own root and its copies are no news.
    own = [str(restoring.bundle.rootfs), str(restoring.record.container.root)]
    return {
        p: source for p, source in found.items() if p not in present and not binds.innermost(str(source), own)
    }


def _gone(point: str) -> RestoreError:
    return RestoreError(
        f"{point} was mounted below a volume, and is not there on this node", reason="file_changed"
    )


def _late() -> RestoreError:
    return RestoreError("a mount below a volume does not answer", reason=Reason.STORAGE_STALLED)
