"""What a release stored opens in every later one. integration/record_formats.py made the samples."""

import base64
import itertools
import json
import subprocess
from pathlib import Path

import jsonschema
import pytest

import tardis
from tardis.checkpoint import manifest, reading
from tardis.checkpoint.keys import Key, Keys
from tardis.group.ledger import Ledger
from tardis.layer import archive
from tardis.layer.listing import read_listing
from tardis.node import state
from tardis.store import in_directory, open_board
from tardis.store.bucket import head
from tardis.store.posix import claim, history
from tardis.store.posix.layout import jobs_in
from tests import stored

FORMATS = Path(__file__).parents[1] / "formats"
SCHEMA = json.loads((Path(tardis.__file__).parent / "schemas" / "manifest.json").read_text())
# It protects nothing but the sample.
KEY = "dGhlIGtleSBvZiB0aGUgZm9ybWF0cycgc2FtcGxlcyE="


@pytest.mark.parametrize(
    ("version", "encoding"),
    [*itertools.product((1, 2), manifest.SUFFIXES), (2, "encrypted"), (manifest.VERSION, "encrypted")],
)
def test_a_stored_job_opens_whole(tmp_path, version, encoding):
    subprocess.run(["tar", "-xzf", FORMATS / f"{version}-{encoding}.tar.gz", "-C", tmp_path], check=True)
    [store], node_keys = jobs_in(tmp_path / "store"), Keys((Key(base64.b64decode(KEY)),), True)
    assert len(store.generations()) == min(version, 2)
    for generation in store.generations():
        (decoded := tmp_path / generation.name).mkdir()
        found = reading.open_manifest(blobs := in_directory(generation), store.job, node_keys)
        reading.unpack(blobs, found, node_keys, decoded)
        assert b"echo kept" in min(decoded.glob("pages-*.img")).read_bytes()
    assert (found.version, bool(found.key)) == (version, encoding == "encrypted")
    assert version > 1 or found.files["pages-1.img"].encoding == encoding
    assert (found.job, found.processes) == (store.job, ("sh", "sleep"))
    assert found.open_files == ({"results": 2} if version < 3 else {})
    if version == 3:
        group = Ledger(open_board(tmp_path / "store", "default", found.group, None), node_keys).read()
        assert (group.checkpoint, group.saved) == (found.id, found.members)
        assert [each.job for each in found.members] == [store.job]

    archive.compress(decoded, "layer")
    listing = read_listing(decoded, "layer")
    assert listing.removed == (b"./usr/bin/vi",)
    unpacked = subprocess.run(
        ["tar", "-xOf", decoded / "layer.tar.zst", "./new"], capture_output=True, check=True
    )
    assert unpacked.stdout == b"kept\n"

    record, held = state.read(tmp_path / "record.json"), claim.look(store)
    assert (record.checkpoint, record.epoch, record.run) == (found.id, held.epoch, held.holder.run)
    assert history.read(store).restored == found.id
    jsonschema.validate(json.loads((store.current() / manifest.NAME).read_text()), SCHEMA)


def test_the_schema_and_the_page_have_every_key_that_is_written(tmp_path):
    written = json.loads(manifest.encode(stored.generation(tmp_path / "gen", tmp_path / "dump")))
    jsonschema.validate(written, SCHEMA)
    assert {*written, "contents", "key", "sealed", "group", "members"} == SCHEMA["properties"].keys()
    assert written["ran_on"].keys() == SCHEMA["properties"]["ran_on"]["properties"].keys()
    assert set(SCHEMA["properties"]["options"]["items"]["enum"]) == manifest.OPTIONS
    page = (FORMATS.parent.parent / "docs/internals/format.md").read_text()
    assert [key for key in SCHEMA["properties"] if f"`{key}`" not in page] == []


def test_a_buckets_head_of_the_first_format_opens():
    raw = (FORMATS / "bucket-head-1.json").read_bytes()
    found = head.decode(raw)
    assert (found.current.name, found.claim.holder.container, found.history.crashes) == ("gen-2", "train", 1)
    assert {*keys(json.loads(raw))} <= {*keys(json.loads(head.encode(found)))}
    assert len(head.encode(head.HeadContent("f" * 16, 10**15, 10**15))) in head.TOMBSTONE_SIZES


def keys(value, prefix=""):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from keys(item, f"{prefix}{key}.")


def test_what_is_written_now_has_every_key_that_the_first_release_wrote(tmp_path):
    subprocess.run(["tar", "-xzf", FORMATS / "1-identity.tar.gz", "-C", tmp_path], check=True)
    [store] = jobs_in(tmp_path / "store")
    for path, again in (
        (tmp_path / "record.json", lambda raw: state.encode(state.parse(json.loads(raw)))),
        (store.current() / manifest.NAME, lambda raw: manifest.encode(manifest.decode(raw))),
    ):
        assert {*keys(json.loads(path.read_bytes()))} <= {*keys(json.loads(again(path.read_bytes())))}
