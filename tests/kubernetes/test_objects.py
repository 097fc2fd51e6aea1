"""The names of Checkpoints, and the digest by which a pod's image can be had again."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tardis.bundle.job import KUBERNETES, Job
from tardis.kubernetes import objects, successors

LABEL = "[a-z0-9]([-a-z0-9]*[a-z0-9])?"


@given(st.lists(st.text(min_size=1, max_size=240) | st.text("a._-A", min_size=1), min_size=2, unique=True))
def test_each_job_has_an_object_of_its_own_in_its_own_namespace(names):
    places = {objects.place_of(Job(KUBERNETES, f"team_{each}_main")) for each in names}
    assert len(places) == len(names)
    assert all(
        ns == "team" and re.fullmatch(rf"{LABEL}(\.{LABEL})*", it) and len(it) < 254 for ns, it in places
    )


@pytest.mark.parametrize(
    "job", [Job("moby", "team_a_main"), Job(KUBERNETES, "id"), Job(KUBERNETES, "team_a_main+next")]
)
def test_other_jobs_have_none(job):
    assert objects.place_of(job) is None


@pytest.mark.parametrize(
    ("image", "image_id", "expected"),
    [
        ("python:3", "registry.test/library/python@sha256:a", "sha256:a"),
        ("registry.test:5000/app", "registry.test:5000/app@sha256:a", "sha256:a"),
        ("app:1@sha256:b", "mirror.test/other@sha256:a", "sha256:b"),
        ("app:1", "registry.test/myapp@sha256:a", None),
        ("app:1", "sha256:a", None),
    ],
)
def test_only_a_digest_of_the_images_own_repository_is_used(image, image_id, expected):
    assert successors.digest(image, image_id) == expected
