"""Which job a pod is, and which worker of a Job that is not indexed a new pod carries on."""

import json
import threading
import time
from dataclasses import replace

import pytest

from tardis import store as stores
from tardis.bundle import config, job, options
from tardis.bundle.job import KUBERNETES, Job, Pod
from tardis.errors import ClaimError
from tardis.lifecycle import agent_link, claims
from tardis.lifecycle.create import job_pods
from tardis.store.model import ClaimPhase, History, Standing, WorkloadState
from tests import stored
from tests.store.test_contract import draft

CRI_O = {
    "io.kubernetes.cri-o.ContainerType": "container",
    "io.kubernetes.pod.namespace": "team",
    "io.kubernetes.pod.name": "train-0",
    "io.kubernetes.container.name": "main",
}
POD = Pod("team", "count-new", "main", "uid")


def test_a_pod_of_cri_os_is_kept_in_its_namespace(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps({"annotations": CRI_O}))
    for bundle in config.read(tmp_path), config.skim(tmp_path):
        found = job.identify("runc", "id", job.pod_of(bundle.annotations), options.Options(job="x"))
        assert (found, job.is_sandbox(bundle.annotations)) == (Job(KUBERNETES, "team_x_main"), False)
    assert job.is_sandbox(CRI_O | {"io.kubernetes.cri-o.ContainerType": "sandbox"})


class Workers:
    def __init__(self, settings):
        self.settings = replace(settings, claim_wait=1.5)
        self.store = stores.open_store(settings.checkpoint_dir, 30)

    def add(self, name, phase, *, beats=False, saved=True, pod="team/old", namespace="team", **holder):
        (
            opened := stores.open_job(self.store.base, Job(KUBERNETES, f"{namespace}_{name}_main"), 30)
        ).prepare()
        holder = replace(stored.holder("a", lease=60 if beats else 0.3), pod=pod, **holder)
        lease = opened.acquire(holder, lambda _: False, 0, 0)[0]
        if saved:
            lease.commit(draft(lease, b"saved"), keep=None)
        lease.announce(phase)
        if beats:
            self.renewers.append(stores.resume(lease.id, None).keep_alive(1))
        return stores.resume(lease.id, None)

    def choose(self):
        return job_pods.interchangeable("count.1234", POD, self.store, self.settings)


@pytest.fixture
def workers(node_settings):
    (made := Workers(node_settings)).renewers = []
    yield made
    for each in made.renewers:
        each.stop()


def test_a_new_pod_takes_nothing_that_runs_has_finished_or_is_anothers(workers):
    workers.add("count.1234.wa", ClaimPhase.RUNNING, beats=True)
    workers.add("count.1234.wb", ClaimPhase.FINISHED)
    workers.add("count.1234.wc", ClaimPhase.RELEASED, saved=False)
    workers.add("count.9999.wd", ClaimPhase.RELEASED)
    workers.add("count.1234.we", ClaimPhase.RELEASED, namespace="other")
    assert len(name := workers.choose()) == len("count.1234.w") + 8 and name != workers.choose()


@pytest.mark.parametrize("phase", [ClaimPhase.RELEASED, ClaimPhase.RUNNING], ids=["saved", "its node died"])
def test_it_carries_on_a_worker_that_has_lost_its_pod(workers, phase):
    workers.add("count.1234.wa", ClaimPhase.RUNNING, beats=True)
    workers.add("count.1234.wb", phase)
    assert workers.choose() == "count.1234.wb"


def test_a_container_that_restarts_in_its_pod_gets_its_own_worker_back(workers):
    for name in "abcdef":
        workers.add(
            f"count.1234.w{name}", ClaimPhase.RELEASED, pod=f"team/count-{'new' if name == 'c' else name}"
        )
    assert workers.choose() == "count.1234.wc"


def test_it_waits_for_one_that_is_being_saved_and_never_starts_afresh_beside_it(workers):
    lease = workers.add("count.1234.wa", ClaimPhase.LEAVING, beats=True)
    with pytest.raises(ClaimError, match="still leaving"):
        workers.choose()
    threading.Timer(0.5, lease.announce, [ClaimPhase.RELEASED]).start()
    assert workers.choose() == "count.1234.wa"


def test_a_deployments_new_pod_waits_for_a_replica_that_has_yet_to_say_that_it_leaves(workers):
    lease = workers.add("count.1234.wa", ClaimPhase.RUNNING, beats=True)
    threading.Timer(1, lease.announce, [ClaimPhase.RELEASED]).start()
    assert job_pods.interchangeable("count.1234", POD, workers.store, workers.settings, 30) == "count.1234.wa"


def test_a_replica_of_a_past_rollout_is_not_carried_on(workers):
    lease = workers.add("count.1234.wa", ClaimPhase.RELEASED)
    lease.write_history(History(standing=Standing(WorkloadState.DELETED, 1)))
    assert workers.choose() != "count.1234.wa"


def test_what_a_dead_node_had_run_since_its_checkpoint_is_counted_as_lost(
    node_settings, tmp_path, monkeypatch
):
    (tmp_path / "store").mkdir(0o700)
    node_settings.state.add(record := replace(stored.record(tmp_path), pod=POD, workload="Job/count"))
    (opened := claims.store_of(record, node_settings)).prepare()
    opened.acquire(replace(stored.holder("a", lease=0.1), since=time.time() - 100), lambda _: False, 0, 0)
    monkeypatch.setattr(claims, "lives", lambda *_: False)
    monkeypatch.setattr(
        agent_link, "ask", lambda *_, **told: (tmp_path / "told").write_text(json.dumps(told))
    )
    claims.hold(record, node_settings)
    told = json.loads((tmp_path / "told").read_text())
    assert told["whose"] == ["team", "Job/count"] and 99 < told["seconds"]["lost"] < 130


def test_a_worker_that_a_command_holds_for_a_moment_is_waited_for(workers):
    lease = workers.add("count.1234.wa", ClaimPhase.RUNNING, beats=True, pod="", root="", container="")
    threading.Timer(1, lease.announce, [ClaimPhase.RELEASED]).start()
    assert workers.choose() == "count.1234.wa"
