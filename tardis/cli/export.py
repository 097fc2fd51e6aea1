"""`tardis export`: a job's checkpoint as one file."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from tardis import files, storage, units
from tardis.admin.summary import Item, following
from tardis.checkpoint import exports, keys, manifest, plain_exports
from tardis.checkpoint.manifest import Manifest
from tardis.cli import jobs, output
from tardis.errors import TardisError
from tardis.store.blobs import Blobs
from tardis.store.deadline import with_deadline
from tardis.store.interface import JobStore


@click.command("export")
@click.argument("name", metavar="JOB", shell_complete=jobs.complete)
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, readable=False))
@click.option("--generation", metavar="gen-N", help="One that is kept or was set aside, not the current one.")
@click.option("--plain", is_flag=True, help="Write it decrypted and in format 1, which CRIU and tar read.")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
@jobs.store_option
def command(
    name: str, file: str, generation: str | None, plain: bool, force: bool, store: str | None
) -> None:
    """Write a job's checkpoint to FILE, or to a pipe with -.

    The file holds all of the job's memory, secrets too. A work directory that is not saved is not in it.
    --plain needs room for all of it in TMPDIR, or else /var/tmp.
    """
    file = "-" if file == "/dev/stdout" else file
    if file == "-" and sys.stdout.isatty():
        raise click.UsageError("A checkpoint is not for a terminal: name a file, or pipe it.")
    node = jobs.begin(changes=False)
    [job] = jobs.find([name], store, node, to_change=False)
    item = jobs.item_of(job, generation) if plain and generation else jobs.checkpoint_of(job, generation)
    if not item:
        raise jobs.no_checkpoint(job)

    node_keys = keys.load(node)._replace(allow_unencrypted=True) if plain else keys.NO_KEYS

    @with_deadline
    def write(source: JobStore, scratch: Path, *, fd: int) -> tuple[Manifest, Path | None]:
        has_begun = False

        def begin() -> None:
            nonlocal has_begun
            has_begun = True

        def export(each: Item) -> Manifest:
            def read(blobs: Blobs) -> Manifest:
                if not each.kind.is_checkpoint:
                    return plain_exports.files(blobs, source.job, node_keys, scratch, fd, begin)
                if not manifest.load_unless_plain(blobs, each.is_foreign):
                    hint = "Copy that directory instead"
                    raise TardisError(f"{each.path} was made by plain runc", hint=hint)
                if plain:
                    return plain_exports.checkpoint(blobs, source.job, node_keys, scratch, fd, begin)
                return exports.export(blobs, fd, begin)

            return source.read(each, read)

        def start_over() -> bool:
            """What has gone down a pipe cannot be taken back."""
            if can_rewind := file != "-" and stat.S_ISREG(os.fstat(fd).st_mode):
                os.ftruncate(fd, os.lseek(fd, 0, os.SEEK_SET))
            return can_rewind or not has_begun

        exported = following(source, item, export, start_over)
        return exported, storage.work_directory_beside(source.base, source.job, node)

    with contextlib.ExitStack() as stack:
        fd, scratch = stack.enter_context(_destination(file, force)), stack.enter_context(jobs.scratch(plain))
        found, work_directory = write(job.store, scratch, fd=fd)
    size, created = (found.size, found.created) if item.kind.is_checkpoint else (item.size, item.created)
    output.note(f"exported {job.store.job}: {units.show_size(size)}, {output.age(created)} old")
    if found.group:
        output.note(f"it is restored only with the group {found.group}: export the other members too")
    if work_directory:
        output.note(f"the work directory is not in the file: copy {work_directory} too")


@contextlib.contextmanager
def _destination(file: str, force: bool) -> Iterator[int]:
    """A file gets its name only once it is whole."""
    path = Path(file)
    if file == "-" or path.is_fifo() or path.is_char_device():
        with open(os.dup(1) if file == "-" else os.open(path, os.O_WRONLY), "wb") as stream:
            if stat.S_ISREG(os.fstat(stream.fileno()).st_mode):
                with contextlib.suppress(OSError):
                    os.fchmod(stream.fileno(), 0o600)
            yield stream.fileno()
        return
    if os.path.lexists(path) and not (force and stat.S_ISREG(path.lstat().st_mode)):
        raise TardisError(f"{file} exists", hint="Pass --force to replace a plain file", reason="exists")
    partial = path.with_name(f".tardis-export-{os.urandom(4).hex()}")
    try:
        fd = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        raise OSError(error.errno, error.strerror, file) from None
    try:
        yield fd
        os.fsync(fd)
        partial.replace(path)
        files.sync(path.parent)
    finally:
        os.close(fd)
        partial.unlink(missing_ok=True)
