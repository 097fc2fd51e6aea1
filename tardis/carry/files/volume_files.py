"""Open files on volumes that are not saved. Others may have changed them since the checkpoint."""

from __future__ import annotations

import contextlib
import os
import re
import stat
from collections.abc import Iterator
from typing import NamedTuple

from tardis.bundle import binds
from tardis.bundle.binds import Bind, Role
from tardis.carry import blame, details
from tardis.carry.base import Check, Repair
from tardis.carry.blame import shorten
from tardis.carry.files import remaps, writes
from tardis.carry.situation import Restoring, Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.criu import image_file
from tardis.criu.image_file import Message
from tardis.errors import Reason, RestoreError
from tardis.linux import worker
from tardis.linux.descriptors import Descriptor
from tardis.linux.survey import Survey
from tardis.records import stored
from tardis.undo import no_exact_undo

_DETAILS = "volume-files"
# Fields of CRIU's fdinfo.proto and regfile.proto.
_REGULAR_FILE, _ID, _NAME, _SIZE = 3, 1, 6, 8
# The kubelet keeps a volume's files in a directory that it names by the time, and links ..data to it.
_DATED = re.compile(rb"/\.\.\d{4}(_\d\d){5}\.\d+(?=/|$)")
_SAMPLE = 4096


@stored("size modified ending writes only_appends")
class OpenFile(NamedTuple):
    size: int
    # None if the checkpoint ended the job, whose last writes may reach the file later.
    modified: int | None
    # A hash of the last bytes. It tells a file that has grown from another of the same name.
    ending: str
    writes: bool
    only_appends: bool


@stored("files")
class Opened(NamedTuple):
    files: dict[str, OpenFile]


class VolumeFiles(Check, Repair):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        for held, bind in _on_unsaved(saving):
            if bind.role in (Role.ANONYMOUS, Role.EMPTY_DIR) and bind.is_writable and bind.source.is_dir():
                remedy = f"Add {shorten(bind.destination)} to TARDIS_SAVE_MOUNTS"
                message = "{} is open on a volume that is not saved"
                yield blame.on_holder(held, "volume", Verdict.LOST, message, remedy)

    def note(self, saving: Saving) -> None:
        found, holders = {}, dict[str, list[Descriptor]]()
        for held, _ in _on_unsaved(saving):
            holders.setdefault(held.target, []).append(held)
        for path, all_held in holders.items():
            if stat.S_ISREG((now := os.stat(link := all_held[0].link)).st_mode):
                can_write, modified = any(each.writes for each in all_held), now.st_mtime_ns
                appends = all(each.flags & os.O_APPEND and each.flags & os.O_WRONLY for each in all_held)
                ending = "" if can_write else _ending(link, now.st_size)
                found[path] = OpenFile(
                    now.st_size, modified if saving.leaves_running else None, ending, can_write, appends
                )
        if found:
            details.write(saving.images, _DETAILS, Opened(found))

    def edit_images(self, saving: Saving) -> None:
        """CRIU refuses a file whose size has changed. Where that may happen, its check is taken out."""
        checked_here = {os.fsencode(held.target) for held, _ in _on_unsaved(saving)}
        holding = {bind for held in saving.survey.descriptors if (bind := saving.bind_of(held))}
        if not (checked_here or any(map(_changes_by_itself, holding))):
            return
        provided = set[int]()

        def change(file: Message) -> Message:
            name = dict(file)[_NAME]
            assert isinstance(name, bytes)
            bind = saving.binds.get(binds.innermost(os.fsdecode(name), saving.binds) or "")
            if bind and bind.role == Role.PROVIDED:
                provided.add(image_file.number(file, _ID))
                name = _DATED.sub(b"/..data", name)
            if name in checked_here or (bind and _changes_by_itself(bind)):
                return image_file.updated(file, {_NAME: name, _SIZE: None})
            return file

        image_file.edit_files(saving.images, _REGULAR_FILE, change)
        # A token that has been replaced is a deleted file. The job gets the new container's.
        if (saving.images / remaps.IMAGE).exists():
            remaps.replace(saving.images, provided, {})

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        if not (then := details.read(restoring.images, _DETAILS, Opened)):
            return
        late = RestoreError(
            "a volume that the job has files open on does not answer", reason=Reason.STORAGE_STALLED
        )
        written = worker.bounded(lambda: _written_since(survey, then), restoring.node.store_timeout, late)
        # Of a checkpoint without undo records, only the work directory's open files can be wound back.
        repeatable = restoring.record.options.repeatable_writes
        for path in written if not writes.is_recorded(restoring.images) else ():
            if then.files[path].modified is not None and not binds.innermost(path, repeatable):
                raise no_exact_undo(path, "the checkpoint is from a release that kept no undo record")


def _changes_by_itself(bind: Bind) -> bool:
    return bind.role == Role.PROVIDED or (bind.role == Role.EMPTY_DIR and not bind.is_named)


def _on_unsaved(saving: Saving) -> Iterator[tuple[Descriptor, Bind]]:
    for held in saving.survey.descriptors:
        bind = saving.bind_of(held)
        if bind and bind.role != Role.PROVIDED and not (saving.is_made_anew(held) or held.is_deleted):
            yield held, bind


def _ending(path: str, size: int) -> str:
    import xxhash

    from tardis.layer import leases

    # Root may not read what the job may, as on NFS. The size then has to do.
    with contextlib.suppress(OSError), open(leases.borrow(os.stat(path)) or path, "rb", buffering=0) as file:
        return xxhash.xxh3_64_hexdigest(os.pread(file.fileno(), min(size, _SAMPLE), max(size - _SAMPLE, 0)))
    return ""


def _written_since(survey: Survey, then: Opened) -> list[str]:
    """Raises RestoreError for a file that has not merely grown."""
    links, written = {each.target: each.link for each in survey.descriptors}, []
    for path, was in then.files.items():
        worker.pulse()
        if path not in links:
            continue
        now = os.stat(links[path])
        is_another = (
            now.st_size > was.size and was.ending and _ending(links[path], was.size) not in (was.ending, "")
        )
        if is_another or (now.st_size < was.size and not was.only_appends):
            sizes = f"it has {now.st_size} bytes and had {was.size}"
            message = f"the open file {path} changed after the checkpoint: {sizes}"
            raise RestoreError(message, reason="file_changed")
        if was.writes and (now.st_size > was.size or was.modified not in (None, now.st_mtime_ns)):
            written.append(path)
    return written
