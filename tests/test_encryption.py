"""With a key, the store gives nothing away, and nothing that it was given by others is restored."""

import os
from dataclasses import replace

import pytest

from tardis.bundle.job import Job
from tardis.checkpoint import keys, manifest, reading, sealing
from tardis.checkpoint.keys import EncryptionError
from tardis.errors import RestoreError
from tardis.settings import Settings
from tardis.store import in_directory
from tests.simulation import PAGE, Simulation, key_file


@pytest.fixture
def job(tmp_path, monkeypatch, node_settings):
    made = Simulation(
        tmp_path, monkeypatch, compression="never", encryption_key_file=key_file(tmp_path / "key")
    )
    made.memory[1][5] = b"secret-memory".ljust(PAGE)
    (made.tree / "secret-name").write_bytes(b"secret-content")
    return made


def rewrite(job, /, **changes):
    blobs = in_directory(job.entries()[0].location)
    blobs.put(manifest.NAME, manifest.encode(replace(manifest.load(blobs), **changes)))


@pytest.mark.parametrize("encrypted", [True, False])
def test_nothing_is_readable_in_the_store(job, encrypted):
    job.settings = job.settings if encrypted else replace(job.settings, encryption_key_file=None)
    job.checkpoint()
    everything = b"".join(path.read_bytes() for path in job.store.base.rglob("*") if path.is_file())
    assert [b"secret-memory" in everything, b"secret-command" in everything] == [not encrypted] * 2
    assert not (encrypted and b"secret" in everything) and job.restores(job.entries()[0])


def test_keys_are_rotated_by_adding_a_first_line(job):
    old, first = job.settings.encryption_key_file.read_text(), job.checkpoint()
    new = key_file(job.root / "key").read_text()
    assert first.key in job.refusal(EncryptionError).message
    (job.root / "key").write_text(f"# newest first\r\n{new}\n  {old}")
    assert job.restores(job.entries()[0]) and job.checkpoint().key != first.key
    (job.root / "key").write_text(new)
    assert [job.restores(each) for each in job.entries()] == [True]


def test_a_node_without_a_key_says_so(job):
    job.checkpoint()
    job.settings = replace(job.settings, encryption_key_file=None)
    assert "this node has no key" in job.refusal(EncryptionError).message


def test_an_unencrypted_checkpoint_is_refused_unless_the_fleet_is_changing_over(job):
    keyed, job.settings = job.settings, replace(job.settings, encryption_key_file=None)
    job.checkpoint()
    job.settings = keyed
    assert job.refusal(EncryptionError).reason == "not_encrypted"
    job.settings = replace(keyed, allow_unencrypted=True)
    assert job.restores(job.entries()[0])
    job.checkpoint()
    assert b"secret" not in b"".join(p.read_bytes() for p in job.store.base.rglob("*") if p.is_file())


def test_what_is_forged_altered_or_another_jobs_is_refused(job):
    taken, ours = job.checkpoint(), keys.load(job.settings)
    blobs = in_directory(job.entries()[0].location)
    original = manifest.load_bytes(blobs)
    with pytest.raises(RestoreError, match="another job"):
        reading.open_manifest(blobs, Job("default", "other"), ours)
    for changes in {"progress": 1e9}, {"job": Job("default", "other")}, {"files": {}}, {"sealed": "AAAA"}:
        rewrite(job, **changes)
        assert job.refusal().reason == "forged"
        blobs.put(manifest.NAME, original)
    sealing.put(taken, keys.Key(os.urandom(32)), blobs)
    assert job.refusal().reason == "forged"
    # A manifest that only claims to be encrypted.
    blobs.put(manifest.NAME, manifest.encode(taken))
    assert job.refusal().reason == "damaged"


def test_a_frame_does_not_rest_on_its_checksum(job, monkeypatch):
    monkeypatch.setattr("xxhash.xxh3_64_intdigest", lambda _: 0)
    job.checkpoint()
    for pack in job.entries()[0].location.glob("pack-*"):
        pack.write_bytes(bytes([(raw := pack.read_bytes())[0] ^ 1]) + raw[1:])
    assert "altered" in job.refusal().message


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "no key"),
        ("c2VjcmV0\n", "line 1"),
        ("secret" * 20000, "limit"),
        ("\n\nsecret é", "line 3"),
        (None, "No such"),
    ],
    ids=["empty", "short", "large", "text", "missing"],
)
def test_a_bad_key_file_is_named_and_not_quoted(tmp_path, content, said):
    if content is not None:
        (tmp_path / "key").write_text(content)
    with pytest.raises(EncryptionError, match=said) as raised:
        keys.load(Settings(encryption_key_file=tmp_path / "key"))
    assert "secret" not in str(raised.value) and "c2Vj" not in str(raised.value)
