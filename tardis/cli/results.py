"""`tardis results`: fetch the work directory of a job that has finished."""

from __future__ import annotations

import os
from pathlib import Path

import click

from tardis import files, units
from tardis.checkpoint import keys, reading
from tardis.checkpoint.packs.loose_files import TREE
from tardis.cli import jobs, output
from tardis.errors import TardisError
from tardis.layer import extract
from tardis.store.blobs import Blobs
from tardis.store.model import Kind


@click.command("results")
@click.argument("name", metavar="JOB", shell_complete=jobs.complete)
@click.argument("directory", type=click.Path(file_okay=False, readable=False, path_type=Path))
@click.option("--name", "which", metavar="results-*", help="Those of an earlier run, not of the last.")
@jobs.store_option
@output.json_option
def command(name: str, directory: Path, which: str | None, store: str | None, as_json: bool) -> None:
    """Fetch a finished job's work directory from its bucket.

    DIRECTORY must be new or empty. The files become yours, whoever owned them in the container.
    They stay in the bucket until `tardis rm --only`.
    """
    node = jobs.begin(changes=False)
    [job] = jobs.find([name], store, node, to_change=False)
    stored = [each for each in job.summary.of_kind(Kind.RESULTS) if which in (None, each.name)]
    if not stored:
        hint = "They are stored when a job on a bucket exits 0. `tardis inspect` shows what it has"
        raise TardisError(f"{job.store.job} has no {which or 'results'}", hint=hint, reason="not_found")
    if directory.exists() and os.listdir(directory):
        raise TardisError(f"{directory} is not empty", hint="Name a new directory", reason="exists")
    directory.mkdir(0o700, parents=True, exist_ok=True)
    # On the disk that has to have room for them anyway.
    (scratch := directory / f".tardis-{os.urandom(8).hex()}").mkdir(0o700)
    node_keys = keys.load(node)

    def fetch(blobs: Blobs) -> None:
        reading.unpack(blobs, reading.open_manifest(blobs, job.store.job, node_keys), node_keys, scratch)

    try:
        job.store.read(stored[0], fetch)
        listing = extract.extract(scratch, TREE, directory)
    finally:
        files.remove_tree(scratch)
    if as_json:
        output.as_json({"job": str(job.store.job), "name": stored[0].name, "bytes": listing.bytes})
    else:
        output.say(f"{job.store.job}: fetched {units.show_size(listing.bytes)} into {directory}.")
