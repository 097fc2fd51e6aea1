"""Whatever the parsers of format 2 are fed, they answer with their own error, and soon."""

import contextlib
import io
import json
import random
import socket
import struct

import pytest
import xxhash

from tardis.checkpoint import manifest
from tardis.checkpoint.manifest import File
from tardis.checkpoint.packs import frames, index_blob, unpacking
from tardis.checkpoint.packs import index as indexes
from tardis.criu import page_server, pagemaps
from tardis.errors import CheckpointError, RestoreError
from tardis.store import in_directory
from tests.simulation import HEADER, PAGE, Simulation

ROUNDS = [400, pytest.param(20_000, marks=pytest.mark.slow)]


def mutated(raw, chance):
    raw = bytearray(raw)
    for _ in range(chance.choice([1, 1, 2, 8])):
        at = chance.randrange(len(raw) or 1)
        new = chance.choice(
            [chance.randbytes(1), b"", b"\xff" * 4, bytes(4), b"9" * 20, b"-1", raw[at // 2 : at]]
        )
        raw[at : at + chance.choice([len(new), len(new), 1, len(raw)])] = new
    return bytes(raw)


@pytest.fixture
def saved(tmp_path, monkeypatch, node_settings):
    job = Simulation(tmp_path, monkeypatch)
    job.fill(0, 5)
    (job.tree / "file").write_bytes(b"content")
    return job, job.checkpoint(), in_directory(job.entries()[0].location.directory)


@pytest.mark.parametrize("rounds", ROUNDS)
def test_an_index_whose_checksums_are_right(saved, rounds, tmp_path):
    (_, taken, blobs), chance, outcomes = saved, random.Random(1), set()
    plain = b"".join(part for each in index_blob.read(taken, None, blobs) for part in each.encode())
    name, target = taken.contents.index_name, tmp_path / "target"
    target.mkdir()
    for _ in range(rounds):
        content = mutated(plain, chance)
        raw = struct.pack("<II", len(content), len(content)) + content
        raw = mutated(raw, chance) if chance.random() < 0.1 else raw
        (blobs.directory / name).write_bytes(raw)
        taken.files[name] = File(
            len(raw), xxhash.xxh3_128_hexdigest(raw), manifest.ALGORITHM, "identity", len(raw)
        )
        try:
            outcomes.add(unpacking.unpack(taken, None, blobs, target))
        except RestoreError as error:
            outcomes.add(error.reason)
    assert outcomes == {None, "damaged"}
    assert {path.name: path.stat().st_size for path in target.iterdir()} == taken.contents.sizes


@pytest.mark.parametrize("rounds", ROUNDS)
def test_a_frame(rounds):
    codec, chance = frames.Codec(None), random.Random(2)
    frame = codec.encode(0, b"page" * PAGE, compress=True)
    for _ in range(rounds):
        with contextlib.suppress(ValueError):
            assert len(codec.decode(0, mutated(frame, chance), 4 * PAGE)) == 4 * PAGE
    with pytest.raises(ValueError, match="wrong size"):
        codec.decode(0, codec.encode(0, bytes(64 << 20), compress=True), frames.SIZE)


@pytest.mark.parametrize("rounds", ROUNDS)
def test_a_manifest_whose_checksum_is_right(saved, rounds):
    chance, value = random.Random(3), json.loads(manifest.encode(saved[1]))
    odd = [None, -1, 2, 1.5, "", "../x", [], {}, {"../x": 1}, True, "0" * 16]
    for _ in range(rounds):
        changed = json.loads(json.dumps(value))
        place = chance.choice([changed, changed["contents"], changed["contents"]["sizes"], changed["files"]])
        place[chance.choice(sorted(place))] = chance.choice(odd)
        del changed["checksum"]
        with contextlib.suppress(RestoreError):
            found = manifest.decode(json.dumps(changed | {"checksum": manifest._checksum(changed)}).encode())
            assert not any("/" in name for name in (*found.files, *found.restored_sizes))
            assert found.format == 2


@pytest.mark.parametrize("rounds", ROUNDS)
def test_the_page_protocol_and_a_pagemap(tmp_path, rounds):
    class Discarding:
        def begin(self, name):
            pass

        def add(self, name, owner, address, size, fill):
            for _ in range(size // PAGE):
                fill(memoryview(bytearray(PAGE)))

    chance, outcomes = random.Random(4), set()
    headers = [
        (4, 0, 0, 0x101),
        (0x40006, 0, PAGE, 0x101),
        (4, 0, 0, 0x202),
        (0x20006, 2, 0, 0x202),
        (0x1024, 0, 0, 0),
    ]
    talk, pagemap = (
        b"".join(HEADER.pack(*each) for each in headers),
        pagemaps.header(1) + pagemaps.entry(PAGE, 3, 4),
    )
    for _ in range(rounds):
        for path in tmp_path.iterdir():
            path.unlink()
        ours, theirs = page_server.connection()
        with ours, theirs:
            theirs.sendall(mutated(talk, chance))
            theirs.shutdown(socket.SHUT_WR)
            try:
                outcomes.add(page_server.serve(ours, tmp_path, Discarding(), lambda _: None))
            except CheckpointError as error:
                outcomes.add(type(error))
        (tmp_path / "map").write_bytes(mutated(pagemap, chance))
        pagemaps.read(tmp_path / "map")
    assert outcomes == {None, CheckpointError, page_server.HungUpError}


def test_counts_past_a_limit_are_refused_before_anything_is_read():
    with pytest.raises(ValueError, match="limit"):
        indexes.decode(io.BytesIO(b"\xff" * 4).read)
    start = bytes(next(indexes.Index("images").encode()))[:-4]
    for pages, said in (indexes.MAX_PAGES + 1, "limit"), (indexes.MAX_PAGES, "cut short"):
        with pytest.raises(ValueError, match=said):
            indexes.decode(io.BytesIO(start + struct.pack("<I", pages)).read)
