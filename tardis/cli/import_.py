"""`tardis import`: make an exported checkpoint a job's current one."""

from __future__ import annotations

import os
import sys

import click

from tardis import files, units
from tardis.admin import edits, groups
from tardis.bundle.job import Job
from tardis.checkpoint import exports, facts, keys
from tardis.cli import jobs, output
from tardis.errors import TardisError
from tardis.store import open_job
from tardis.store.deadline import bounded
from tardis.store.model import Location


@click.command("import")
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True, readable=False))
@click.option("--as", "name", metavar="[NAMESPACE/]JOB", help="The job that gets it. Default: its own.")
@click.option("--set-aside", is_flag=True, help="If the job has a checkpoint, set that one aside.")
@click.option("--encrypt", is_flag=True, help="Vouch for a file that is in the clear, and encrypt it.")
@click.option("--store", metavar="PATH|URL", help="The store that gets it. Default: the node's own.")
@output.json_option
def command(
    file: str, name: str | None, set_aside: bool, encrypt: bool, store: str | None, as_json: bool
) -> None:
    """Give a job the checkpoint in FILE, or from a pipe with -.

    Every byte is checked first. A restore runs a checkpoint as root, so import only your own.
    """
    if file == "-" and sys.stdin.isatty():
        raise click.UsageError("Name a file, or pipe one in.")
    node = jobs.begin(changes=True)
    if (store := node.store_url if store is None else store) is None:
        where = f"the store {node.checkpoint_dir}"
        base = Location(bounded(where, node.store_timeout, node.checkpoint_dir.resolve))
    else:
        base = jobs.store_at(store, node, must_exist=False)
    with (
        open(os.dup(0) if file == "-" else file, "rb", buffering=0) as stream,
        jobs.scratch(encrypt) as scratch,
    ):
        source = exports.Reader(stream.fileno(), node.checkpoint_timeout)
        target = open_job(base, _job(name, source.manifest.job), node.store_timeout)
        displaced = edits.import_(source, target, set_aside, node, scratch if encrypt else None)
    manifest, set_aside_for_it = source.manifest, [os.path.basename(each) for each in displaced]
    if as_json:
        result = {"job": str(target.job), "store": base, "id": manifest.id, "bytes": manifest.size}
        output.as_json({**result, "set_aside": set_aside_for_it})
    else:
        output.say(f"{target.job}: imported {units.show_size(manifest.size)} into {base}.")
        if set_aside_for_it:
            output.say(f"{', '.join(set_aside_for_it)} was set aside for it.")
    if manifest.sealed and manifest.group and not keys.load(node).all:
        output.note(f"import all of the group {manifest.group}, then run `tardis recover` where the key is")
    elif missing := groups.imported(target, node):
        output.note(f"it is restored only with its group: import {', '.join(map(str, missing))} too")
    for difference in () if manifest.sealed else facts.machine_differences(manifest.ran_on):
        output.note(f"it would not restore on this node: {difference}")


def _job(typed: str | None, own: Job) -> Job:
    job = own
    if typed is not None:
        job = Job(*typed.split("/", 1)) if "/" in typed else Job(own.namespace, typed)
    try:
        fits = all(0 < len(files.encode_name(part)) <= files.MAX_NAME for part in (job.namespace, job.name))
    except UnicodeError:
        fits = False
    if not fits:
        raise TardisError(f"{str(job)[:100]!r} cannot be a job's name", hint="Give it another with --as")
    return job
