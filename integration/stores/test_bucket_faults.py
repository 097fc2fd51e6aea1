"""What gateways, narrow links, metadata services and slips do to a store in a bucket."""

import json
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from integration.stores.test_bucket_store import (
    proxy,  # noqa: F401
    rig,  # noqa: F401
)
from integration.testbed import bucket as buckets
from integration.testbed import bucket_proxy
from integration.testbed.metadata import Metadata
from tardis import settings
from tardis import store as stores
from tardis.bundle.job import Job
from tardis.cli.main import main
from tardis.errors import ClaimError, StorageError
from tardis.linux.process import wait_until
from tardis.store.bucket import access, blobs
from tardis.store.deadline import on_store
from tardis.store.model import KEPT, Kind
from tests import stored
from tests.checkpoint.test_encryption import check_all_is_encrypted
from tests.conftest import logged, node_settings  # noqa: F401
from tests.simulation import Simulation, key_file
from tests.store.test_contract import (
    acquire,
    content,
    draft,
    job,  # noqa: F401
)

# ruff: noqa: F811

LIES = pytest.mark.parametrize("lie", [buckets.BARE_404, buckets.FALSE_ABSENCE], ids=["bare", "coded"])


@LIES
def test_no_404_that_is_wrong_removes_or_damages_a_checkpoint(rig, tmp_path, monkeypatch, lie):
    simulation = Simulation(tmp_path / "job", monkeypatch, base=rig.base)
    simulation.fill(0, 20)
    for _ in range(3):
        simulation.checkpoint()
    before, impatient = rig.data(), stores.open_job(rig.base, stored.JOB, 1)
    for what in "_heads/", blobs.BORROWED, "manifest.json", "pack-", "index-":
        fault = lie | {"match": f"^(GET|HEAD) [^?]*{what}"}
        with rig.proxy.fault(**fault, times=1):
            stores.open_store(rig.base, 30).purge(30)
        with rig.proxy.fault(**fault, times=1):
            assert simulation.restores(simulation.entries()[0])
    with rig.proxy.fault(**lie):
        for call in impatient.head, impatient.purge:
            with pytest.raises(StorageError):
                call()
    assert rig.data() == before


@LIES
def test_no_404_that_is_wrong_gives_a_held_job_to_another(rig, job, lie):
    lease = acquire(job, "a", lease=600)
    with (
        rig.proxy.fault(**lie | {"match": "^GET [^?]*_heads"}, times=3),
        pytest.raises(ClaimError, match="host-a"),
    ):
        acquire(job, "b", lives=True, lease=600)
    assert lease.is_held()


def test_a_head_that_is_gone_or_out_of_date_ends_no_lease_and_frees_no_data(rig, job):
    def outcome():
        renewer = stores.resume(lease.id, None).keep_alive(6)
        assert wait_until(lambda: renewer.failure or renewer.lost, 30)
        return renewer.lost, renewer.failure.reason

    acquire(job, "a").release()
    key = f"jobs/{rig.prefix}/_heads/default/job"
    earlier = buckets.request(rig.bucket.node, key).stdout
    (lease := acquire(job, "b")).commit(draft(lease, b"first"), keep=None)
    for change in ("-XDELETE",), ("-XPUT", "--data-binary", earlier):
        buckets.request(rig.bucket.node, key, *change)
        job.purge()
        assert (on_store(job, outcome), len(rig.data())) == ((None, "storage_missing"), 2)


@pytest.mark.parametrize("size", [0, 70, 127, 5 << 20])
def test_a_head_that_is_cut_or_huge_is_listed_and_can_be_removed(rig, job, size):
    (lease := acquire(job, "a")).commit(draft(lease, b"first"), keep=None)
    lease.write(results := lease.begin(Kind.RESULTS), lambda it: it.put("large", b"42"))
    lease.file(results, Kind.RESULTS)
    key = f"jobs/{rig.prefix}/_heads/default/job"
    rig.bucket.node.write("/tmp/head", buckets.request(rig.bucket.node, key).stdout.ljust(size)[:size])
    buckets.request(rig.bucket.node, key, "-XPUT", "--data-binary", "@/tmp/head")

    def run(*words):
        return CliRunner().invoke(main, [*words, "--store", rig.base], catch_exceptions=False)

    assert [each["state"] for each in json.loads(run("list", "--json").stdout)] == ["unusable"]
    assert run("rm", "job").exit_code == 0
    assert rig.data() == [f"{results.name}/large"] and not lease.is_held()
    assert [content(job, each) for each in job.head().saved] == [b"42"]


def test_an_object_past_its_limit_is_not_downloaded(rig, job):
    on_store(job, lambda: job.objects.put("huge", bytes(16 << 20)) or None)
    with rig.proxy.fault("narrow", rate=1 << 10):
        assert on_store(
            stores.open_job(rig.base, stored.JOB, 5), lambda: job.objects.get("huge", 1 << 20)[:2]
        ) == (None, 16 << 20)


def test_a_transfer_that_gets_on_may_take_longer_than_any_timeout(rig, job):
    on_store(job, lambda: job.objects.put("large", bytes(4 << 20)))
    impatient = stores.open_job(rig.base, stored.JOB, 2)
    with rig.proxy.fault("narrow", rate=1 << 20):
        assert on_store(impatient, lambda: len(impatient.objects.get_range("large", 0, 4 << 20))) == 4 << 20


def test_the_processes_of_a_node_share_a_narrow_link(rig):
    def transfer(number):
        store, data = stores.open_job(rig.base, Job("default", str(number)), 6), os.urandom(1 << 19)

        def one(key):
            store.objects.put(key, data)
            return store.objects.get_range(key, 0, len(data)) == data

        def work():
            with ThreadPoolExecutor(16) as pool:
                return all(pool.map(one, (f"{number}/{each}" for each in range(16))))

        sys.exit(not on_store(store, work))

    with rig.proxy.fault("narrow", rate=8 << 20):
        nodes = [multiprocessing.get_context("fork").Process(target=transfer, args=[n]) for n in range(4)]
        for each in nodes:
            each.start()
        for each in nodes:
            each.join()
    assert [each.exitcode for each in nodes] == [0] * 4


def test_a_commit_is_one_write_and_a_job_gets_by_on_one_write_a_second(rig, job):
    lease = acquire(job, "a")
    for number in range(2):
        lease.commit(draft(lease, b"%d" % number), keep=KEPT)
    made, sent = draft(lease, b"2"), len(rig.proxy.requests())
    with rig.proxy.fault("throttle", "^PUT"):
        lease.commit(made, keep=KEPT, most_kept=1)
        assert sum(each.startswith("PUT") for each in rig.proxy.requests()[sent:]) == 1
        lease.release()
        for _ in range(2):
            job.prepare()
    assert [content(job, each) for each in job.head().kept] == [b"1"] and job.claim().free


def test_a_denied_bulk_delete_is_named_and_a_jobs_name_changes_no_error(rig):
    named = stores.open_job(rig.base, Job("latest", "meta-data-redirect"), 2)
    draft(lease := acquire(named, "a"), b"half")
    lease.abandon()
    key = f"{rig.prefix}/_data/latest/meta-data-redirect/gen-1/large"
    error = f"<Key>{key}</Key><Code>AccessDenied</Code><Message>No</Message>"
    denial = f"<DeleteResult><Error>{error}</Error></DeleteResult>"
    with rig.proxy.fault("page", "^POST", status=200, body=denial), pytest.raises(StorageError) as raised:
        named.purge()
    assert raised.value.reason == "bucket_denied" and "denied a delete" in raised.value.message
    with (
        rig.proxy.fault("status", status=503, code="SlowDown"),
        pytest.raises(StorageError, match="503 SlowDown"),
    ):
        named.head()


@pytest.mark.parametrize("slip", ["what", "AWS_REGOIN=x"])
def test_a_slip_in_the_variables_is_logged_and_stops_only_new_jobs(rig, job, logged, slip):
    lease = acquire(job, "a")
    rig.give(f"{buckets.env_file()}{slip}\n")
    lease.commit(draft(lease, b"first"), keep=None)
    assert [line["reason"] for line in logged() if line["event"] == "settings.invalid"] == ["bad_setting"]
    assert rig.refusal()[0] == "bad_setting"


@pytest.mark.parametrize("cloud", ["aws", "google", "azure"])
def test_the_instance_is_asked_once_past_any_proxy_and_its_hiccups_fail_nothing(rig, cloud, monkeypatch):
    for name in "GCE_METADATA_HOST", "GCE_METADATA_IP":
        monkeypatch.setenv(name, "127.0.0.1:1")
    service = Metadata(rig.proxy.node, cloud, key="ROLEKEY").start()
    rig.add_settings(f'metadata_url = "{service.url}"')
    endpoint = f"http://127.0.0.1:{bucket_proxy.PORT}"
    scheme, variables = {
        "aws": ("s3", f"AWS_ENDPOINT_URL={endpoint}"),
        "google": ("gs", f"GOOGLE_BASE_URL={endpoint}"),
        "azure": ("az", f"AZURE_STORAGE_ACCOUNT_NAME=a\nAZURE_STORAGE_ENDPOINT={endpoint}"),
    }[cloud]
    # The bucket's proxy stands in for the operator's too.
    rig.give(f"{variables}\n{cloud.upper()}_ALLOW_HTTP=true\nHTTPS_PROXY={endpoint}\n")
    store = stores.open_job(f"{scheme}://jobs/{rig.prefix}", stored.JOB, 10)

    def signature():
        """The proxy echoes it."""
        with rig.proxy.fault("status", status=400, code="Echo"), pytest.raises(RuntimeError) as raised:
            on_store(
                store, lambda: store.objects.check_settings() or access.current(store.base, 5).client.get("x")
            )
        return str(raised.value)

    service.fail(503)
    (recovery := threading.Timer(1, service.recover)).start()
    assert "ROLEKEY" in signature()
    recovery.join()
    asked = service.requests()
    assert "ROLEKEY" in signature() and service.requests() == asked
    [kept] = (settings.load().state_dir / "buckets").glob(f"{cloud}-*.json")
    assert kept.stat().st_mode & 0o077 == 0
    for lives, key in (False, "ROLEKEY"), (True, "NEWKEY"):
        kept.write_text(json.dumps(json.loads(kept.read_text()) | {"expires": time.time() + 60, "asked": 0}))
        service.set(key="NEWKEY") or (service.recover() if lives else service.fail(429))
        assert key in signature()
    assert not any("token" in each for each in rig.proxy.requests() if "continuation" not in each)
    service.stop()


def test_what_a_bucket_has_in_the_clear_is_encrypted(rig, tmp_path, monkeypatch):
    made = Simulation(tmp_path / "job", monkeypatch, rig.base, encryption_key_file=key_file(tmp_path / "key"))
    check_all_is_encrypted(made)
    assert not {key.split("/")[0] for key in rig.data()} & {"gen-1", "gen-2", "gen-3"}
