"""The store in a bucket, on a real S3 server: the contract of every store, and what a bucket does wrong."""

import contextlib
import json
import os
import time

import pytest

from integration.testbed import bucket as buckets
from integration.testbed.metadata import Metadata
from integration.testbed.network import network_of
from integration.testbed.node import Node
from tardis import settings
from tardis import store as stores
from tardis.bundle.job import Job
from tardis.errors import StorageError
from tardis.store.bucket import access, blobs, instance
from tardis.store.model import KEPT, Kind
from tests import stored
from tests.conftest import node_settings  # noqa: F401
from tests.simulation import Simulation, key_file
from tests.store import test_contract as contract
from tests.store.test_contract import (
    NOTE,
    acquire,
    content,
    draft,
    job,  # noqa: F401
    save_files,
)

globals().update({name: test for name, test in vars(contract).items() if name.startswith("test_")})


@pytest.fixture(scope="module")
def proxy(bucket):
    with Node("client", bucket.binds, tardis=False) as node:
        yield buckets.Proxy(node)


class Rig:
    def __init__(self, bucket, proxy, directory):
        self.bucket, self.proxy, self.prefix = bucket, proxy, os.urandom(4).hex()
        self.base, self.env_file = f"{buckets.URL}/{self.prefix}", directory / "store.env"
        self.env_file.touch(0o600)
        self.give(buckets.env_file())
        self.add_settings(f'store_env_file = "{self.env_file}"')
        self.add_settings('metadata_url = "http://127.0.0.1:1"')
        settings.load().state_dir.mkdir(exist_ok=True)

    def give(self, text):
        self.env_file.write_text(text)
        access.doubt()

    def add_settings(self, line):
        lines = [each for each in settings.file().read_text().splitlines() if each[:12] != line[:12]]
        settings.file().write_text("\n".join([*lines, line, ""]))

    def stalled(self):
        return self.proxy.fault("stall")

    def data(self):
        return [key.split("/", 3)[3] for key in self.bucket.keys(self.prefix) if key.startswith("_data/")]

    def refusal(self, timeout=10, base=None):
        with pytest.raises(StorageError) as raised:
            stores.open_job(base or self.base, stored.JOB, timeout).prepare()
        assert buckets.SECRET not in str(raised.value) and buckets.KEY not in str(raised.value)
        return raised.value.reason, str(raised.value)


@pytest.fixture
def rig(bucket, proxy, tmp_path, node_settings, monkeypatch):  # noqa: F811
    for name in [each for each in os.environ if each.startswith("AWS_") or each.upper().endswith("_PROXY")]:
        monkeypatch.delenv(name)
    with network_of(proxy.node):
        yield Rig(bucket, proxy, tmp_path)


FAULTS = {
    "throttling": {"fault": "status", "status": 503, "code": "SlowDown"},
    "an internal error": {"fault": "status", "status": 500, "code": "InternalError"},
    "a conflict": {
        "fault": "status",
        "status": 409,
        "code": "ConditionalRequestConflict",
        "match": "PUT .*_heads",
    },
    "a gateway's 404": buckets.BARE_404,
    "a reset": {"fault": "reset"},
    "a lost answer": {"fault": "lose answer"},
    "a body that is cut short": {"fault": "cut short", "match": "^GET"},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_at_the_start_of_every_step_changes_nothing(rig, job, fault):  # noqa: F811
    def step(call, *arguments, **options):
        with (
            rig.proxy.fault(**{"match": "^PUT"} | FAULTS[fault], times=2),
            rig.proxy.fault(**FAULTS[fault], times=1),
        ):
            return call(*arguments, **options)

    lease = step(acquire, job, "a", lease=600)
    for number in range(3):
        step(lease.commit, step(draft, lease, b"%d" % number * 99), keep=KEPT if number < 2 else None)
    step(save_files, lease, b"newer")
    step(lease.set_aside, NOTE)
    step(lease.release)
    step(job.purge)
    head = step(job.head)
    assert [step(content, job, each) for each in (*head.kept, *head.aside, *head.saved)] == [
        b"0" * 99,
        b"2" * 99,
        b"newer",
    ]
    assert (head.claim.epoch, head.claim.free, len(rig.data())) == (1, True, 5)
    assert sum(each.endswith(FAULTS[fault]["fault"]) for each in rig.proxy.requests()) > 8


def test_a_commit_that_arrives_after_a_takeover_is_refused_by_the_server(rig, job):  # noqa: F811
    old = acquire(job, "a")
    old.commit(draft(old, b"first"), keep=None)
    late = draft(old, b"late")
    with rig.proxy.fault("hold", "PUT .*_heads", times=1):
        with pytest.raises(StorageError):
            stores.resume(old.id, 1).commit(late, keep=None)
        sent = len(rig.proxy.requests())
        acquire(job, "b", lives=False)
    assert any(each.endswith("hold") for each in rig.proxy.requests()[:sent])
    time.sleep(0.3)
    job.purge()
    assert (content(job, job.head().current), job.claim().holder.run) == (b"first", "b")
    assert sorted(rig.data()) == ["gen-1/large", "gen-1/small"]


def test_a_request_that_hangs_is_sent_again_in_time(rig):
    with rig.proxy.fault("stall", times=1):
        stores.open_job(rig.base, stored.JOB, 10).prepare()
    stalled, again, *_ = (each.split() for each in rig.proxy.requests() if rig.prefix in each)
    assert stalled == [*again[:2], "stall"] and "stall" not in again


def test_creates_spread_their_probes_over_many_keys(rig, job):  # noqa: F811
    for _ in range(11):
        job.prepare()
    # Twelve draws from 256 keys hit fewer than five with a chance below one in a billion.
    assert len({key for key in rig.bucket.keys(rig.prefix) if key.startswith("_probe/")}) >= 5


def test_what_a_dead_node_left_half_uploaded_is_collected_and_a_live_draft_is_not(rig, job):  # noqa: F811
    draft(acquire(job, "a"), b"half")
    stores.open_store(rig.base, 30).purge(30)
    assert len(rig.data()) == 2
    acquire(job, "b", lives=False).release()
    stores.open_store(rig.base, 30).purge(30)
    assert rig.data() == [] and not any("uploads" in each for each in rig.proxy.requests())


@pytest.mark.parametrize("size", [999, 1000, 2000, 2500])
def test_a_large_blob_is_stored_in_parts(job, monkeypatch, size):  # noqa: F811
    monkeypatch.setattr(blobs, "PART", 1000)
    data, lease = os.urandom(size), acquire(job, "a")
    entry = lease.commit(draft(lease, data), keep=None)
    assert content(job, entry, 7) == data[7:]
    for start, count in (990, 1100), (0, 9999), (size, 1), (size + 5, 1):
        with contextlib.suppress(*[FileNotFoundError, StorageError] * (start > size)):
            assert job.read(entry, lambda it: bytes(it.read("large", start, count))) == data[start:][:count]  # noqa: B023
    assert job.read(entry, lambda it: (sorted(it.names()), it.size())) == (["large", "small"], size + 1)


def test_a_listing_of_several_pages_is_whole_though_one_fails(rig):
    store, names = stores.open_store(rig.base, 30), [f"job-{number:04}" for number in range(1100)]
    store.each(lambda name: acquire(stores.open_job(rig.base, Job("default", name), 30), "a") and None, names)
    with rig.proxy.fault("reset", "continuation-token", times=1):
        assert [each.job.name for each in store.jobs()] == names
    assert any(each.endswith("reset") and "continuation" in each for each in rig.proxy.requests())


def test_a_server_that_ignores_conditions_is_refused(rig):
    with rig.proxy.fault("unconditional"):
        assert rig.refusal()[0] == "bucket_unsafe"
        with pytest.raises(StorageError, match="conditional writes"):
            stores.open_store(rig.base, 30).prove()
    stores.open_store(rig.base, 30).prove()
    assert all(key.startswith("_probe/conditions-") for key in rig.bucket.keys(rig.prefix))


def test_each_refusal_has_its_cause_and_no_credential(rig):
    with rig.proxy.fault("status", status=404, code="NoSuchBucket"):
        assert rig.refusal() == (
            "storage_missing",
            f"the bucket {rig.base} does not exist. Create it, or correct its URL",
        )
    with pytest.raises(StorageError, match="does not exist"):
        stores.open_store("s3://no-such-bucket", 10).jobs()
    with rig.proxy.fault("status", status=400, code="ExpiredToken"):
        assert "have expired" in rig.refusal()[1]
    with rig.proxy.fault("status", status=301, code="PermanentRedirect"):
        assert "AWS_REGION" in rig.refusal()[1]
    with rig.proxy.fault("status", status=503, code="SlowDown"):
        assert "503 SlowDown" in rig.refusal(3)[1]
    for change, reason, said in (
        ({"AWS_SECRET_ACCESS_KEY": "wrong"}, "bucket_denied", "SignatureDoesNotMatch"),
        ({"AWS_ACCESS_KEY_ID": "READER"}, "bucket_denied", "denied a write"),
        ({"AWS_ALLOW_HTTP": "no"}, "bad_setting", "AWS_ALLOW_HTTP=true"),
        ({"AWS_ENDPIONT_URL": "x"}, "bad_setting", "AWS_ENDPIONT_URL is not"),
        ({"AWS_REGION": "a b\nwhat"}, "bad_setting", "line 4 is not NAME=value"),
    ):
        rig.give(buckets.env_file(**change))
        assert (found := rig.refusal())[0] == reason and said in found[1]
    rig.give(buckets.env_file())
    rig.env_file.chmod(0o640)
    assert "mode 600" in rig.refusal()[1]


def test_the_instances_region_goes_with_its_role_unless_one_is_given(rig):
    (service := Metadata(rig.proxy.node, "aws").start()).set(key="ROLEKEY")
    rig.add_settings(f'metadata_url = "{service.url}"')

    def region(**given):
        return instance.variables("AWS_", given, settings.load(), may_ask=True).get("AWS_REGION")

    assert region() and not region(AWS_REGION="eu-west-3") and not region(AWS_ACCESS_KEY_ID="own")


def test_the_instances_role_is_used_and_its_absence_named(rig):
    service = Metadata(rig.proxy.node, "aws").start()
    rig.add_settings(f'metadata_url = "{service.url}"')
    rig.give("".join(line for line in buckets.env_file().splitlines(True) if "KEY" not in line))
    assert "found no credentials" in rig.refusal()[1]
    service.set(key="ROLEKEY")
    # The server knows no such key.
    with rig.proxy.fault("unconditional"):
        assert stores.open_store(rig.base, 30).jobs() == []
    assert any(each.endswith("/security-credentials/tardis-node") for each in service.requests())
    service.stop()


@pytest.mark.parametrize("text", ["not json", json.dumps({"version": 2, "pad": "x" * 200})])
def test_a_head_that_cannot_be_read_stops_everything_and_loses_nothing(rig, job, text):  # noqa: F811
    (lease := acquire(job, "a")).commit(draft(lease, b"first"), keep=None)
    buckets.request(rig.bucket.node, f"jobs/{rig.prefix}/_heads/default/job", "-XPUT", "--data-binary", text)
    job.purge()
    assert job.head().obstruction and len(rig.data()) == 2
    with pytest.raises(StorageError, match="where the job's claim goes"):
        acquire(job, "b", lives=False)


def test_one_node_takes_a_turn_for_all(rig):
    store = stores.open_store(rig.base, 30)
    assert [store.take_turn(chore, 1e10) for chore in ("gc", "gc", "other")] == [True, False, True]


@pytest.mark.parametrize("encrypted", [False, True])
def test_incremental_checkpoints_restore_and_leave_no_garbage(rig, tmp_path, monkeypatch, encrypted):
    chosen = {"encryption_key_file": key_file(tmp_path / "key")} if encrypted else {}
    simulation = Simulation(tmp_path / "job", monkeypatch, base=rig.base, **chosen)
    simulation.fill(1000, 2000)  # No process has memory at address 0, where an index has its map.
    taken = []
    for number, share in enumerate([0, 0.01, 0.3, 0.3, 0.01]):
        (simulation.tree / f"file-{number % 3}").write_bytes(os.urandom(70_000))
        simulation.change(share)
        taken.append(simulation.checkpoint())
        if number in (0, 2):
            simulation.take_over()
    # Any later one may also rewrite a pack that is mostly dead.
    assert taken[1].written < taken[1].size / 20
    assert [each.kind for each in simulation.entries()] == [Kind.CURRENT, Kind.KEPT]
    assert all(map(simulation.restores, simulation.entries()))
    needed = {name for each in simulation.entries() for name in simulation.unpack(each)[0].files}
    assert {key.split("/")[1] for key in rig.data()} == needed | {"manifest.json", blobs.BORROWED}
    simulation.finish()
    simulation.store.purge()
    assert rig.data() == []
