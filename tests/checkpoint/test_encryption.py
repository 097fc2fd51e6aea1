"""With a key, the store gives nothing away, and nothing that it was given by others is restored."""

import os
import time
from dataclasses import replace

import pytest

from tardis.admin import contents, encryption, inventory
from tardis.admin.summary import summarise
from tardis.agent import housekeeping
from tardis.bundle.job import Job
from tardis.checkpoint import keys, manifest, reading, sealing
from tardis.checkpoint.keys import EncryptionError
from tardis.checkpoint.packs import index_blob, loose_files
from tardis.errors import RestoreError
from tardis.settings import Settings
from tardis.store import in_directory
from tardis.store.model import KEPT, ClaimPhase, Kind
from tardis.store.posix.blobs import DirectoryBlobs
from tests.cli_rig import Rig
from tests.simulation import PAGE, Simulation, key_file
from tests.store.test_contract import NOTE


@pytest.fixture
def job(tmp_path, monkeypatch, node_settings):
    made = Simulation(
        tmp_path, monkeypatch, compression="never", encryption_key_file=key_file(tmp_path / "key")
    )
    made.memory[1][5] = b"secret-memory".ljust(PAGE)
    (made.tree / "secret-name").write_bytes(b"secret-content")
    return made


def rewrite(job, /, **changes):
    blobs = in_directory(job.entries()[0].location.directory)
    blobs.put(manifest.NAME, manifest.encode(replace(manifest.load(blobs), **changes)))


@pytest.mark.parametrize("encrypted", [True, False])
def test_nothing_is_readable_in_the_store(job, encrypted):
    job.settings = job.settings if encrypted else replace(job.settings, encryption_key_file=None)
    job.checkpoint()
    everything = b"".join(path.read_bytes() for path in job.store.base.directory.rglob("*") if path.is_file())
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
    assert b"secret" not in b"".join(
        p.read_bytes() for p in job.store.base.directory.rglob("*") if p.is_file()
    )


def test_what_is_forged_altered_or_another_jobs_is_refused(job):
    taken, ours = job.checkpoint(), keys.load(job.settings)
    blobs = in_directory(job.entries()[0].location.directory)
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
    for pack in job.entries()[0].location.directory.glob("pack-*"):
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
        key_file(tmp_path / "key").write_text(content)
    with pytest.raises(EncryptionError, match=said) as raised:
        keys.load(Settings(encryption_key_file=tmp_path / "key"))
    assert "secret" not in str(raised.value) and "c2Vj" not in str(raised.value)


@pytest.mark.parametrize("mode", [0o640, 0o604, 0o620])
def test_a_key_that_others_can_read_is_refused_and_costs_no_running_job_its_work(job, mode):
    job.settings.encryption_key_file.chmod(mode)
    with pytest.raises(EncryptionError, match="chmod 600"):
        keys.load(job.settings)
    assert mode == 0o620 or keys.for_saving(job.settings)


def test_a_bucket_needs_a_key_unless_the_node_says_otherwise(job):
    with pytest.raises(EncryptionError, match=r"s3://jobs needs a key: make one with `.*openssl rand"):
        keys.require_for("s3://jobs", Settings(allow_unencrypted_until=time.time() + 60))
    keys.require_for("s3://jobs", Settings(allow_unencrypted=True))
    keys.require_for("s3://jobs", job.settings)
    keys.require_for(job.store.base, Settings())


def stored_in_the_clear(job):
    """A current, a kept and a set-aside checkpoint, and results. The job is free afterwards."""
    keyed, job.settings = job.settings, replace(job.settings, encryption_key_file=None)
    job.checkpoint()
    job.lease.set_aside(NOTE)
    for _ in range(2):
        job.fill(10, 300)
        job.checkpoint()
    loose_files.save(job.lease, Kind.RESULTS, None, job.root / "loose", tree=job.tree)
    job.lease.release()
    job.settings = keyed
    return job.store.head()


def encrypt(job):
    encryption.encrypt(
        inventory.status_of(job.store, job.settings), keys.load(job.settings).for_writing, job.settings
    )


def check_all_is_encrypted(job):
    before, ids = stored_in_the_clear(job), [item.id for item in summarise(job.store).items]
    assert job.refusal(EncryptionError).reason == "not_encrypted"
    encrypt(job)
    after, items = job.store.head(), summarise(job.store).items
    assert [(item.id, item.is_encrypted) for item in items] == [(each, True) for each in ids]
    assert [each.note for each in (*after.kept, *after.aside)] == [KEPT, NOTE] and len(before.kept) == 1
    assert all(map(job.restores, (after.current, *after.kept, *after.aside))) and after.claim.free
    for item in items:
        contents.check(job.store, item, keys.load(job.settings))
    job.take_over()
    assert (later := job.checkpoint()).written < later.size / 5 and job.restores(job.entries()[0])


def test_what_was_stored_in_the_clear_is_encrypted_and_keeps_its_place(job):
    check_all_is_encrypted(job)
    assert b"secret" not in b"".join(
        p.read_bytes() for p in job.store.base.directory.rglob("*") if p.is_file()
    )


def test_a_damaged_checkpoint_is_not_vouched_for_and_the_others_are_encrypted(job):
    for pack in stored_in_the_clear(job).aside[0].location.directory.glob("pack-*"):
        pack.write_bytes(b"x")
    with pytest.raises(RestoreError, match="gen-1 of default/job stays in the clear"):
        encrypt(job)
    assert [item.name for item in encryption.in_the_clear(summarise(job.store))] == ["gen-1"]


@pytest.mark.parametrize("left", [60, -60])
def test_a_node_restores_and_encrypts_what_is_in_the_clear_only_until_its_time(job, left):
    stored_in_the_clear(job)
    job.settings = replace(
        job.settings, allow_unencrypted_until=time.time() + left, checkpoint_dir=job.store.base.directory
    )
    assert job.restores(job.entries()[0]) if left > 0 else job.refusal(EncryptionError)
    housekeeping.keep_house(job.settings)
    assert len(encryption.in_the_clear(summarise(job.store))) == (0 if left > 0 else 4)


def test_the_command_encrypts_plain_files_and_names_a_job_that_runs_elsewhere(tmp_path, monkeypatch):
    rig = Rig(tmp_path, monkeypatch)
    pages = (rig.save("waits") / "pages-1.img").read_bytes()
    rig.wind_back("waits")
    rig.save("runs")
    claim = rig.hold("runs", node="other", host="b", root="/run/runc", container="c1")
    assert "openssl rand" in rig.run("encrypt", "--all", code=1).stderr
    rig.configure(encryption_key_file=key_file(tmp_path / "key"))
    assert "c1 on b, and still has gen-1" in rig.run("encrypt", "--all", code=5).stderr
    claim.announce(ClaimPhase.RELEASED)
    assert "Nothing is left" in rig.run("encrypt", "--all").stdout
    assert [item["encrypted"] for job in rig.json("list") for item in job["items"]] == [True] * 3
    rig.run("export", "--plain", "waits", tmp_path / "plain.tar")
    assert pages in (tmp_path / "plain.tar").read_bytes()
    assert "--encrypt" in rig.run("import", "--as=copy", tmp_path / "plain.tar", code=6).stderr
    rig.run("import", "--as=copy", "--encrypt", tmp_path / "plain.tar")
    assert [(each["whole"], each["encrypted"]) for each in rig.json("verify", "copy")] == [(True, True)]


@pytest.mark.parametrize("page", [b"x" * PAGE, bytes(PAGE)], ids=["stored", "zeros"])
def test_verify_reads_each_pack_once_and_checks_each_pages_hash(job, monkeypatch, page):
    job.memory[1] = {1: page}
    job.fill(2, 1500)
    taken, reads, read = job.checkpoint(), [], DirectoryBlobs.open
    blobs, node_keys = in_directory(job.entries()[0].location.directory), keys.load(job.settings)
    monkeypatch.setattr(DirectoryBlobs, "open", lambda self, name: reads.append(name) or read(self, name))
    reading.verify(blobs, taken, node_keys)
    assert sorted(reads) == sorted(taken.files) and len(reads) > 3
    indexes = index_blob.read(taken, node_keys.for_writing, blobs)
    indexes[0].hashes[0] ^= 1
    monkeypatch.setattr(index_blob, "read", lambda *_: indexes)
    with pytest.raises(RestoreError, match="hash"):
        reading.verify(blobs, taken, node_keys)
