"""The labels that a GPU's driver gives a node, and those that a job asks for."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from tardis import gpu
from tardis.checkpoint.gpu_facts import GpuFacts
from tardis.controller import placement
from tardis.gpu import proof
from tardis.kubernetes import views
from tardis.kubernetes.readiness import Readiness
from tests.cli_rig import FACTS


def needs(facts):
    return views._needs(SimpleNamespace(ran_on=replace(FACTS, gpu=facts)), None, None)


@pytest.mark.parametrize(
    ("problem", "models", "fits"), [("", ("H100",), True), ("MIG", ("H100",), False), ("MIG", (), True)]
)
def test_a_node_that_has_failed_its_trial_takes_only_jobs_that_use_no_gpu(
    node_settings, monkeypatch, problem, models, fits
):
    monkeypatch.setattr(gpu, "is_present", lambda: True)
    proof.write(node_settings.state_dir, proof.Proof("580.1", ("H100",), proof.module(), problem))
    has = Readiness(None, node_settings, None)._proven_gpus()
    wanted = placement.labels_for({"cpu": needs(GpuFacts("580.1", models))})
    assert all(has.get(label) == value for label, value in wanted.items()) == fits


def test_a_job_without_a_gpu_takes_back_what_an_earlier_one_of_its_name_has_needed():
    patched = needs(GpuFacts("580.1", ("H100",))) | needs(None)
    assert not [label for label in placement.labels_for({"cpu": patched}) if "gpu" in label]
