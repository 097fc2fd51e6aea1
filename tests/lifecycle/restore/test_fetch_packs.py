"""Fetching checkpoints onto a node."""

from tardis.lifecycle.restore.fetch_packs import Abilities, fetch
from tardis.node import scratch
from tests.simulation import Simulation


def test_jobs_of_one_name_in_two_stores_are_fetched_apart(tmp_path, monkeypatch, node_settings):
    first, second = jobs = [Simulation(tmp_path / name, monkeypatch, seed=name) for name in "ab"]
    fetched = []
    for job in jobs:
        job.fill(0, 10)
        taken = job.checkpoint()
        fetched.append(fetch(job.store, job.entries()[0], taken, None, Abilities(), node_settings).images)
    scratch.drop_fetched(second.store.job, second.store.base, node_settings)
    assert [first.state_in(fetched[0])] == list(first.states.values()) and not fetched[1].exists()
